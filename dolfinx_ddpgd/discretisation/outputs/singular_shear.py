"""Find the places on a wall at which the shear stress is infinite.

At a distance r from a corner, Stokes flow has stresses like r^(λ − 1) (Moffatt, J. Fluid Mech. 18,
1964). Then λ < 1 at a re-entrant corner, and where a wall that holds the fluid meets one that does
not. There a maximum grows without bound as the mesh is refined. Where the given velocity jumps,
λ = 0, and the mean grows too, though only as log(1/h). So it does at the rim of a filter, which
draws the fluid evenly right up to the wall.
"""

from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, union
from dolfinx_ddpgd.discretisation.forms.point_values import side_values
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.survey import BodySurvey, Survey
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Membrane, NoSlip, Role, Slip, Traction

from .wall_shear import ShearedWall

# A smaller bend is taken for the facets of a smooth wall.
_SMOOTH = np.cos(np.radians(35))
# A jump below this share of the greatest given speed is taken for the rounding of a profile.
_JUMP = 0.02
_HOLDING = ("rest", "velocity", "normal")
_RIDGES = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


def singularities(found: Survey, walls: list[ShearedWall]) -> list[str]:
    """A warning for each wall whose output depends on the mesh however fine that is."""
    messages = (
        _singularity(wall.name, wall.statistic, each, wall.sides[each.body])
        for wall in walls
        for each in found.bodies
        if each.body in wall.sides
    )
    return [message for message in messages if message]


def _singularity(name: str, statistic: str, surveyed: BodySurvey, sides: Array) -> str | None:
    """A warning if a statistic of the shear on some sides of a body has no limit; else None."""
    body = surveyed.body
    corners = _Corners(body, sides)
    held = [each for essential, each in surveyed.essentials if essential.kind in _HOLDING]
    found = {"a jump of the given velocity": _jumps(surveyed, corners)}
    found["the rim of a filter that takes the whole flow"] = _filter_rims(surveyed, sides)
    if statistic == "max":
        found["a re-entrant corner"] = _re_entrant(body, corners)
        found["the end of a wall that holds the fluid"] = _let_go(surveyed, corners, held)
    for what, points in found.items():
        if len(points):
            return (
                f"The {statistic} of the shear stress in the output {name!r} depends on the mesh, "
                f"and grows as that is refined: the stress is singular at {what}, near "
                f"{place(points[0])}. Leave the faces around that place out of the WallShear, or "
                "smooth the corner or the condition."
            )
    return None


class _Corners:
    """Each vertex of each of some sides, side by side.

    Attributes:
        vertices: Its number in the mesh. Twins on periodic faces have the same.
        points: Its coordinates.
        normals: The side's outward normal there.
        inwards: The step from there to the side's centre.
    """

    def __init__(self, body: Body, sides: Array) -> None:
        mesh, cell = body.whole_mesh, body.whole_mesh.nodes.cell
        local = np.array(cell.facets)[sides[:, 1]]
        cells, references = sides[:, 0].repeat(local.shape[1]), cell.vertices[local.ravel()]
        self.vertices = body.topology.images[body.topology.cell_vertices[cells, local.ravel()]]
        self._count = int(body.topology.cell_vertices.max()) + 1
        self.points = mesh.nodes.interpolation(cells, references) @ mesh.points
        outward = cell.facet_quadrature(0)[2][sides[:, 1]].repeat(local.shape[1], axis=0)
        normals = (outward[:, None] @ np.linalg.pinv(mesh.jacobians(cells, references)))[:, 0]
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        centres = self.points.reshape(*local.shape, cell.dim).mean(axis=1)
        self.inwards = centres.repeat(local.shape[1], axis=0) - self.points

    def meeting(self, other: "_Corners") -> tuple[Array, Array]:
        """The indices here and in ``other`` of all pairs of corners at one vertex."""
        rows, columns = (self._incidence() @ other._incidence().T).nonzero()
        return rows, columns

    def _incidence(self) -> sparse.csr_array:
        entries = (np.ones(len(self.vertices)), self.vertices, np.arange(len(self.vertices) + 1))
        return sparse.csr_array(entries, shape=(len(self.vertices), self._count))


def _re_entrant(body: Body, chosen: _Corners) -> Array:
    """The chosen vertices around which the fluid turns by well over 180°."""
    sides = np.vstack([body.topology.boundary(body.region_cells), body.surface])
    sides = np.unique(sides[np.isin(sides[:, 0], body.region_cells)], axis=0)
    sides = sides[~np.isin(body.facets(sides), body.topology.twins)]
    every = _Corners(body, sides)
    first, second = chosen.meeting(every)
    ours, theirs = chosen.normals[first], every.normals[second]
    steps = every.inwards[second] - chosen.inwards[first]
    least = 1e-6 * np.linalg.norm(steps, axis=1)
    is_sharp = (ours * theirs).sum(axis=1) < _SMOOTH
    is_sharp &= ((steps * ours).sum(axis=1) > least) & ((steps * theirs).sum(axis=1) < -least)
    # The free edge of a baffle is a ridge that just one facet has.
    vertices = every.vertices.reshape(len(sides), -1)
    vertices = vertices[np.unique(body.facets(sides), return_index=True)[1]]
    ridges = np.sort(vertices[:, _RIDGES[vertices.shape[1]]], axis=2)
    ridges, counts = np.unique(ridges.reshape(-1, ridges.shape[2]), axis=0, return_counts=True)
    at_tips = np.isin(chosen.vertices, ridges[counts == 1])
    return np.vstack([chosen.points[first[is_sharp]], chosen.points[at_tips]])


def _let_go(surveyed: BodySurvey, chosen: _Corners, held: list[Array]) -> Array:
    """The chosen vertices where a held wall meets a Traction, or Slip at well over 90°."""
    body, boundary = surveyed.body, surveyed.boundary
    holding, points = _Corners(body, np.vstack([boundary.porous_sides(), *held])), []
    for kind, least in ((Traction, -0.5), (Slip, 0.5)):
        free = _Corners(body, boundary.sides(kind))
        first, second = holding.meeting(free)
        is_wide = (holding.normals[first] * free.normals[second]).sum(axis=1) > least
        is_wide &= np.isin(holding.vertices[first], chosen.vertices)
        points.append(holding.points[first[is_wide]])
    return np.vstack(points)


def _filter_rims(surveyed: BodySurvey, sides: Array) -> Array:
    """The vertices at which solid walls among some sides meet a dead end's filter at an angle.

    Beside a cross-flow the same jump is far too small to show on any mesh.
    """
    body, boundary = surveyed.body, surveyed.boundary
    filters = np.vstack([boundary.sides(Membrane), boundary.porous_sides()])
    openings = np.zeros(body.piece_numbers.max() + 1, dtype=int)
    for wall in (each for each in boundary.walls if each.has(Role.GIVES_FLUX | Role.GIVES_STRESS)):
        openings[np.unique(body.piece_numbers[wall.sides[:, 0]])] += 1
    is_dead_end = (openings == 1) & (not body.is_periodic)
    is_dead_end &= not any(other.traits.viscous for other in boundary.interfaces)
    filters = filters[is_dead_end[body.piece_numbers[filters[:, 0]]]]
    solid = boundary.sides(NoSlip)
    if not (len(filters) and len(solid)):
        return np.empty((0, body.geometry.dim))
    # Where the fluid reaches into a porous body, the wall goes on to the end of that layer.
    layer = np.flatnonzero(~np.isin(solid[:, 0], body.region_cells))
    is_chosen = np.isin(body.facets(solid), body.facets(sides))
    every = _Corners(body, solid)
    width = len(body.whole_mesh.nodes.cell.facets[0])
    vertices = every.vertices.reshape(-1, width)
    is_chosen[layer] = np.isin(vertices[layer], vertices[is_chosen]).any(axis=1)
    ends = _Corners(body, filters)
    first, second = every.meeting(ends)
    is_bent = abs((every.normals[first] * ends.normals[second]).sum(axis=1)) < _SMOOTH
    return every.points[first[is_bent & is_chosen[first // width]]]


def _jumps(surveyed: BodySurvey, chosen: _Corners) -> Array:
    """The chosen vertices at which two conditions give different velocities."""
    body, cell = surveyed.body, surveyed.body.whole_mesh.nodes.cell
    references = cell.vertices[np.array(cell.facets)]
    near = []
    for essential, sides in surveyed.essentials:
        if essential.kind in _HOLDING and len(sides):
            corners = _Corners(body, sides)
            if np.isin(corners.vertices, chosen.vertices).any():
                given = side_values(essential.value, body.window(sides[:, 0]), sides, references)
                near.append((corners, given.map(partial(_as_vectors, corners.normals))))
    points = [chosen.points[:0]]
    for index, (ours, our_values) in enumerate(near):
        for theirs, their_values in near[:index]:
            first, second = ours.meeting(theirs)
            values, others = _at_one_point(our_values, their_values)
            gaps = np.linalg.norm(values[first] - others[second], axis=1)
            jumps = gaps > _JUMP * max(abs(values).max(), abs(others).max())
            points.append(
                ours.points[first[jumps & np.isin(ours.vertices[first], chosen.vertices)]]
            )
    return np.vstack(points)


def _as_vectors(normals: Array, values: Array) -> Array:
    """Given velocities as rows, where a scalar is the normal part."""
    rows = values.reshape(len(normals), -1)
    return rows * normals if rows.shape[1] == 1 else rows


def _at_one_point(first: Affine, second: Affine) -> tuple[Array, Array]:
    box = Box(union(first.ranges, second.ranges))
    point = box.sample(1, seed=0)[0]
    return first.at(box, point), second.at(box, point)
