"""All that a model file holds."""

from dataclasses import dataclass

from ..core.ranges import Range
from .accuracy import Truncation
from .condensed import Condensed
from .network import Network
from .patches import Patch


@dataclass(frozen=True, eq=False)
class Report:
    """What the build found.

    Attributes:
        tol: The error that was asked for.
        validation_error: The worst error of any field that was measured.
        richer_errors: The typical error of each field of the whole network, which is the
            least that an estimate can report.
        dofs: Those of the full-order problem.
        interfaces: The number of nodal values on each.
    """

    tol: float
    validation_error: float
    richer_errors: dict[str, float]
    dofs: int
    interfaces: dict[str, int]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A network, and the truncation of it that answers queries. The rest estimates the error."""

    parameters: tuple[Range, ...]
    outputs: tuple[str, ...]
    network: Network
    served: Truncation
    condensed: Condensed | None
    patches: tuple[Patch, ...]
    report: Report
