"""Put a surveyed problem's mesh into the shape of some parameter values."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning, InputError
from dolfinx_ddpgd.core.mesh.nodal import CellMesh
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import WeightTable
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import least_coefficients
from dolfinx_ddpgd.discretisation.regions.revolution import check_axis_kept
from dolfinx_ddpgd.discretisation.survey import BodySurvey, Survey
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.model.patches import Patch
from dolfinx_ddpgd.physics.parameter import parameters_in
from dolfinx_ddpgd.physics.splitting import is_uniform

from .borders import faces_of, walls_of
from .morphing import displacements_of
from .search import extremes
from .soundness import Soundness


class Mover:
    """Moves the nodes of all bodies in place. All ranks must make it; then each may move alone.

    Attributes:
        box: The parameters of the shape. It starts at their centre.
        displacements: Those of all nodes of the mesh.
    """

    def __init__(self, survey: Survey, ranks: Ranks) -> None:
        self._bodies, self._levels = [each.body for each in survey.bodies], survey.levels
        self._read = replace(mesh := self._bodies[0].whole_mesh, points=mesh.points.copy())
        borders = walls_of(survey), faces_of(survey)
        self.displacements = displacements_of(self._bodies, *borders, ranks)
        self.box = Box(self.displacements.ranges)
        cells = np.unique(np.concatenate([each.cells for each in self._bodies]))
        self._soundness = Soundness(self._bodies[0], cells, self.displacements)
        thicknesses = []
        for point in extremes(self.box, 8):
            self.move(self.box.named(point), checked=True)
            thicknesses.append([_thickness(each) for each in survey.bodies])
            for body in self._bodies:
                _check_coefficients(body)
        for each, own in zip(survey.bodies, zip(*thicknesses, strict=True), strict=True):
            _check_layer(each, list(own))
        for body in self._bodies:
            body.trial_shapes = self._trial_shapes
        self.move(self.box.named(self.box.centre))

    def move(self, values: Mapping[str, float], checked: bool = False) -> None:
        """Give the mesh the shape of some values, which may include other parameters too.

        A folded cell is always refused. If ``checked``, so are walls that pass through each other.
        """
        pose = {name: values[name] for name in self.box.names}
        point = np.array([*pose.values()])
        points = self._read.points + self.displacements.at(self.box, point)
        self._soundness.check(point, points, checked)
        for body in self._bodies:
            body.whole_mesh.points[:], body.pose = points, pose
            if body.scope.revolved:
                check_axis_kept(body)
        self._levels.follow()

    def _trial_shapes(self) -> Iterator[CellMesh]:
        """The whole mesh as read, and in some extreme shapes."""
        yield self._read
        for point in extremes(self.box, 4):
            shifts = self.displacements.at(self.box, point)
            yield replace(self._read, points=self._read.points + shifts)

    def moving(self, patch: Patch, cells: Array, box: Box) -> MovingPatch:
        """The patch of some cells, as it moves in a model whose parameters are those of a box."""
        terms, nodes = self.displacements.terms, self._read.nodes.on(cells)[1]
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


def _check_layer(surveyed: BodySurvey, thicknesses: list[float]) -> None:
    """Warn if the fluid's layer in a porous body, which acts as a slip length, varies much."""
    if max(thicknesses) > 1.5 * min(thicknesses):
        warnings.warn(
            f"{surveyed.body.name} reaches into a porous region by a layer of cells, which acts as "
            f"the slip length. The morph takes it from {min(thicknesses):.2g} to "
            f"{max(thicknesses):.2g} thick. Give slip= in place of fluid_layers.",
            AccuracyWarning,
            stacklevel=6,
        )


def _thickness(surveyed: BodySurvey) -> float:
    """That of the fluid's layer in a porous body, or 0."""
    body, sides = surveyed.body, surveyed.boundary.porous_sides()
    if len(surveyed.layer) == 0 or len(sides) == 0:
        return 0.0
    return float(body.volumes(surveyed.layer).sum() / body.area(sides))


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
