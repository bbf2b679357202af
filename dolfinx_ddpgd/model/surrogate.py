"""All that a model file holds, and the rules that any model keeps."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from dolfinx_ddpgd.core.errors import AccuracyWarning, InputError, listing
from dolfinx_ddpgd.core.parametric.ranges import Range, check_name

from .condensed import Condensed
from .network import Network, Truncation
from .patches import Patch


@dataclass(frozen=True, eq=False)
class Report:
    """What a build found out about its model's accuracy and size. It is saved with the model.

    Attributes:
        tol: The error that was asked for.
        validation_error: The worst relative error against full order, of any field or output.
        rich_errors: The relative error of the rich network in each field and output. An
            estimate never reports less.
        floor_errors: For each output, that network's absolute error over the output's floor. It
            tells the estimate what is lost where large terms cancel.
        dofs: The number of dofs of the full-order problem.
        interfaces: The number of nodal values on each port.
        ksp_rtol: The tolerance of GMRES, unless a query gives another.
        notes: What the user should know of how the model was made.
    """

    tol: float
    validation_error: float
    rich_errors: dict[str, float]
    floor_errors: dict[str, float]
    dofs: int
    interfaces: dict[str, int]
    notes: tuple[str, ...] = ()
    ksp_rtol: float = 1e-10


@dataclass(frozen=True, eq=False)
class Surrogate:
    """All that a model file holds.

    ``network`` is the rich network, as it was trained. Its truncation ``served`` answers queries,
    and the distance between the two is the error estimate. ``outputs`` names the linear outputs;
    the others are the network's ``walls``.
    """

    parameters: tuple[Range, ...]
    outputs: tuple[str, ...]
    network: Network
    served: Truncation
    condensed: Condensed | None
    patches: tuple[Patch, ...]
    report: Report


def check_names(
    parameters: Sequence[str], outputs: Sequence[str], patches: Sequence[Patch]
) -> None:
    """Refuse an output that is named like a parameter or a field.

    Outputs share a sweep's table with the parameters, and an estimate with the fields.
    """
    for name in outputs:
        check_name("output", name)
    taken = {*parameters, *(name for patch in patches for name in patch.spaces)}
    if clashes := taken & set(outputs):
        raise InputError(
            f"The output {listing(clashes)} has the name of a parameter or a field. Rename it."
        )


def check_tolerance(tol: object) -> None:
    """Raise an `InputError` unless ``tol`` is a number between 0 and 1."""
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is a relative error between 0 and 1, not {tol!r}.")


def warn_if_inaccurate(error: float, tol: float, cure: str) -> None:
    """Give an `AccuracyWarning` that ends in ``cure``, if a model's error exceeds ``tol``."""
    if not error <= tol:
        message = f"The surrogate's error reaches {error:.1e}, above tol = {tol:.1e}. {cure}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
