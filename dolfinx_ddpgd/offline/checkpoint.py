"""Finished steps of a build, kept on disk under a fingerprint of all that went into them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..core import store
from ..core.digest import digest
from ..core.errors import ModelFileError

T = TypeVar("T")


@dataclass(frozen=True)
class Checkpoint:
    """A folder of steps; with no folder, every step is computed."""

    folder: Path | None
    key: str = ""

    def given(self, *inputs: Any) -> "Checkpoint":
        """The checkpoint of steps that also depend on ``inputs``."""
        return Checkpoint(self.folder, digest(self.key, inputs) if self.folder else "")

    def step(self, name: str, kind: Any, compute: Callable[[], T]) -> T:
        """The stored result of type ``kind``; or the computed one, which is then stored."""
        if self.folder is None:
            return compute()
        path = self.folder / f"{name}-{self.key}.h5"
        try:
            return store.read(path, f"{name}-{self.key}", kind)
        except ModelFileError:
            result = compute()
        store.write(path, f"{name}-{self.key}", result)
        return result
