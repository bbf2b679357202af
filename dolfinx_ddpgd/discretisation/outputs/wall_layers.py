"""Find the walls at which the velocity has a layer that the cells, or the model, cannot hold.

With a drag, a plug of flow comes to rest within δ = 1/√S of a wall, for the screening S. Around a
wire on the axis of a revolved geometry, it does so within about the wire's radius. A cell that is
thicker than the layer spreads it out: the shear is then too low, and the flow is held back.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import listing
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.discretisation.regions.body import Body, Member
from dolfinx_ddpgd.discretisation.survey import BodySurvey, Survey
from dolfinx_ddpgd.geometry import frozen
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Membrane, NoSlip
from dolfinx_ddpgd.physics.outputs import Force, Output
from dolfinx_ddpgd.physics.parameter import ranges_in
from dolfinx_ddpgd.physics.splitting import is_uniform, uniform_value

from .wall_shear import ShearedWall, WallChoice

# A cell that is far thicker than the layer blocks this share of its height, if of degree 2.
_BLOCKED = 0.12
# The share of a region that may be blocked so, which is about the error of its flow rate.
_MOST_BLOCKED = 0.02
# The share of a wall on which a cell may be thicker than the layer. There the shear is 5 % low.
_MOST_COARSE = 0.1
# A duct that is twice as deep as it is wide has its rate to 3 % from depth=.
_DEEPEST = 2
# A wall whose radius is below this share of its cells' height was probably meant as the axis.
_WIRE = 0.01


def layer_doubts(
    found: Survey, outputs: Mapping[str, Output], walls: list[ShearedWall]
) -> list[str]:
    """The warnings on the layers at walls.

    Args:
        found: The problem.
        outputs: Those that it has surveyed.
        walls: The walls of its `WallShear` outputs.
    """
    messages: list[str] = []
    for each in (each for each in found.bodies if each.body.traits.viscous):
        body = each.body
        has_drag = any(member.screening is not None for member in body.members)
        if not (has_drag or body.scope.revolved):
            continue
        sides = each.boundary.sides(NoSlip, Membrane)
        if has_drag:
            sides = np.vstack([sides, each.boundary.porous_sides(), _moving_sides(each)])
        sheared = {wall.name: wall.sides[body] for wall in walls if body in wall.sides}
        sheared |= _frictions(found, body, outputs) if has_drag else {}
        for member in body.members:
            if len(own := sides[np.isin(sides[:, 0], member.cells)]):
                messages += _doubts(member, _Rim.of(body, own), sheared)
    return messages


@dataclass(frozen=True, eq=False)
class _Rim:
    """Some sides of a body, with the centre, normal and area of each, and its cell's height."""

    body: Body
    sides: Array
    centres: Array
    normals: Array
    areas: Array
    heights: Array

    @staticmethod
    def of(body: Body, sides: Array) -> "_Rim":
        """Measure some sides, on the mesh as it lies now."""
        rule, mesh = body.whole_mesh.facet_rule(sides, 0), body.whole_mesh.on(sides[:, 0])
        centres, normals = rule.points.mean(axis=1), rule.normals.mean(axis=1)
        corners = mesh.nodes.sample(mesh.points, mesh.nodes.cell.vertices)
        heights = np.einsum("svi,si->sv", centres[:, None] - corners, normals).max(axis=1)
        return _Rim(body, sides, centres, normals, body.rule(sides, 0).weights.sum(axis=1), heights)


def _moving_sides(surveyed: BodySurvey) -> Array:
    """The sides with a given velocity that has no normal part: belts, and walls at rest."""
    found = [np.empty((0, 2), dtype=int)]
    for essential, sides in surveyed.essentials:
        if essential.kind == "velocity" and len(sides) and is_uniform(essential.value):
            across = _Rim.of(surveyed.body, sides).normals @ (speed := _typical(essential.value))
            found.append(sides[abs(across) <= 1e-6 * np.linalg.norm(speed)])
    return np.vstack(found)


def _typical(uniform: object) -> Array:
    """An expression of numbers and parameters, at some values of these."""
    box = Box(ranges_in(uniform))
    return np.asarray(uniform_value(uniform, box.named(box.sample(1, seed=0)[0])))


def _frictions(survey: Survey, body: Body, outputs: Mapping[str, Output]) -> dict[str, Array]:
    """A body's sides in each output that is a `Force` along its walls, so that it is all shear."""
    choice, found = cache(partial(WallChoice.of, survey)), {}
    for name, output in outputs.items():
        parts = [part for _, part in output._terms()]
        forces = [part for part in parts if isinstance(part, Force)]
        if len(forces) < len(parts):
            continue
        sides = np.vstack([choice().sides_on(body, name, each) for each in forces])
        if not len(sides):
            continue
        rim = _Rim.of(body, np.unique(sides, axis=0))
        shape = (body.scope.dim,)
        directions = [frozen(body.scope.value(each.direction, name, shape)) for each in forces]
        if all(map(is_uniform, directions)) and all(
            np.average(abs(rim.normals @ each), weights=rim.areas) < 0.05 * np.linalg.norm(each)
            for each in map(_typical, directions)
        ):
            found[name] = rim.sides
    return found


def _doubts(member: Member, rim: _Rim, sheared: Mapping[str, Array]) -> Iterator[str]:
    """The warnings on the walls of one member, given the sides whose shear each output takes."""
    name, radii = member.physics.name, rim.centres[:, 1]
    is_wire = (radii < _WIRE * rim.heights) & (rim.normals[:, 1] < -0.99)
    if rim.body.scope.revolved and is_wire.any():
        yield (
            f"{name} has a wall at {place(rim.centres[is_wire][0])}, just off the axis. It is a "
            "wire that is far thinner than its cells, and holds back the flow. If that is the "
            "axis, move its nodes to y = 0; otherwise grade the cells down to the wire's radius."
        )
    if member.screening is None:
        return
    cells, mesh = rim.sides[:, 0], rim.body.whole_mesh
    centre = mesh.nodes.cell.centre.reshape(1, -1)
    screening = point_values(member.screening, rim.body.window(cells), cells, centre)
    box = Box(screening.ranges)
    points = box.cover(8, seed=0)
    layers = np.array([_thickness(screening.at(box, each)[:, 0], rim.normals) for each in points])
    volume = rim.body.volumes(member.cells).sum()
    if "depth" in member.positive:
        # Between plates δ = h/√10, and in a gel it is less: the depth matters no more than that.
        gap, depths = 2 * volume / rim.areas.sum(), np.sqrt(10) * np.median(layers, axis=1)
        if depths.max() > _DEEPEST * gap:
            yield (
                f"{name} is far deeper{_for(box, points[depths.argmax()])} than its gaps are wide, "
                f"which is about {gap:.2g}. With depth= the pressure drop is then 3 to 20 % too "
                "high. Give the depth in the mesh's units, or mesh the chip in 3D."
            )
    worst = (rim.areas / layers).sum(axis=1).argmax()
    yield from _coarseness(member, rim, layers[worst], volume, sheared, _for(box, points[worst]))


def _coarseness(
    member: Member, rim: _Rim, layers: Array, volume: float, sheared: Mapping[str, Array], when: str
) -> Iterator[str]:
    """One warning if the cells are too thick for the layers on some sides, with all its effects."""
    degree = member.physics._elements["velocity"].embedded_superdegree
    heights, effects = rim.heights * 6 / (degree * (degree + 1)), []
    blame, names = np.zeros(len(heights)), []
    for name, sides in sheared.items():
        taken = np.isin(rim.body.facets(rim.sides), rim.body.facets(sides))
        coarse = taken & (heights > layers)
        if rim.areas[coarse].sum() > _MOST_COARSE * rim.body.area(sides):
            names.append(name)
            blame = np.maximum(blame, coarse * heights / layers)
    if names:
        effects.append(
            f"the shear in the output{'s' * (len(names) > 1)} {listing(names)} is inaccurate"
        )
    blocked = np.maximum(_BLOCKED * heights - layers, 0)
    if (share := blocked @ rim.areas / volume) > _MOST_BLOCKED:
        effects.append(f"the flow along the walls is about {share:.0%} too low")
    if effects:
        side = (blame if blame.any() else blocked).argmax()
        is_gel = "permeability" in member.positive and not blame.any()
        yield (
            f"{member.physics.name} has a boundary layer {layers[side]:.2g} thick{when}, but its "
            f"cell at {place(rim.centres[side])} is {rim.heights[side]:.2g} high. So "
            f"{', and '.join(effects)}. Grade the cells at the walls down to half the layer"
            f"{', or use Darcy' * is_gel}."
        )


def _thickness(screening: Array, normals: Array) -> Array:
    """δ on each side. For a matrix S, that of the direction along the wall with the least drag."""
    if screening.shape[1] == 1:
        return screening[:, 0] ** -0.5
    dim = normals.shape[1]
    tangents = np.linalg.svd(normals[:, None])[2][:, 1:]
    along = tangents @ screening.reshape(-1, dim, dim) @ tangents.swapaxes(1, 2)
    return np.linalg.eigvalsh(along)[:, 0] ** -0.5


def _for(box: Box, point: Array) -> str:
    return f" (for {box.describe(point)})" if box.ranges else ""
