"""The walls on which a solution has a shear stress, in small flat pieces."""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.frontends.export.lattices import subdivision
from dolfinx_ddpgd.frontends.export.wall_values import shear_on_sides
from dolfinx_ddpgd.model.solution import Solution

_PIECES = {2: 2000, 3: 20_000}  # coarse faces are divided until there are about so many
_PROBES = 200


class WallSurface:
    """Segments in 2D and triangles in 3D, with the shear stress at their corners.

    Attributes:
        points: The corners.
        pieces: Rows of two or three points. A triangle runs anticlockwise as the fluid sees it.
        stresses: The shear stress at each point.
        inward: For each point, the unit normal into the fluid.
        patch_numbers: The patch of each point.
    """

    def __init__(self, solution: Solution) -> None:
        count = max(len(each.values) for each in solution._stresses)
        parts = [_in_patch(solution, index, count) for index in range(len(solution._placed))]
        points, pieces, stresses, inward = zip(*parts, strict=True)
        sizes = [len(each) for each in points]
        starts = np.cumsum([0, *sizes[:-1]])
        self.points, self.stresses, self.inward = map(np.vstack, (points, stresses, inward))
        self.pieces = np.vstack([own + start for own, start in zip(pieces, starts, strict=True)])
        self.patch_numbers = np.arange(len(sizes)).repeat(sizes)
        if self.points.shape[1] == 3:
            is_reversed = (self.areas() * self.inward[self.pieces[:, 0]]).sum(axis=1) < 0
            self.pieces[is_reversed] = self.pieces[is_reversed, ::-1]

    def areas(self) -> Array:
        """In 3D, each triangle's area times its normal into the fluid."""
        return np.cross(*np.diff(self.points[self.pieces], axis=1).swapaxes(0, 1)) / 2

    def screens(self) -> Array:
        """In 3D, marks the pieces that would hide the others, and so show only to the fluid.

        They are those of the outer shell, which have nearly all walls before them. A wall that
        faces one way all over hides nothing.
        """
        areas = self.areas()
        if np.linalg.norm(areas.sum(axis=0)) > 0.7 * np.linalg.norm(areas, axis=1).sum():
            return np.zeros(len(areas), dtype=bool)
        corners, some = self.pieces[:, 0], self.points[:: len(self.points) // _PROBES + 1]
        normals = self.inward[corners]
        heights = normals @ some.T - (normals * self.points[corners]).sum(axis=1, keepdims=True)
        return np.mean(heights < -0.02 * heights.max(axis=1, keepdims=True), axis=1) < 0.1


def _in_patch(solution: Solution, index: int, faces: int) -> tuple[Array, Array, Array, Array]:
    """The points, pieces, stresses and inward normals of the walls in one patch."""
    mesh = solution._placed[index].mesh
    cell, dim = mesh.nodes.cell, mesh.dim
    steps = int(np.clip((_PIECES[dim] / faces) ** (1 / (dim - 1)), 1, 16))
    places, simplices = subdivision(dim - 1, cell.simplex, steps)
    frames = cell.vertices[np.array(cell.facets)[:, :dim]]
    references = frames[:, :1] + places @ (frames[:, 1:] - frames[:, :1])
    sides, stresses = shear_on_sides(solution, index, references)
    cells, references = sides[:, 0].repeat(len(places)), references[sides[:, 1]].reshape(-1, dim)
    outward = cell.facet_quadrature(0)[2][sides[:, 1]].repeat(len(places), axis=0)
    normals = (outward[:, None] @ np.linalg.pinv(mesh.jacobians(cells, references)))[:, 0]
    pieces = simplices + len(places) * np.arange(len(sides))[:, None, None]
    return (
        mesh.nodes.interpolation(cells, references) @ mesh.points,
        pieces.reshape(-1, dim),
        stresses.reshape(-1, dim),
        -normals / np.linalg.norm(normals, axis=1, keepdims=True),
    )
