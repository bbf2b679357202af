"""Find where a layout bends a wall that the fluid slides along, at the rim of a face.

One mesh gives the node at a gentle bend one mean normal. In a layout each side keeps its own, so
the flow all but stops there. Neither a higher degree nor a finer mesh shows that error. A trained
component does not list its conditions, so its slip walls are found by how their nodes can move.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import ModelFileError
from dolfinx_ddpgd.core.parametric.ranges import Box

from .placement import Placement, Side
from .trained import TrainedComponent

# One mesh takes a sharper bend as an edge, and stops the flow there too.
_SMOOTH = np.cos(np.radians(40))
# In radians. A smooth wall of curved cells bends by less.
_LEAST = 1e-3
# A node is held in a direction in which it moves by less than this share of its most.
_HELD = 1e-3


@dataclass(frozen=True, eq=False)
class Bend:
    """A bend of a slip wall by some radians, at the rim of a side."""

    angle: float
    side: Side

    @property
    def error(self) -> float:
        """About the relative error that it causes, as measured in channels from 0.02 to 0.6 rad."""
        return self.angle

    def __str__(self) -> str:
        return (
            f"The fluid slips along a wall that bends by {np.degrees(self.angle):.2g}° at "
            f"{self.side}, which wrongly holds back the flow. Put the bend inside a component, "
            "or use one Problem."
        )


def worst_bend(placement: Placement, sliding: list[Side]) -> Bend | None:
    """The sharpest bend, if any, given the outer sides that the fluid slides along."""
    ports: list[tuple[int, ...]] = [()] * len(placement.copies)
    for side in sliding:
        ports[side.copy] += (side.port,)
    rims = {name: _Rims(placement.kinds[own[0]]) for name, own in placement.members.items()}

    def walls(side: Side) -> tuple[Array, Array, float]:
        own, turn = rims[placement.copies[side.copy].component], placement.rotations[side.copy]
        offsets, normals, spacing = own.walls(side.port, ports[side.copy])
        return offsets @ turn.T, normals @ turn.T, spacing

    bends: dict[Hashable, Bend] = {}
    for first, second in placement.pairs:
        key: Hashable = placement.joint(first, second), ports[first.copy], ports[second.copy]
        if key not in bends:
            bends[key] = Bend(_across(first.basis.frame[0], walls(first), walls(second)), first)
    for side in sliding:
        key = placement.copies[side.copy].component, side.port, ports[side.copy]
        if key not in bends:
            cosines = abs(walls(side)[1] @ side.basis.frame[0]).clip(max=1)
            bends[key] = Bend(float(np.arccos(cosines[cosines > _SMOOTH].min(initial=1))), side)
    found = (each for each in bends.values() if each.angle > _LEAST)
    return max(found, key=lambda each: each.angle, default=None)


def _across(
    normal: Array, ours: tuple[Array, Array, float], theirs: tuple[Array, Array, float]
) -> float:
    """The greatest change in the walls' tilt across a face, given `_Rims.walls` of both sides.

    Tilts are compared, and not normals, as those also turn along a rim whose nodes need not match.
    """
    cosines = ours[1] @ theirs[1].T
    meet = (abs(cosines) > _SMOOTH) & (cdist(ours[0], theirs[0]) < max(ours[2], theirs[2]))
    here, there = (np.arcsin((each[1] @ normal).clip(-1, 1)) for each in (ours, theirs))
    changes = np.where(meet, abs(here[:, None] - np.sign(cosines) * there), np.inf)
    return float(changes.min(axis=1, initial=np.inf)[meet.any(axis=1)].max(initial=0))


class _Rims:
    """The slip walls at the nodes of a component's faces, in its own frame."""

    def __init__(self, kind: TrainedComponent) -> None:
        self._faces = dict(enumerate(kind.faces, kind.levels))
        fluid = kind.patches[0].at(Box(kind.parameters).centre).placed
        nodes = fluid.nodes["velocity"]
        self._positions, self._motions = fluid.mesh.positions(nodes), _motions(kind, nodes.count)
        self._nodes = {}
        for port, face in self._faces.items():
            cells = fluid.locator.find(face.points, slack=1e-3)[0]
            near = np.unique(nodes.cells[cells])
            heights = (self._positions[near] - face.centre) @ face.frame[0]
            self._nodes[port] = near[abs(heights) < 1e-5 * face.width]
            if len(self._nodes[port]) < 2:
                raise ModelFileError("A component's face does not lie on its mesh. Build it again.")

    def walls(self, port: int, sliding: tuple[int, ...]) -> tuple[Array, Array, float]:
        """The walls that meet a face, among which are the faces at the ports ``sliding``.

        Returns:
            Rows of their nodes, from the face's centre; their normals there, of either sign; and
            the widest spacing of the face's nodes.
        """
        points = self._positions[self._nodes[port]]
        spacing = KDTree(points).query(points, 2)[0].max()
        found = list(self._normals(port, sliding))
        offsets = self._positions[[node for node, _ in found]] - self._faces[port].centre
        return offsets, np.reshape([normal for _, normal in found], offsets.shape), float(spacing)

    def _normals(self, port: int, sliding: tuple[int, ...]) -> Iterator[tuple[int, Array]]:
        nodes = self._nodes[port]
        directions, sizes, _ = np.linalg.svd(self._motions[nodes], full_matrices=False)
        slides = (sizes <= _HELD * sizes[:, :1]).sum(axis=1) == 1
        slides &= sizes[:, 0] > _HELD * sizes.max()
        yield from zip(nodes[slides], directions[slides, :, -1], strict=True)
        for other in set(sliding) - {port}:
            for node in np.intersect1d(nodes, self._nodes[other]):
                yield node, self._faces[other].frame[0]


def _motions(kind: TrainedComponent, count: int) -> Array:
    """The fluid's velocity at its nodes for some random ones on the faces: (nodes, dim, flows)."""
    local, ports = kind.model.local, kind.model.columns[:, 0] - kind.levels
    dim, flows = len(kind.faces[0].frame), 12
    on_faces = (ports >= 0) & (ports < len(kind.faces))
    amounts = np.random.default_rng(0).standard_normal((flows, 1, len(ports))) * on_faces
    weights = local.weights(np.tile(Box(local.weights.parameters).centre, (flows, 1)))[:, None]
    motions = np.zeros((count, dim, flows))
    for field, each in zip(local.fields, local.coefficients(weights, amounts), strict=True):
        if (field.name, field.patch) == ("velocity", 0):
            motions[field.nodes] = (field.basis @ field.whole(each)[:, 0].T).reshape(-1, dim, flows)
    return motions
