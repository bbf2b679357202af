"""A body together with its conditions, and what it takes from and offers to ports."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import FacetRule
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary
from dolfinx_ddpgd.discretisation.conditions.constraints import Constraints
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.offline.system import Offer, Take, selection


@dataclass(eq=False)
class Coupled:
    """The dofs of a body on one rank, with its conditions and its ports to other bodies.

    Attributes:
        takes: How the values of ports enter the body, in the coordinates w of its constraints.
        offers: What the body gives to ports, from the same coordinates.
        loads: What the differences of the pressure level add to the load.
        operators: What membranes add to the operator.
    """

    space: BodySpace
    boundary: Boundary
    constraints: Constraints
    takes: list[Take] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)
    loads: list[Affine] = field(default_factory=list)
    operators: list[Affine] = field(default_factory=list)

    @property
    def body(self) -> Body:
        """The body that the space belongs to."""
        return self.space.body

    def fix(self, port: int, dofs: Array) -> None:
        """Fix some dofs at the values of a port."""
        self.constraints.fixed[dofs] = True
        self.takes.append(Take(port, sparse.csr_array(selection(dofs, self.space.size).T)))

    def offer(self, port: int, matrix: sparse.csr_array, weight: Weight = ONE) -> None:
        """Offer ``weight * matrix @ u`` to a port, where u are the dofs before any rotation."""
        self.offers.append(Offer(port, sparse.csr_array(matrix @ self.constraints.basis), weight))

    def push(self, rule: FacetRule, pressures: sparse.csr_array, levels: Levels) -> None:
        """Add the load −∫ p v·n, where p = ``pressures @ amplitudes`` at a rule's points."""
        fluxes = self.space.point_fluxes("velocity", rule) @ self.constraints.basis
        data, by_port = levels.separate(-fluxes.T @ pressures)
        self.loads.append(data)
        self.takes += [Take(port, column, as_load=True) for port, column in by_port.items()]

    def free_dofs(self, name: str, sides: Array) -> Array:
        """The dofs of a Lagrange field on some sides that nothing has fixed yet."""
        own = self.space.fields[name]
        dofs = own.sampler.indices[own.rows(np.unique(own.nodes.on_sides(self.space.local(sides))))]
        return dofs[~self.constraints.fixed[dofs]]

    def conserved(self, name: str, cuts: list[Array]) -> Callable[[int, Array], Array | None]:
        """From one of some cuts, and some dofs, to the column that their basis must span, if any.

        For a vector field it gives the flux through the cut, which is an array of sides, so that
        compression loses no mass. For any other field it is the constant.
        """
        space, sides = self.space, np.concatenate(cuts)
        if space.fields[name].components != space.mesh.dim:
            return lambda _, dofs: np.ones((len(dofs), 1))
        if len(sides) == 0:
            return lambda _, dofs: None
        points = space.point_fluxes(name, space.rule(sides))
        starts = np.cumsum([0, *map(len, cuts)]) * (points.shape[0] // len(sides))
        sums = sparse.csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts))
        fluxes = sparse.csr_array(sums @ points @ self.constraints.basis)

        def column(cut: int, dofs: Array) -> Array | None:
            span = slice(*fluxes.indptr[cut : cut + 2])
            _, ours, theirs = np.intersect1d(dofs, fluxes.indices[span], True, return_indices=True)
            flux = np.zeros((len(dofs), 1))
            flux[ours, 0] = fluxes.data[span][theirs]
            return flux if flux.any() else None

        return column


def port_name(taker: Coupled, giver: Coupled, name: str) -> str:
    """What messages call the port that passes the field ``name`` between two bodies."""
    return f"{name} from {giver.body.name} to {taker.body.name}"
