"""Splitting cells of several shapes into triangles or tetrahedra that meet face to face.

All vertices are put in one order. Each quadrilateral face is cut along the diagonal through its
first vertex, so both its cells cut it alike. Each cell is then the cone from its own first vertex
over the faces that do not hold that vertex. This adds no vertices, and every edge of a piece has
its middle at a node of the complete cell of order 2.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.errors import InputError

from .arrays import place
from .shapes import SHAPES

SIMPLEX = {2: "triangle", 3: "tetrahedron"}

# No edge of a regular grid is perpendicular to this.
_SWEEP = np.array([1.0, 0.7390851, 0.5671433])
# A hexahedron is thin if its edges in one direction are shorter than this share of the others.
_THIN = 0.5
# A piece with less than this share of its cell is a sliver.
_SLIVER = 1e-3
_TRIES = 100
_HEXAHEDRON_EDGES = np.array(SHAPES["hexahedron"].edges)[
    [[0, 2, 4, 6], [1, 3, 5, 7], [8, 9, 10, 11]]
]


class Splitter:
    """Splits the cells of one mesh, and its quadrilateral faces to match.

    Args:
        points: The coordinates of the nodes.
        cells: For each shape, the nodes of its cells in the order of `Shape.spans`.

    Raises:
        InputError: If no split is found whose pieces are all the right way out.
    """

    def __init__(self, points: np.ndarray, cells: dict[str, np.ndarray]) -> None:
        self._points = points
        self._dim = SHAPES[next(iter(cells))].dim
        self._corners = {
            shape: nodes[:, : len(SHAPES[shape].corners)]
            for shape, nodes in cells.items()
            if shape not in SIMPLEX.values()
        }
        if self._dim == 3:
            self._order_vertices()

    def pieces(self, shape: str, nodes: np.ndarray) -> np.ndarray:
        """The nodes of the simplices of some cells or faces, of shape (cells, pieces, nodes)."""
        reference = SHAPES[shape]
        if len(reference.corners) == reference.dim + 1:
            return nodes[:, None]
        columns = self._local_pieces(shape, nodes[:, : len(reference.corners)])
        if nodes.shape[1] > len(reference.corners):
            middles = (reference.corners[:, None] + reference.corners) / 2
            between = np.linalg.norm(middles[:, :, None] - reference.nodes, axis=3).argmin(axis=2)
            first, second = np.transpose(SHAPES[SIMPLEX[reference.dim]].edges)
            columns = np.dstack([columns, between[columns[..., first], columns[..., second]]])
        return nodes[np.arange(len(nodes))[:, None, None], columns]

    def _local_pieces(self, shape: str, corners: np.ndarray) -> np.ndarray:
        """The corners of each piece of each cell, by their places in the cell."""
        if self._dim == 2:
            return _halves(np.arange(4), self._widest_corner(corners))
        ranks = self._ranks[corners]
        if shape == "quadrilateral":
            return _halves(np.arange(4), ranks.argmin(axis=1))
        apexes = ranks.argmin(axis=1)
        bases = np.hstack([*_triangles(shape, ranks)])
        faces = SHAPES[shape].faces
        holds = np.array([np.isin(range(ranks.shape[1]), f) for f in faces for _ in f[2:]]).T
        bases = bases[~holds[apexes]].reshape(len(corners), -1, 3)
        return np.dstack([np.repeat(apexes[:, None], bases.shape[1], axis=1), bases])

    def _widest_corner(self, corners: np.ndarray) -> np.ndarray:
        """The corner of each quadrilateral whose diagonal leaves the larger least triangle."""
        x = self._points[corners][..., :2]
        after, before = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
        areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
        return (areas * np.sign(areas.sum(axis=1, keepdims=True))).argmin(axis=1)

    def _order_vertices(self) -> None:
        """Rank the vertices by position, and then move those of cells that split badly.

        By position, faces that differ by a shift are cut alike, as periodic ones must be. A stack
        of thin hexahedra is cut alike at every level, or a warped one would be turned inside out.
        """
        heights = self._points @ _SWEEP
        stacks = self._stacks()
        levels = np.bincount(stacks, heights) / np.bincount(stacks)
        random = np.random.default_rng(0)
        suspects = self._corners
        for _ in range(_TRIES):
            self._ranks = np.argsort(np.lexsort((heights, stacks, levels[stacks])))
            shares = {shape: self._least_shares(shape, each) for shape, each in suspects.items()}
            poor = [suspects[shape][shares[shape] < _SLIVER].ravel() for shape in suspects]
            moved = np.unique(stacks[np.concatenate([stacks[:0], *poor])])
            if not len(moved):
                return
            levels[moved] = random.permutation(levels[moved])
            suspects = {
                shape: corners[np.isin(stacks[corners], moved).any(axis=1)]
                for shape, corners in self._corners.items()
            }
        for shape, corners in self._corners.items():
            bad = corners[self._least_shares(shape, corners) <= 0]
            if len(bad):
                raise InputError(
                    f"The mesh mixes shapes, so it is split into tetrahedra, but {len(bad)} of its "
                    f"{SHAPES[shape].plural} are too twisted, collapsed or inverted for that, "
                    f"first at {place(self._points[bad[0]].mean(axis=0))}. Smooth or refine the "
                    "mesh there, or mesh it with tetrahedra."
                )

    def _stacks(self) -> np.ndarray:
        """For each node, a label that it shares with those across thin hexahedra from it."""
        edges = self._corners.get("hexahedron", np.zeros((0, 8), dtype=int))[:, _HEXAHEDRON_EDGES]
        vectors = self._points[edges[..., 0]] - self._points[edges[..., 1]]
        lengths = np.linalg.norm(vectors, axis=3).mean(axis=2)
        thin = lengths < _THIN * np.median(lengths, axis=1, keepdims=True)
        ends = edges[thin].reshape(-1, 2).T
        graph = coo_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(len(self._points),) * 2)
        return connected_components(graph, directed=False)[1]

    def _least_shares(self, shape: str, corners: np.ndarray) -> np.ndarray:
        """The least signed share that a piece has of each cell's volume."""
        if not len(corners):
            return np.zeros(0)
        x = self._points[self.pieces(shape, corners)]
        volumes = np.linalg.det(x[:, :, 1:] - x[:, :, :1])
        total = volumes.sum(axis=1, keepdims=True)
        return (volumes / np.where(total == 0, np.inf, total)).min(axis=1)


def _triangles(shape: str, ranks: np.ndarray) -> Iterator[np.ndarray]:
    """For each face of some cells, its triangles: (cells, 1 or 2, 3) places in the cell."""
    for face in map(np.array, SHAPES[shape].faces):
        if len(face) == 3:
            yield np.broadcast_to(face, (len(ranks), 1, 3))
        else:
            yield _halves(face, ranks[:, face].argmin(axis=1))


def _halves(loop: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The two triangles of a loop of four, cut along the diagonal through each of ``starts``."""
    return loop[(starts[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])) % 4]
