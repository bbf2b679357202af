"""The outputs of a species: flow-weighted means, mixing, and total fluxes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing, unknown_name
from dolfinx_ddpgd.discretisation.forms.integrals import Term
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.physics.conditions import Outflow, Periodic
from dolfinx_ddpgd.physics.outputs import Mixing, Output, SpeciesFlux, SpeciesOutput
from dolfinx_ddpgd.physics.splitting import is_uniform, uniform_value

from .advection import Carried, Faces
from .live import LiveForm, live_terms
from .species import SpeciesTerms


@dataclass(frozen=True, eq=False)
class Reading:
    """One term of an output.

    Attributes:
        number: That of the output among all, and ``name`` its name.
        factor: What the term is multiplied by, as UFL of numbers and parameters.
        places: The sides that count, among those of the species' walls.
        inner: For a mean, the sides that count within the region, all facing one way.
        balance: For a flux out of some cells through faces within the region: the terms ∫ f v and
            ∫ k v in those cells. Then ``places`` are their walls.
    """

    number: int
    name: str
    output: SpeciesOutput
    factor: Any
    places: Array
    inner: Array
    balance: tuple[list[Term], list[Term]] | None = None


def readings_of(
    outputs: Mapping[str, Output], species: Mapping[Body, SpeciesTerms], fluids: Sequence[Body]
) -> dict[Body, list[Reading]]:
    """The terms of all outputs that concern each species."""
    found: dict[Body, list[Reading]] = {body: [] for body in species}
    for number, (name, output) in enumerate(outputs.items()):
        for factor, part in output._terms():
            if isinstance(part, SpeciesOutput):
                body = _chosen(name, part, list(species))
                scale = body.scope.value(factor, f"a factor of the output {name!r}")
                if not is_uniform(scale):
                    raise InputError(
                        f"A factor of the output {name!r} may hold parameters, but not x."
                    )
                scale = scale * body.scope.depth if isinstance(part, SpeciesFlux) else scale
                where = _where(name, part, body, species[body], fluids)
                found[body].append(Reading(number, name, part, scale, *where))
    return found


def _chosen(name: str, output: SpeciesOutput, bodies: list[Body]) -> Body:
    by_name = {each.physics._species_name or "concentration": each for each in bodies}
    if not bodies:
        raise InputError(f"The output {name!r} needs a species. Add a Transport to the problem.")
    if output.species is None and len(bodies) > 1:
        raise InputError(f"The output {name!r} needs species=, which is one of {listing(by_name)}.")
    if output.species is not None and output.species not in by_name:
        raise unknown_name("species", output.species, by_name)
    return by_name[output.species] if output.species else bodies[0]


def _where(
    name: str, output: SpeciesOutput, body: Body, terms: SpeciesTerms, fluids: Sequence[Body]
) -> tuple[Array, Array, Any]:
    """The ``places``, the ``inner`` sides and the ``balance`` of a `Reading`."""
    geometry, walls = body.physics.region.geometry, terms.walls.sides
    facets = geometry.facets(output.boundary)
    places = np.flatnonzero(np.isin(body.facets(walls), facets) & ~body.on_axis(walls))
    inner = body.sides(np.setdiff1d(facets, body.facets(walls)), body.cells)
    if len(places) + len(inner) == 0:
        raise InputError(
            f"The output {name!r} is taken over {output.boundary!r}, which has no area in "
            f"{body.name}."
        )
    if isinstance(output, SpeciesFlux) and terms.walls.having(Periodic)[places].any():
        raise InputError(
            f"The output {name!r} is a SpeciesFlux, which a Periodic face cannot have."
        )
    if len(inner) == 0:
        return places, inner, None
    fluid = _fluid_side(body, inner, fluids)
    if not isinstance(output, SpeciesFlux):
        if len(fluid) and not len(places):
            # The fluid's own U·n has errors relative to the flow along its surface.
            return places, inner[~np.isin(inner[:, 0], fluid)], None
        normals = body.whole_mesh.facet_rule(inner, 1).normals.mean(axis=1)
        along = np.linalg.eigh(normals.T @ normals)[1][:, -1]
        if len(places) or abs(normals @ along).min() < 0.05:
            raise InputError(
                f"The output {name!r} needs a boundary, the surface of a porous or solid body, or "
                "one cross-section that does not bend back."
            )
        return places, inner[normals @ along > 0], None
    cells = np.intersect1d(
        fluid if output.out_of is None else geometry.cells(output.out_of), body.cells
    )
    border = np.setdiff1d(body.facets(body.topology.boundary(cells)), body.facets(walls))
    if len(places) or body.seams or not np.array_equal(border, np.unique(body.facets(inner))):
        raise InputError(
            f"The output {name!r} has faces inside {body.name}. They must be all that lie between "
            "the fluid and the rest; or give out_of, a selector of all cells on one side of them."
        )
    (v,), own = body.test.values(), terms.coefficients
    balance = [live_terms(body, each * v, cells, 6) for each in (own.source, own.decay)]
    return np.flatnonzero(np.isin(walls[:, 0], cells)), inner[:0], tuple(balance)


def _fluid_side(body: Body, inner: Array, fluids: Sequence[Body]) -> Array:
    """The cells of the fluid, with or without its gels, if some inner sides are on its surface."""
    members = [member for each in fluids for member in each.members]
    for chosen in (members, [each for each in members if "permeability" not in each.positive]):
        cells = np.concatenate([body.cells[:0], *(each.physics.region.cells for each in chosen)])
        is_fluid = body.marked(cells)
        if (is_fluid[inner[:, 0]] != is_fluid[body.across(inner)]).all():
            return cells
    return body.cells[:0]


def read(reading: Reading, carried: Carried, dofs: Array) -> float:
    """The value of a term, for the solution of a species."""
    factor = float(uniform_value(reading.factor, dict(carried.values)))
    if isinstance(reading.output, SpeciesFlux):
        return factor * _flux(reading, carried, dofs)
    faces, places, flows = section(reading, carried)
    weights = flows if is_one_way(flows) else faces.weights[places]
    mean, spread = _moments(faces.of(dofs)[places], weights)
    if not isinstance(reading.output, Mixing):
        return factor * mean
    faces, is_inlet = carried.faces, ~carried.walls.having(Outflow, Periodic)[:, None]
    inflows = faces.weights * np.maximum(-(carried.drift or carried.flow).speeds, 0) * is_inlet
    # What is fed counts, and not what has diffused upstream to an inlet of clean fluid.
    fed = (1 - carried.rejections) * faces.of(dofs)
    entering = _moments(fed, inflows) if _is_flow(inflows, faces, carried) else (0, 0)
    if not entering[1] > 1e-9 * abs(entering[0]):
        named = ", ".join(f"{name}={value:.6g}" for name, value in carried.values.items())
        raise InputError(
            f"The output {reading.name!r} is a Mixing, but{named and f' at {named}'} all fluid "
            "enters with one concentration, so there is nothing to mix. Give the inlets different "
            "ones, and some flow through each."
        )
    return factor * (1 - spread / entering[1])


def _flux(reading: Reading, carried: Carried, dofs: Array) -> float:
    through_walls = carried.fluxes(dofs)[reading.places].sum()
    if reading.balance is None:
        return float(through_walls)
    space = carried.advection.space

    def compiled() -> list[LiveForm]:
        return [
            LiveForm(each, space.window, space.function_space) for each in reading.balance or ()
        ]

    made, lost = (f.at(carried.values) for f in space.window.remembered(reading, compiled, True))
    return float(np.sum(made) - np.sum(lost * dofs) - through_walls)


def section(reading: Reading, carried: Carried) -> tuple[Faces, Array, Array]:
    """The faces of a mean, the places among them that count, and the flow at each of their points.

    The flows are zero if they are mere rounding.
    """
    flow = carried.drift or carried.flow
    faces, places, speeds = carried.faces, reading.places, flow.speeds
    if len(reading.inner):
        faces, places = Faces(carried.advection, reading.inner), np.arange(len(reading.inner))
        speeds = faces.speeds(flow.velocity)
    flows = (faces.weights * speeds)[places]
    return faces, places, flows * _is_flow(flows, faces, carried, places)


def is_one_way(flows: Array) -> bool:
    """Whether the net flow is at least half of all that crosses, so that it can weigh a mean."""
    return bool(abs(flows.sum()) > abs(flows).sum() / 2)


def _is_flow(flows: Array, faces: Faces, carried: Carried, places: Any = ...) -> bool:
    """Whether the flows across some faces exceed the rounding of the velocity."""
    velocity = (carried.drift or carried.flow).velocity
    along = np.linalg.norm(faces.vectors(velocity), axis=2)
    rounding = faces.weights * (1e-10 * along + 1e-14 * abs(velocity).max())
    return bool(abs(flows).sum() > rounding[places].sum())


def _moments(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and standard deviation. What flows backwards counts against the mean."""
    mean = float(np.average(values, weights=weights))
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=abs(weights))))
