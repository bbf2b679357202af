"""Signs that the mesh cannot resolve a species. None costs a solve.

The limits are set so that an output is wrong by a few per cent when they are passed, in Lévêque
layers, at walls with an uptake or a rejection, and in mixing layers at Péclet numbers up to 1e5.
"""

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.forms.point_values import point_values, side_values_inside
from dolfinx_ddpgd.discretisation.regions.coefficients import inner_points
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Concentration
from dolfinx_ddpgd.physics.outputs import Mixing

from .advection import Carried, Faces
from .live import value_at
from .species_outputs import section

# The estimated relative error of a wall's flux or concentration.
_LAYER = 0.05
# The share of the flux between two media that the gradient on one side may miss.
_HIDDEN = 0.4
# The share of what enters that the inlets' nodes may get wrong.
_FEED = 0.02
# The share of a source or a decay that the cells' own quadrature may miss.
_REACTION = 0.05
# How far c may leave its bounds, as a share of its range.
_OVERSHOOT = 0.03
# The share that the scheme itself may have in the decay of the variance of c.
_NUMERICAL = 0.1
# The share of the range of c that one face of a `Mixing` may span.
_FRONT = 0.45
# The share of the range of c by which it misses a given value, where those jump.
_JUMP = 0.1


def unresolved(carried: Carried, dofs: Array, fluxes: Array) -> str | None:
    """What to refine and why, for a solution and its `Carried.fluxes`. The surest sign counts."""
    return (
        _wall_layers(carried, dofs, fluxes)
        or _inner_layers(carried, dofs, fluxes)
        or _feed(carried, dofs)
        or _bounds(carried, dofs)
        or _numerical_diffusion(carried, dofs)
        or _fronts(carried, dofs)
    )


def misplaced(carried: Carried) -> str | None:
    """What to refine if a source or a decay changes so much within cells that its sum is wrong."""
    space, own = carried.advection.space, carried.advection.terms.coefficients
    rounding = 1e-14 * abs(carried.operator).sum()  # diffusion sums to zero
    for name, given, total, noise in (
        ("source", own.source, carried.source.sum(), 0),
        ("decay", own.decay, carried.operator.sum(), rounding),
    ):
        if not extract_type(given, ufl.SpatialCoordinate):
            continue
        points, weights = space.body.quadrature(space.cells, 17 - 3 * space.mesh.dim)
        values = value_at(point_values(given, space.window, space.cells, points), carried.values)
        amounts = weights * values[..., 0]
        gap, gross = abs(amounts.sum() - total), max(abs(amounts).sum(), abs(total))
        if gap > _REACTION * gross + noise:
            worst = (np.ptp(values[..., 0], axis=1) * weights.sum(axis=1)).argmax()
            where = place(space.body.topology.midpoints(space.cells[[worst]])[0])
            return (
                f"the mesh cannot resolve the {name}, so its sum is wrong by about "
                f"{gap / gross:.0%}. Refine it around {where}, or let its cells follow the edge."
            )
    return None


def diffusivities(carried: Carried, sides: Array) -> Array:
    """D as a matrix at each point of some sides."""
    space, given = carried.advection.space, carried.advection.terms.coefficients.diffusivity
    values = value_at(side_values_inside(given, space, sides), carried.values)
    if given.ufl_shape:
        return values.reshape(*values.shape[:2], *given.ufl_shape)
    return values[..., None] * np.eye(space.mesh.dim)


def misfits(carried: Carried, dofs: Array) -> Array:
    """For each side of the walls, how far c is from a given value. It is zero but at a jump."""
    gaps = abs(carried.at(carried.walls.given) - carried.faces.of(dofs)).max(axis=1)
    return gaps * carried.walls.having(Concentration) * (gaps > _JUMP * np.ptp(dofs))


def wall_nodes(carried: Carried) -> Array:
    """The nodes of each side of the walls."""
    space = carried.advection.space
    return space.fields[carried.advection.name].nodes.on_sides(space.local(carried.walls.sides))


def _gradient_fluxes(carried: Carried, faces: Faces, dofs: Array) -> tuple[Array, Array]:
    """For each of some sides, −∫ D∇c·n; and the range of c in its cell."""
    space, rule, cells = carried.advection.space, faces.rule, faces.rule.cells.ravel()
    field, spread = space.fields[carried.advection.name], diffusivities(carried, faces.sides)
    nodal = (field.sampler @ dofs)[field.nodes.cells[rule.cells]]
    slopes = space.mesh.gradients(field.nodes, cells, rule.references.reshape(len(cells), -1))
    slopes = np.einsum("spn,spnj->spj", nodal, slopes.reshape(*nodal.shape, -1))
    seen = -np.einsum("sp,spi,spij,spj->s", faces.weights, rule.normals, spread, slopes)
    return seen, np.ptp(nodal[:, 0], axis=1)


def _wall_layers(carried: Carried, dofs: Array, fluxes: Array) -> str | None:
    """In a resolved layer, −D∇c·n is the diffusive flux that the balance has.

    If it misses the share m, the error is about m³/(1 − m) times the relative change of c across
    the wall's cells. That law is a fit.
    """
    faces, walls = carried.faces, carried.walls
    values, (seen, spans) = faces.of(dofs), _gradient_fluxes(carried, faces, dofs)
    flows, areas = faces.weights * carried.flow.speeds, faces.weights.sum(axis=1)
    diffusive = fluxes - (flows * values).sum(axis=1)
    least = 0.01 * abs(diffusive).sum() + 1e-9 * abs(flows * values).sum()
    # Beside a jump in the given values the gradient is singular, and no mesh would do.
    nodes = wall_nodes(carried)
    is_smooth = ~np.isin(nodes, nodes[misfits(carried, dofs) > 0]).any(axis=1)
    for number, wall in enumerate(walls.walls):
        own = (walls.numbers == number) & is_smooth
        if (total := abs(diffusive[own]).sum()) <= least:
            continue
        gaps = abs(seen - diffusive) * own
        missed = min(gaps.sum() / total, 0.999)
        if isinstance(wall.conditions[0], Concentration):  # at an inlet the flow brings the most
            change, most = total / (total + abs(flows[own]).sum() * np.ptp(dofs)), 1.0
        else:
            level = (faces.weights * abs(values))[own].sum()
            change = min((areas * spans)[own].sum() / level, 1)
            most = np.inf
        if change * min(missed**3 / (1 - missed), most) > _LAYER:
            where = place(faces.rule.points[gaps.argmax()].mean(axis=0))
            return (
                f"the mesh cannot resolve the layer at {wall.what}, where the gradient misses "
                f"{missed:.0%} of the flux. Grade it towards that wall, most of all around {where}."
            )
    return None


def _inner_layers(carried: Carried, dofs: Array, fluxes: Array) -> str | None:
    """Where two media meet, D∇c·n is the same on both sides, unless one hides a layer in its cell.

    That side shows the lesser flux, and its flow or its reaction takes the rest.
    """
    borders = carried.advection.terms.borders
    if not borders.size:
        return None
    faces = Faces(carried.advection, borders.reshape(-1, 2))
    seen, spans = (each.reshape(2, -1) for each in _gradient_fluxes(carried, faces, dofs))
    taken = _turnover(carried, dofs, faces.sides[:, 0]).reshape(2, -1)
    gaps = np.minimum(abs(seen.sum(axis=0)), np.choose(abs(seen).argmin(axis=0), taken))
    # Where fluid crosses, it may carry more than diffusion does.
    flows = abs(faces.weights * faces.speeds(carried.flow.velocity)).sum(axis=1).reshape(2, -1)
    total = (abs(seen).max(axis=0) + flows.min(axis=0) * spans.max(axis=0)).sum()
    if gaps.sum() <= _HIDDEN * total + 1e-7 * abs(fluxes).sum():
        return None
    where = place(faces.rule.points[gaps.argmax()].mean(axis=0))
    return (
        "the mesh cannot resolve the layer where two media meet, as the gradient on one side "
        f"misses {gaps.sum() / total:.0%} of the flux. Grade it towards their surface, most of all "
        f"around {where}."
    )


def _turnover(carried: Carried, dofs: Array, cells: Array) -> Array:
    """∫ |u·∇c + k c − f| in each of some cells."""
    space, own = carried.advection.space, carried.advection.terms.coefficients
    field, places = space.fields[carried.advection.name], space.position(cells)
    points, weights = space.body.quadrature(cells, 3)
    decay, source = (
        value_at(point_values(each, space.window, cells, points), carried.values)[..., 0]
        for each in (own.decay, own.source)
    )
    nodal = (field.sampler @ dofs)[field.nodes.cells[places]]
    rates = decay * (nodal @ field.nodes.basis.values(points).T) - source
    velocities = carried.advection.nodes.basis.values(points) @ carried.flow.velocity[places]
    for index, point in enumerate(points):
        slopes = space.mesh.gradients(field.nodes, places, point[None])
        rates[:, index] += np.einsum("cn,cnj,cj->c", nodal, slopes, velocities[:, index])
    return (weights * abs(rates)).sum(axis=1)


def _feed(carried: Carried, dofs: Array) -> str | None:
    """Given values hold at the nodes only, so a step at an inlet moves by a share of a cell."""
    faces, given = carried.faces, carried.at(carried.walls.given)
    inflows = faces.weights * np.maximum(-carried.flow.speeds, 0)
    inflows *= carried.walls.having(Concentration)[:, None]
    gaps, fed = (inflows * (faces.of(dofs) - given)).sum(axis=1), (inflows * abs(given)).sum()
    rounding = 1e-12 * abs(carried.flow.velocity).max() * faces.weights.sum() * abs(dofs).max()
    if abs(gaps.sum()) <= _FEED * fed + rounding or not fed:
        return None
    where = place(faces.rule.points[abs(gaps).argmax()].mean(axis=0))
    return (
        f"the mesh cannot resolve the given concentration, so what enters is wrong by about "
        f"{abs(gaps.sum()) / fed:.0%}. Refine it around {where}, or smooth the step there."
    )


def _bounds(carried: Carried, dofs: Array) -> str | None:
    """The maximum principle: c stays between its given values, unless something adds or takes."""
    space, walls, own = carried.advection.space, carried.walls, carried.advection.terms.coefficients
    given = walls.sides[walls.having(Concentration)]
    on_given = dofs[space.fields[carried.advection.name].sampler.indices]
    on_given = on_given[space.fields[carried.advection.name].nodes.on_sides(space.local(given))]
    held_back = carried.rejections * carried.flow.speeds
    noise = 1e-14 * abs(carried.flow.velocity).max()
    is_lost = carried.uptakes.any() or not isinstance(own.decay, ufl.classes.Zero)
    ends = np.append(on_given, np.zeros(int(is_lost or held_back.min() < -noise or not len(given))))
    low, high = ends.min(), ends.max()
    if held_back.max() > noise:
        low, high = (low if low >= 0 else -np.inf), (high if high <= 0 else np.inf)
    points = inner_points(space.mesh.nodes.cell)
    source = value_at(point_values(own.source, space.window, space.cells, points), carried.values)
    source = np.append(source, carried.source.sum())  # a narrow one may miss the points
    low, high = (-np.inf if source.min() < 0 else low), (np.inf if source.max() > 0 else high)
    excess = np.maximum(low - dofs, dofs - high)[space.cell_dofs].max(axis=1)
    # Beside a jump in the given values no mesh is fine enough, and the wiggle does little harm.
    jumps = given[np.ptp(on_given, axis=1) > 0.5 * np.ptp(dofs), 0]
    excess[space.position(space.body.topology.grow(jumps, 2, space.body.inside))] = 0
    if (share := excess.max() / np.ptp(dofs)) <= _OVERSHOOT:
        return None
    where = place(space.body.topology.midpoints(space.cells[[excess.argmax()]])[0])
    return (
        f"the concentration leaves its physical bounds by {share:.0%} of its range, as "
        f"the mesh cannot resolve a layer or a front. Refine it around {where}, and upstream."
    )


def _numerical_diffusion(carried: Carried, dofs: Array) -> str | None:
    """Test with c itself: exact advection only carries c²/2 out, and diffusion takes ∫ D|∇c|²."""
    space, faces, flow = carried.advection.space, carried.faces, carried.flow
    centred = dofs - dofs.mean()
    carried_out = (faces.weights * flow.speeds * faces.of(centred) ** 2).sum() / 2
    numerical = centred @ (flow.within @ dofs - flow.load) - carried_out
    share = abs(numerical) / (abs(numerical) + centred @ (carried.operator @ centred))
    throughput = (faces.weights * abs(flow.speeds)).sum() / 2 * np.ptp(dofs) ** 2
    if share <= _NUMERICAL or abs(numerical) < 1e-5 * throughput:
        return None
    speeds = np.linalg.norm(flow.velocity, axis=2).mean(axis=1)
    worst = (np.ptp(dofs[space.cell_dofs], axis=1) ** 2 * speeds).argmax()
    where = place(space.body.topology.midpoints(space.cells[[worst]])[0])
    return (
        f"numerical diffusion does {share:.0%} of the mixing, as the mesh cannot resolve "
        f"a layer or a front. Refine it around {where}, and downstream."
    )


def _fronts(carried: Carried, dofs: Array) -> str | None:
    """Along the lines of a mesh a front thinner than a cell stays clean, but mixes too little."""
    for reading in carried.advection.terms.readings:
        if isinstance(reading.output, Mixing):
            faces, places, _ = section(reading, carried)
            space = carried.advection.space
            field = space.fields[carried.advection.name]
            nodes = field.nodes.on_sides(space.local(faces.sides[places]))
            steps = np.ptp((field.sampler @ dofs)[nodes], axis=1)
            if steps.max() > _FRONT * np.ptp(dofs):
                where = place(faces.rule.points[places[steps.argmax()]].mean(axis=0))
                return (
                    f"the mesh cannot resolve the front that the output {reading.name!r} measures, "
                    f"as it is no wider than two cells. Refine it around {where}, and upstream."
                )
    return None
