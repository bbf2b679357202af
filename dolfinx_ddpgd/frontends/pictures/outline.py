"""The lines or surfaces that frame a picture: walls, baffles, and the edges of porous regions."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import Nodes
from dolfinx_ddpgd.frontends.export.lattices import subdivision
from dolfinx_ddpgd.frontends.export.tiling import Tiling
from dolfinx_ddpgd.frontends.export.welding import twins
from dolfinx_ddpgd.model.patches import Placed
from dolfinx_ddpgd.model.solution import Solution

from .samples import Samples
from .sides import drawn_sides

_CREASE = np.cos(np.radians(35))


class Outline:
    """The boundary of each region of a solution, and its baffles, in small flat pieces.

    Attributes:
        tiling: Takes each cell of the domain once.
        patches: Its tiles, placed.
        surface: The corners of the pieces, (pieces, dim, dim): segments in 2D, triangles in 3D.
        samples: Evaluates fields at those corners, from the cells that the pieces bound.
        on_baffle: Marks the pieces that have the domain on both sides, yet are walls.
        low: The lower corner of the bounding box.
        high: The upper corner of the bounding box.
    """

    def __init__(self, solution: Solution) -> None:
        self.tiling = Tiling(solution)
        tiles = self.tiling.tiles(solution)
        patches, places, marks = [each.placed for each in tiles], [], []
        self.dim = patches[0].mesh.dim
        for index, patch in enumerate(patches):
            bounds, baffles = drawn_sides(tiles, index)
            sides = np.vstack([bounds, baffles])
            corners = _corners_on_facets(patch.mesh.nodes)[sides[:, 1]]
            count = corners.shape[1]
            places.append((sides[:, 0].repeat(count * self.dim), corners.reshape(-1, self.dim)))
            marks.append((np.arange(len(sides)) >= len(bounds)).repeat(count))
        self.samples, self.on_baffle = Samples(self.tiling, patches, places), np.concatenate(marks)
        self._place(patches)
        if self.dim == 3:
            self._shared_edges = twins(self._edges().mean(axis=2))

    def moved(self, solution: Solution) -> "Outline":
        """The outline of another solution of the same model; this one, if the shape is the same."""
        patches = [each.placed for each in self.tiling.tiles(solution)]
        pairs = zip(self.patches, patches, strict=True)
        if all(a is b or np.array_equal(a.mesh.points, b.mesh.points) for a, b in pairs):
            return self
        outline = copy(self)
        outline._place(patches)
        return outline

    def creases(self) -> Array:
        """The ends of the segments along which a surface in 3D bends sharply, or a baffle ends."""
        normals = np.cross(*np.diff(self.surface, axis=1).swapaxes(0, 1))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        first, second = self._shared_edges.T
        sharp = abs((normals[first // 3] * normals[second // 3]).sum(axis=1)) < _CREASE
        is_drawn = self.on_baffle.repeat(3)
        is_drawn[self._shared_edges] = False
        is_drawn[first[sharp]] = True
        return self._edges().reshape(-1, 2, 3)[is_drawn]

    def _place(self, patches: Sequence[Placed]) -> None:
        self.patches, points = patches, self.samples.points(patches)
        self.surface = points.reshape(-1, self.dim, self.dim)
        self.low, self.high = points.min(axis=0), points.max(axis=0)

    def _edges(self) -> Array:
        """The two ends of the three edges of each triangle."""
        return np.stack([self.surface, np.roll(self.surface, 1, axis=1)], axis=2)


def _corners_on_facets(nodes: Nodes) -> Array:
    """The reference coordinates of flat pieces that follow a cell: (facets, pieces, dim, dim)."""
    cell = nodes.cell
    places, simplices = subdivision(cell.dim - 1, cell.simplex, 2 * nodes.basis.degree - 1)
    corners = []
    for facet in cell.facets:
        origin, *others = cell.vertices[list(facet[: cell.dim])]
        corners.append(origin + places[simplices] @ (np.array(others) - origin))
    return np.array(corners)
