"""What a finite element code must supply of a problem's nonlinear terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Range


@dataclass(frozen=True, eq=False)
class Stage:
    """The terms N in the equations of some dofs. They may read all dofs.

    Attributes:
        dofs: Those dofs, among all of the merged subdomain.
        linear: From all dofs, the M and the g of a term M w − g in the stage's own dofs w. Neither
            depends on w, and M is None if it is zero.
        inertia: From all dofs, a further term in those equations; None if there is none.
        jacobian: From all dofs, the derivative of that term by w.
        velocities: The places in ``dofs`` by which one branch of solutions is told from another.
    """

    name: str
    dofs: Array
    linear: Callable[[Array], tuple[sparse.csr_array | None, Array | float]]
    inertia: Callable[[Array], Array] | None = None
    jacobian: Callable[[Array], sparse.csr_array] | None = None
    velocities: Array | None = None


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """All that is not linear in a problem, at one value of the parameters.

    Attributes:
        stages: Each reads the solutions of those before it.
        feedback: The dofs of later stages that the first reads.
        outputs: From the solution, what is to be added to some outputs, by their numbers.
        doubts: From the solution, a warning for each way in which the mesh or the conditions seem
            unfit for it, under a key that is the same for all parameter values. Its second argument
            tells whether the solution is exact to rounding; only then must it balance.
        drift: For a flow at rest, takes the dofs of one that has just begun to move. Means that are
            weighted by the flow then have their limit.
    """

    stages: tuple[Stage, ...]
    feedback: Array
    outputs: Callable[[Array], dict[int, float]]
    doubts: Callable[[Array, bool], dict[str, str]]
    drift: Callable[[Array], None]


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The nonlinear terms of a system, which hold for it once it is merged.

    Attributes:
        ranges: The parameters in them.
        outputs: The numbers of the outputs that they add to.
        fronts: The fields that may have sharp fronts, and so be too costly to tabulate to tol.
        at: Gives the terms for the values of all parameters.
    """

    ranges: tuple[Range, ...]
    outputs: tuple[int, ...]
    fronts: tuple[str, ...]
    at: Callable[[Mapping[str, float]], Nonlinear]
