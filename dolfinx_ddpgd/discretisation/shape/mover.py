"""Put a surveyed problem's mesh into the shape of some parameter values."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import WeightTable
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import least_coefficients
from dolfinx_ddpgd.discretisation.survey import Survey
from dolfinx_ddpgd.geometry import Geometry
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.model.patches import Patch
from dolfinx_ddpgd.physics.conditions import Face
from dolfinx_ddpgd.physics.parameter import parameters_in
from dolfinx_ddpgd.physics.splitting import is_uniform

from .morphing import displacements_of
from .search import extremes


class Mover:
    """Moves the nodes of all bodies in place. All ranks must make it; then each may move alone.

    Attributes:
        box: The parameters of the shape. It starts at their centre.
    """

    def __init__(self, survey: Survey, ranks: Ranks) -> None:
        self._bodies, self._levels = [each.body for each in survey.bodies], survey.levels
        self._read = replace(mesh := self._bodies[0].whole_mesh, points=mesh.points.copy())
        self._displacements = displacements_of(self._bodies, _walls(survey), _faces(survey), ranks)
        self.box = Box(self._displacements.ranges)
        for point in extremes(self.box, 4):
            self.move(self.box.named(point))
            for body in self._bodies:
                _check_coefficients(body)
        self.move(self.box.named(self.box.centre))

    def move(self, values: Mapping[str, float]) -> None:
        """Give the mesh the shape of some values, which may include other parameters too."""
        pose = {name: values[name] for name in self.box.names}
        points = self._read.points + self._displacements.at(self.box, np.array([*pose.values()]))
        for body in self._bodies:
            body.whole_mesh.points[:], body.pose = points, pose
        self._levels.follow()

    def moving(self, patch: Patch, cells: Array, box: Box) -> MovingPatch:
        """The patch of some cells, as it moves in a model whose parameters are those of a box."""
        terms, nodes = self._displacements.terms, self._read.nodes.on(cells)[1]
        table = WeightTable.of(list(terms))
        return MovingPatch(
            self._read.on(cells),
            patch.spaces,
            patch.labels,
            patch.rotations,
            patch.shifts,
            table,
            np.array([each[nodes] for each in terms.values()]),
            box.indices(table.parameters)[None],
            np.empty(0),
        )


def _walls(survey: Survey) -> list[Array]:
    """The sets of facets that mean something: by a name, a condition, a region or an output."""
    walls: list[Array] = []
    geometries: dict[Geometry, Body] = {}
    for each in survey.bodies:
        body, topology = each.body, each.body.topology
        sides = [wall.sides for wall in each.boundary.walls]
        sides += [topology.boundary(member.physics.region.cells) for member in body.members]
        sides += [t.entities for terms in each.outputs for t in terms if t.kind == "exterior_facet"]
        sides += [t.entities for t in (*each.operator, *each.load) if t.kind == "exterior_facet"]
        walls += map(body.facets, sides)
        geometries |= {member.physics.region.geometry: body for member in body.members}
    for geometry, body in geometries.items():
        walls += map(geometry.facets, geometry.boundaries)
        walls += [body.facets(body.topology.boundary(geometry.cells(r))) for r in geometry.regions]
    return list({(own := np.unique(each)).tobytes(): own for each in walls}.values())


def _faces(survey: Survey) -> dict[str, Array]:
    """The facets of each face by which a component joins its neighbours, under its description."""
    faces = {}
    for each in survey.bodies:
        for wall in each.boundary.walls:
            if isinstance(face := wall.conditions[0], Face):
                facets = each.body.facets(wall.sides)
                where = wall.member.physics.region.geometry._describe_facets(facets)
                faces[f"faces[{face.number}] ({where})"] = facets
    return faces


def _check_coefficients(body: Body) -> None:
    """Refuse a coefficient that is positive on the mesh as read, but not where that has moved."""
    for member in body.members:
        posed = {
            name: ufl.replace(
                value, {p: body.pose[str(p)] for p in parameters_in(value) if str(p) in body.pose}
            )
            for name, value in member.positive.items()
            if not is_uniform(value)
        }
        try:
            least_coefficients(body, replace(member, positive=posed))
        except InputError as error:
            pose = ", ".join(f"{name}={value:.6g}" for name, value in body.pose.items())
            raise InputError(f"On the mesh as moved for {pose}: {error}") from None
