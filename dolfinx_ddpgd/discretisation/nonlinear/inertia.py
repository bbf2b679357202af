"""A fluid's inertia N(u) = ∫ ρ (u·∇u)·v, its derivative, and whether the cells are fine enough."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.forms.integrals import Term
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.geometry.arrays import place

from .live import LiveForm, live_terms, value_at

# In cavities, behind steps and in suction layers, the velocity is then wrong by 1 to 3 % in L2.
_MOST_CELL_REYNOLDS = 0.6


@dataclass(frozen=True, eq=False)
class InertiaTerms:
    """The terms of N and of its derivative, in a body's `Body.velocity`."""

    residual: list[Term]
    jacobian: list[Term]


def inertia_terms(body: Body) -> InertiaTerms:
    """The terms of a body's members that have a density; none if there are none."""
    terms = InertiaTerms([], [])
    for member in (each for each in body.members if each.density is not None):
        u, v, known = body.trial["velocity"], body.test["velocity"], body.velocity
        degree = 3 * known.degree - body.whole_mesh.nodes.cell.simplex
        for own, rate in (
            (terms.residual, ufl.grad(known) * known),
            (terms.jacobian, ufl.grad(u) * known + ufl.grad(known) * u),
        ):
            own += live_terms(body, member.density * ufl.dot(rate, v), member.cells, degree)
    return terms


class Inertia:
    """The inertia of one body, in a space of all its cells.

    Args:
        space: That space.
        terms: Those of the inertia.
        outputs: For each output, by number, the terms that the inertia adds to it.
    """

    def __init__(
        self, space: BodySpace, terms: InertiaTerms, outputs: Mapping[int, list[Term]]
    ) -> None:
        self.space, where = space, (space.window, space.function_space)
        self.residual, self.jacobian = (
            LiveForm(each, *where) for each in (terms.residual, terms.jacobian)
        )
        self.outputs = {index: LiveForm(each, *where) for index, each in outputs.items()}

    def follow(self, dofs: Array) -> None:
        """Give the forms the velocity of some dofs of the space."""
        self.space.window.assign(self.space.body.velocity, self.space.cell_values("velocity", dofs))

    def doubts(self, dofs: Array, values: Mapping[str, float], at: str) -> dict[str, str]:
        """A warning if the velocity changes too much within a cell for its viscosity to smooth it.

        The measure is ρ |u·∇u| h²/(ν U): the inertia in a cell over the viscous force that its
        greatest speed U can raise across h, the least spacing of its nodes. So a long cell in
        developed flow passes.
        """
        space, body = self.space, self.space.body
        nodes, cells = space.fields["velocity"].nodes, np.arange(len(space.cells))
        centre, nodal = nodes.cell.centre, space.cell_values("velocity", dofs)
        nodal = nodal[space.window.local(space.cells)]
        velocity = nodes.basis.values(centre)[0] @ nodal
        slopes = space.mesh.gradients(nodes, cells, centre) @ velocity[..., None]
        rates = np.linalg.norm((slopes * nodal).sum(axis=1), axis=1)
        corners = space.mesh.points[space.mesh.nodes.cells]
        along = np.ptp(corners @ velocity[..., None], axis=1)[:, 0] / nodes.basis.degree
        speeds = np.linalg.norm(velocity, axis=1)
        areas = np.minimum((along / (speeds + 1e-300)) ** 2, _least_widths(space) ** 2)
        numbers = rates * areas / (np.linalg.norm(nodal, axis=2).max(axis=1) + 1e-300)
        ratios = np.zeros(len(cells))
        for member in (each for each in body.members if each.density is not None):
            ratio = point_values(
                member.density / member.weak_viscosity, space.window, member.cells, centre
            )
            ratios[space.position(member.cells)] = value_at(ratio, values).ravel()
        worst = int((numbers * ratios).argmax())
        if not (number := numbers[worst] * ratios[worst]) > _MOST_CELL_REYNOLDS:
            return {}
        where = place(body.topology.midpoints(space.cells[[worst]])[0])
        finer = 0.1 + (number / _MOST_CELL_REYNOLDS) ** 0.75  # it falls as h at first, then as h²
        return {
            f"coarse {body.name}": f"The cells of {body.name} are too coarse for its inertia{at}: "
            f"their Reynolds number reaches {number:.2g} around {where}, so the flow may be wrong "
            f"by some per cent or more. Make them {finer:.1f} times finer there."
        }


def _least_widths(space: BodySpace) -> Array:
    """About the spacing of the velocity's nodes across each cell, where it is thinnest."""
    mesh = space.mesh
    jacobians = mesh.jacobians(np.arange(len(space.cells)), mesh.nodes.cell.centre)
    volumes, longest = abs(np.linalg.det(jacobians)), np.linalg.norm(jacobians, axis=1).max(axis=1)
    return (volumes / longest) ** (1 / (mesh.dim - 1)) / space.fields["velocity"].nodes.basis.degree
