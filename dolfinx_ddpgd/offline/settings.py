"""The arguments of a build."""

from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from dolfinx_ddpgd.core.errors import InputError, unknown_name
from dolfinx_ddpgd.model.surrogate import check_tolerance

from .checkpoint import make_writable

# Spatial bases up to this size in all are copied to every rank.
REPLICATED_BYTES = 2**29


class _Default(float):
    """A default that can be told from the same number given by the user."""


DEFAULT_TOL = _Default(1e-5)


@dataclass(frozen=True)
class Settings:
    """The arguments of `Problem.build`, checked."""

    tol: float
    traces: str = "compressed"
    shared_modes: bool = True
    condense: bool = True
    checkpoint: Path | None = None
    memory: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        check_tolerance(self.tol)
        if self.traces not in ("compressed", "nodal"):
            raise unknown_name("kind of traces", self.traces, ("compressed", "nodal"))
        if self.memory is not None and not (isinstance(self.memory, Real) and self.memory > 0):
            raise InputError(f"memory is a rank's number of bytes, not {self.memory!r}.")
        if self.checkpoint is not None:
            make_writable(self.checkpoint)

    def tol_for(self, count: int) -> float:
        """The tolerance of a table that is sampled in so many parameters.

        A digit multiplies the snapshots by about 1.3 for each parameter, so the default gives way.
        """
        if self.tol is not DEFAULT_TOL or count <= 2:
            return float(self.tol)
        return 1e-4 if count == 3 else 1e-3
