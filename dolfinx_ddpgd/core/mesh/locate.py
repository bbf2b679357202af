"""Point location: the cell that holds a point. Every tolerance is relative to the cell."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array

from .nodal import CellMesh

# A point among thin cells is tried in hundreds of them.
_CHUNK = 4_000


class Locator:
    """Finds the cell and the reference coordinates of points in one mesh, by k-d trees.

    Each point is first tried in the cell with the nearest centroid, by inverting that cell's map.
    On stretched or graded meshes this can miss. Such a point is tried in every cell whose padded
    bounding box holds it, and goes to the cell that it is least far outside.
    """

    def __init__(self, mesh: CellMesh) -> None:
        self.mesh = mesh
        corners = mesh.points[mesh.nodes.cells]
        low, high = corners.min(axis=1), corners.max(axis=1)
        radii = np.linalg.norm(high - low, axis=1) / 2
        # Curved cells bulge beyond their nodes.
        self._centres, self._reach = (low + high) / 2, 0.6 * (high - low)
        self._nearest = KDTree(corners.mean(axis=1))
        # One tree for each size of cell keeps the search short on graded meshes.
        octaves = np.log2(radii / radii.min()).astype(int)
        self._by_size = []
        for octave in np.unique(octaves):
            cells = np.flatnonzero(octaves == octave)
            self._by_size.append((cells, KDTree(self._centres[cells]), 1.2 * radii[cells].max()))

    def find(self, points: Array, slack: float = 1e-8) -> tuple[Array, Array]:
        """The cell of each point, and the point's reference coordinates in that cell.

        Args:
            points: Of shape (points, dim).
            slack: How far outside a cell a point may lie, in reference coordinates. A point that
                is further from every cell gets the cell -1.
        """
        cells = np.empty(len(points), dtype=int)
        references = np.empty(points.shape)
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            cells[chunk], references[chunk] = self._search(points[chunk])
        cells[self.mesh.nodes.cell.excess(references) > slack] = -1
        return cells, references

    def _search(self, points: Array) -> tuple[Array, Array]:
        """The best cell for each point, even for one outside the mesh, and its place in it."""
        excess = self.mesh.nodes.cell.excess
        cells = self._nearest.query(points)[1]
        references = self.mesh.pull_back(cells, points)
        for members, tree, radius in self._by_size:
            lost = np.flatnonzero(excess(references) > 1e-12)
            found = tree.query_ball_point(points[lost], radius)
            asking = np.repeat(lost, [len(each) for each in found])
            tried = members[np.fromiter(chain.from_iterable(found), dtype=int)]
            near = (abs(points[asking] - self._centres[tried]) <= self._reach[tried]).all(axis=1)
            asking, tried = asking[near], tried[near]
            places = self.mesh.pull_back(tried, points[asking])
            order = np.lexsort((excess(places), asking))
            best = order[np.unique(asking[order], return_index=True)[1]]
            best = best[excess(places[best]) < excess(references[asking[best]])]
            cells[asking[best]], references[asking[best]] = tried[best], places[best]
        return cells, references
