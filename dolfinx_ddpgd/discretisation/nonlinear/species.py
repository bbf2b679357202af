"""What every rank knows of a species: its body, its walls and its forms in the flow's velocity.

A Taylor–Hood velocity U is free of divergence only against linear functions. So the species is
carried by u = U − κ∇ψ, where ψ makes that true for all of its own test functions v:

    ∫ κ∇ψ·∇v = ∫ U·∇v − ∮ (U·n) v.

Then u·∇c keeps a uniform c uniform, and also balances exactly, across a Stokes–Darcy interface too.
κ is tiny in porous and solid cells, so that the fluid's errors do not swamp their slow flow.

The form gains the streamline term ∫ τ (u·∇v) R(c) of Brooks and Hughes (1982), where R is the
residual of the equation, and τ is that of Shakib, Hughes and Johan (1991).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from ufl import dot, grad, inner

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary
from dolfinx_ddpgd.discretisation.forms.integrals import Term
from dolfinx_ddpgd.discretisation.regions.bodies import bodies_of
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import check_not_negative
from dolfinx_ddpgd.discretisation.regions.revolution import check_revolved
from dolfinx_ddpgd.geometry import CellField, LiveField, frozen
from dolfinx_ddpgd.physics.equations import Equations
from dolfinx_ddpgd.physics.traits import Species

from .live import live_terms
from .species_walls import SpeciesWalls, walls_of

if TYPE_CHECKING:
    from .species_outputs import Reading

# κ where there is no free fluid.
_TIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class SpeciesTerms:
    """The terms of a species that hold the flow.

    Attributes:
        borders: The two sides of each facet at which two media meet in it: (2, facets, 2).
        velocity: U, and ``potential`` ψ.
        laplacian: The left side of ψ's equation, and ``divergence`` its term ∫ U·∇v.
        advection: The bilinear form's terms in u, and ``load`` the linear form's.
        readings: Its share of the outputs.
    """

    coefficients: Species
    walls: SpeciesWalls
    borders: Array
    velocity: LiveField
    potential: LiveField
    laplacian: list[Term]
    divergence: list[Term]
    advection: list[Term]
    load: list[Term]
    readings: Sequence["Reading"] = ()


def species_bodies(physics: Sequence[Equations], flows: Sequence[Body], ranks: Ranks) -> list[Body]:
    """A body for each species. Refuses what the flows cannot carry. All ranks must call."""
    names = [each._species_name for each in physics]
    if len(names) > 1 and (None in names or len({*names, "velocity", "pressure"}) < len(names) + 2):
        raise InputError(
            "Each of several species needs a name= of its own, other than velocity and pressure."
        )
    if len(names) > 1:
        physics = [each._with_field(str(each._species_name)) for each in physics]
    bodies = [bodies_of([each], ranks)[0][0] for each in physics]
    for body in bodies:
        if not all(each.traits.flow and each.shares_mesh(body) for each in flows):
            raise InputError(
                f"{body.name} needs flows that all lie on its own mesh. Take every region from one "
                "geometry, and leave other Equations out."
            )
        body.scope.depth = flows[0].scope.depth
        _check_baffles(body, flows)
    check_revolved([*flows, *bodies])
    return bodies


def _check_baffles(body: Body, flows: Sequence[Body]) -> None:
    """Refuse walls within a species' region of which it has not been told."""
    for flow in flows:
        is_within = body.inside[body.topology.facet_cells[flow.baffles]].all(axis=1)
        if len(crossed := np.intersect1d(flow.baffles[is_within], flow.inner_membranes)):
            raise InputError(
                f"{body.name} has fluid on both sides of the Membrane on "
                f"{body.geometry._describe_facets(crossed)}, which a species cannot cross yet. "
                "Give it the region on one side, or mesh the membrane as a thin Darcy region."
            )
        if len(missed := np.setdiff1d(flow.baffles[is_within], body.baffles)):
            raise InputError(
                f"{body.name} has no condition on the baffle at "
                f"{body.geometry._describe_facets(missed)}. Add one to its bcs, such as NoFlux()."
            )


def species_terms(body: Body, boundary: Boundary, flows: Mapping[Body, Boundary]) -> SpeciesTerms:
    """The terms of a species in some flows. All ranks must call."""
    scope, cells, geometry = body.scope, body.cells, body.geometry
    own = Species(*map(frozen, body.physics._species(scope)))
    check_not_negative(body, cells, own.decay, f"decay of {body.name}")
    speeds = [each.physics._elements["velocity"].embedded_superdegree for each in flows]
    order, simplex = body.element.embedded_superdegree, body.whole_mesh.nodes.cell.simplex
    velocity, potential = LiveField(geometry, max(speeds), (scope.dim,)), LiveField(geometry, order)
    kappa = _conductance(body, [each for each in flows if each.traits.viscous])
    (c,), (v,), u = body.trial.values(), body.test.values(), velocity - kappa * grad(potential)
    upwind = _tau(body, own, velocity) * dot(u, grad(v))
    rest = dot(u, grad(c)) - scope.div(own.diffusivity * grad(c)) + own.decay * c
    integrands = (
        kappa * dot(grad(c), grad(v)),
        dot(velocity, grad(v)),
        dot(u, grad(c)) * v + upwind * rest,
        upwind * own.source,
    )
    # All take one rule, or the species would balance only as well as that integrates.
    degree = max(speeds) + 2 * order - simplex
    laplacian, divergence, advection, load = (
        live_terms(body, each, cells, degree) for each in integrands
    )
    where = walls_of(body, boundary, flows), _borders(body, list(flows))
    return SpeciesTerms(own, *where, velocity, potential, laplacian, divergence, advection, load)


def _borders(body: Body, flows: list[Body]) -> Array:
    """The sides at which the regions of the flows meet each other or a solid, in pairs."""
    regions = (member.physics.region.cells for each in flows for member in each.members)
    facets = np.concatenate([body.facets(body.topology.boundary(each)) for each in regions])
    sides = body.sides(np.setdiff1d(facets, body.facets(body.surface)), body.cells)
    return sides[np.argsort(body.facets(sides))].reshape(-1, 2, 2).swapaxes(0, 1)


def _conductance(body: Body, fluids: list[Body]) -> Any:
    """κ, as UFL."""
    is_fluid: Array = np.any([each.inside[body.cells] for each in fluids], axis=0)
    if is_fluid.all() or not is_fluid.any():
        return 1
    return CellField(body.geometry, body.cells, np.where(is_fluid, 1, _TIGHT)[:, None])


def _tau(body: Body, own: Species, velocity: Any) -> Any:
    """τ = (2p² U·GU + 36 p⁴ D² G:G + k²)^(−1/2), for elements of degree p.

    The metric G is 2/h² along an edge of length h, whatever the order of a cell's vertices.
    """
    dim, order = body.scope.dim, body.element.embedded_superdegree
    slopes = ufl.JacobianInverse(body.scope.mesh)
    if body.whole_mesh.nodes.cell.simplex:  # the sum of ∇λ∇λ over the barycentric coordinates
        last = slopes.T * ufl.as_vector([1] * dim)
        metric = slopes.T * slopes + ufl.outer(last, last)
    else:
        metric = 2 * slopes.T * slopes
    spread = own.diffusivity * metric
    flow = 2 * order**2 * dot(velocity, metric * velocity)
    return 1 / ufl.sqrt(flow + 36 * order**4 * inner(spread, spread.T) + own.decay**2)
