"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str], *, rehearsal: bool = False) -> Iterator[Path]:
    """A file to write, which takes the place of ``path`` if the block ends well.

    A ``rehearsal`` replaces nothing. It finds a bad path before long work, not after it.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if any(os.path.exists(each) and not os.path.isfile(each) for each in (path, target)):
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    draft = target.parent / f".ddpgd-{secrets.token_hex(6)}.partial"
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if not rehearsal:
            draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()
