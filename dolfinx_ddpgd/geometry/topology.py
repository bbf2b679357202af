"""Which cells, facets and vertices of a mesh meet, as NumPy arrays."""

from copy import copy
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.arrays import among, distinct
from dolfinx_ddpgd.core.errors import InputError

from .compat import geometry_dofmap
from .partition import connected_pieces, cut


class Topology:
    """The connectivity of a mesh, in the numbering of DOLFINx.

    Attributes:
        cell_vertices: The vertices of each cell.
        cell_facets: The facets of each cell, in the local order of DOLFINx.
        facet_cells: The two cells of each facet; the second is -1 on the boundary.
        facet_vertices: The vertices of each facet.
        vertex_nodes: The row of ``mesh.geometry.x`` that holds each vertex.
        vertex_points: The position of each vertex, of shape (vertices, dim).
        images: For each vertex, the first of those that are `joined` with it.
        twins: Rows of two boundary facets that are joined.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        dim = mesh.topology.dim
        reference = basix.topology(mesh.basix_cell())
        mesh.topology.create_entities(dim - 1)
        self.cell_vertices = _links(mesh, dim, 0).array.reshape(-1, len(reference[0]))
        self.cell_facets = _links(mesh, dim, dim - 1).array.reshape(-1, len(reference[-2]))
        self.facet_vertices = _links(mesh, dim - 1, 0).array.reshape(-1, len(reference[-2][0]))

        links = _links(mesh, dim - 1, dim)
        first, counts = links.offsets[:-1], np.diff(links.offsets)
        self.facet_cells = np.full((len(first), 2), -1, dtype=np.int32)
        self.facet_cells[:, 0] = links.array[first]
        self.facet_cells[counts > 1, 1] = links.array[first[counts > 1] + 1]

        self.vertex_nodes = np.zeros(self.cell_vertices.max(initial=-1) + 1, dtype=np.int32)
        self.vertex_nodes[self.cell_vertices] = geometry_dofmap(mesh)[:, : len(reference[0])]
        self.vertex_points = mesh.geometry.x[self.vertex_nodes, :dim]
        self.images = np.arange(len(self.vertex_nodes), dtype=np.int32)
        self.twins = np.empty((0, 2), dtype=np.int32)

    def joined(self, facets: np.ndarray, nodes: np.ndarray) -> "Topology":
        """A copy in which the cells at pairs of boundary facets are neighbours, as on a torus.

        That holds for growing, cutting and connecting. The facets are still on the `boundary`.

        Args:
            facets: Rows of two facets.
            nodes: Rows of two nodes of the geometry, which include all their vertices.
        """
        other = copy(self)
        vars(other).pop("_vertex_cells", None)
        roots = first_linked(nodes, max(nodes.max(), self.vertex_nodes.max()) + 1)
        _, first, groups = np.unique(roots[self.vertex_nodes], True, True)
        other.images, other.twins = _indices(first[groups]), _indices(facets)
        return other

    def joined_facets(self, cells: np.ndarray) -> np.ndarray:
        """The rows of `cell_facets` for some cells, with one number for facets that are joined."""
        if len(self.twins) == 0:
            return self.cell_facets[cells]
        return first_linked(self.twins, len(self.facet_cells))[self.cell_facets[cells]]

    def midpoints(self, cells: ArrayLike) -> np.ndarray:
        """The mean of the vertices of each of ``cells``."""
        corners = self.cell_vertices[_indices(cells)].T
        return self.vertex_points[corners].mean(axis=0)

    def group_centres(self, labels: np.ndarray) -> np.ndarray:
        """The mean of the vertices of the cells with each label, given a label for every cell."""
        vertices = self.cell_vertices.ravel()
        owners = np.repeat(labels, self.cell_vertices.shape[1])
        holds = csr_matrix((np.ones(len(vertices), dtype=bool), (owners, vertices)))
        return holds @ self.vertex_points / np.diff(holds.indptr)[:, None]

    def grow(self, cells: ArrayLike, layers: int, within: ArrayLike | None = None) -> np.ndarray:
        """Add layers of cells that share a vertex with the cells so far.

        Args:
            cells: The cells to start from. All are kept, also those outside ``within``.
            layers: How many layers to add.
            within: The cells that may be added; by default all. Given as a mask, they spare a
                pass over the whole mesh.

        Returns:
            The old and the new cells, sorted.
        """
        chosen = front = distinct(_indices(cells))
        allowed = None if within is None else np.asarray(within)
        if allowed is not None and allowed.dtype != bool:
            allowed = np.bincount(_indices(allowed), minlength=len(self.cell_vertices)) > 0
        for _ in range(layers):
            front = self.around(distinct(self.cell_vertices[front]))
            front = front[~among(front, chosen) & (True if allowed is None else allowed[front])]
            if not len(front):
                break
            chosen = np.sort(np.append(chosen, front))
        return chosen

    def around(self, vertices: np.ndarray) -> np.ndarray:
        """The cells that have any of some vertices, sorted."""
        return distinct(self._vertex_cells[self.images[vertices]].indices)

    def partition(self, cells: ArrayLike, count: int) -> list[np.ndarray]:
        """Cut ``cells`` into ``count`` disjoint, non-empty parts, the same on every rank.

        METIS keeps each part facet-connected where it can. Without pymetis, the cells are
        halved again and again along their longest side.
        """
        chosen = distinct(_indices(cells))
        if not 1 <= count <= len(chosen):
            raise InputError(
                f"Cannot cut {len(chosen)} cells into {count} parts. "
                f"Ask for 1 to {len(chosen)} parts."
            )
        return [chosen[part] for part in cut(self._graph(chosen), self.midpoints(chosen), count)]

    def components(self, cells: ArrayLike, barriers: ArrayLike = ()) -> list[np.ndarray]:
        """The connected components of ``cells``, joined through all facets but ``barriers``."""
        chosen = distinct(_indices(cells))
        return [chosen[piece] for piece in connected_pieces(self._graph(chosen, barriers))]

    def boundary(self, cells: ArrayLike) -> np.ndarray:
        """Sorted rows (cell, local facet) for the facets with exactly one cell in ``cells``."""
        chosen = distinct(_indices(cells))
        facets = self.cell_facets[chosen]
        uses = np.zeros(len(self.facet_cells), dtype=np.int8)
        np.add.at(uses, facets, np.int8(1))
        rows, local = np.nonzero(uses[facets] == 1)
        return _indices(np.column_stack([chosen[rows], local]))

    def find_facets(self, vertices: np.ndarray) -> np.ndarray:
        """The facet that each row of ``vertices`` spans, in any order; -1 where there is none."""
        near = np.flatnonzero(np.isin(self.facet_vertices, vertices).all(axis=1))
        labels = label_sets(np.vstack([self.facet_vertices[near], vertices]))
        facets = np.full(len(labels), -1, dtype=np.int32)
        facets[labels[: len(near)]] = near
        return facets[labels[len(near) :]]

    @cached_property
    def _vertex_cells(self) -> csr_matrix:
        corners = self.images[self.cell_vertices]
        starts = np.arange(0, corners.size + 1, corners.shape[1])
        return csr_matrix((np.ones(corners.size, dtype=bool), corners.ravel(), starts)).T.tocsr()

    def _graph(self, cells: np.ndarray, barriers: ArrayLike = ()) -> csr_matrix:
        """The dual graph of ``cells``: an edge for each shared facet that is not a barrier."""
        # The spare last entry is where a missing neighbour, -1, looks.
        position = np.full(len(self.cell_vertices) + 1, -1, dtype=np.int32)
        position[cells] = np.arange(len(cells))
        pairs = position[self.facet_cells]
        pairs[_indices(barriers)] = -1
        pairs = np.vstack([pairs, position[self.facet_cells[self.twins, 0]]])
        pairs = pairs[(pairs >= 0).all(axis=1)]
        ends = (pairs.ravel(), pairs[:, ::-1].ravel())
        return csr_matrix((np.ones(pairs.size, dtype=np.int8), ends), shape=(len(cells),) * 2)


def first_linked(pairs: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` numbers, the least that a chain of some pairs links it to."""
    graph = csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def label_sets(rows: np.ndarray) -> np.ndarray:
    """Labels from 0 up that are equal for rows with the same entries, in whatever order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return labels


def _links(mesh: dolfinx.mesh.Mesh, source: int, target: int) -> Any:
    mesh.topology.create_connectivity(source, target)
    return mesh.topology.connectivity(source, target)


def _indices(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, dtype=np.int32)
