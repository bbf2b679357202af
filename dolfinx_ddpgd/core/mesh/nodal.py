"""Meshes and Lagrange fields as plain arrays, so that a model needs no finite element code."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array, compacted

from .cells import CELLS, Basis, Cell


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of a Lagrange space: its dofmap and its reference element.

    Attributes:
        cell_type: The name of the reference cell.
        reference: Where a cell's nodes lie on the reference cell.
        cells: The numbers of each cell's nodes.
    """

    cell_type: str
    reference: Array
    cells: Array

    @property
    def cell(self) -> Cell:
        """The reference cell that ``cell_type`` names."""
        return CELLS[self.cell_type]

    @cached_property
    def basis(self) -> Basis:
        """The Lagrange shape functions on the reference cell."""
        return _basis(self.cell, self.reference.astype(float).tobytes())

    @cached_property
    def count(self) -> int:
        """The number of nodes in the whole space."""
        return int(self.cells.max(initial=-1)) + 1

    @cached_property
    def on_facets(self) -> Array:
        """For each local facet, the local nodes that lie on it."""
        points, _, normals, *_ = _on_facets(self.cell, self.basis, 0)
        heights = np.einsum("fni,fi->fn", self.reference - points[:, :1], normals)
        return np.nonzero(abs(heights) < 1e-10)[1].reshape(len(normals), -1)

    def on_sides(self, sides: Array) -> Array:
        """The nodes on some facets, which ``sides`` gives as rows of (cell, local facet)."""
        return self.cells[sides[:, :1], self.on_facets[sides[:, 1]]]

    def on(self, cells: Array) -> tuple["Nodes", Array]:
        """The space on some of the cells, and the old number of each of its nodes."""
        numbers, kept = compacted(self.cells[cells])
        return replace(self, cells=numbers), kept

    def repeated(self, copies: int) -> "Nodes":
        """The space on disjoint copies of the mesh."""
        cells = self.cells + self.count * np.arange(copies)[:, None, None]
        return replace(self, cells=cells.reshape(-1, len(self.reference)))

    def interpolation(self, cells: Array, references: Array) -> sparse.csr_array:
        """The matrix from nodal values to values at one reference point in each listed cell."""
        starts = np.arange(len(cells) + 1) * len(self.reference)
        entries = (self.basis.values(references).ravel(), self.cells[cells].ravel(), starts)
        return sparse.csr_array(entries, shape=(len(cells), self.count))

    def sample(self, values: Array, references: Array) -> Array:
        """A field at the same reference points in all cells, of shape (cells, points, ...).

        ``values`` has one row for each node.
        """
        return self.basis.values(references) @ values[self.cells]


@dataclass(frozen=True, eq=False)
class FacetRule:
    """A quadrature rule on some facets of a mesh. Every array starts with (facets, points).

    Attributes:
        cells: The cell that each point is seen from.
        references: The reference coordinates X in that cell.
        points: The physical coordinates x.
        weights: The weights, which sum to each facet's area.
        normals: The unit normals, out of the cell.
        inverse_jacobians: ∂X/∂x.
    """

    cells: Array
    references: Array
    points: Array
    weights: Array
    normals: Array
    inverse_jacobians: Array

    def interpolation(self, nodes: Nodes) -> sparse.csr_array:
        """The matrix from nodal values to values at the quadrature points."""
        references = self.references.reshape(self.cells.size, -1)
        return nodes.interpolation(self.cells.ravel(), references)

    def side_shapes(self, nodes: Nodes, facets: Array) -> Array:
        """The shape functions of the nodes on each local facet: (facets, points, nodes)."""
        shapes = nodes.basis.values(self.references.reshape(self.cells.size, -1))
        shapes = shapes.reshape(*self.weights.shape, -1)
        return np.take_along_axis(shapes, nodes.on_facets[facets, None], axis=2)


@dataclass(frozen=True, eq=False)
class CellMesh:
    """A mesh of straight or curved cells, as a Lagrange field of coordinates.

    Attributes:
        points: The coordinates of the mesh's nodes, of shape (nodes, dim).
        nodes: The space that the coordinates belong to.
    """

    points: Array
    nodes: Nodes

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self.points.shape[1]

    def on(self, cells: Array) -> "CellMesh":
        """The mesh of some of the cells."""
        nodes, kept = self.nodes.on(cells)
        return CellMesh(self.points[kept], nodes)

    def positions(self, nodes: Nodes) -> Array:
        """The coordinates of the nodes of a space on this mesh."""
        positions = np.empty((nodes.count, self.dim))
        positions[nodes.cells] = self.nodes.sample(self.points, nodes.reference)
        return positions

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        """A quadrature rule: reference points, and weights × abs(det J) as (cells, points)."""
        references, weights = self.nodes.cell.quadrature(degree)
        gradients = self.nodes.basis.gradients(references)
        corners = self.points[self.nodes.cells].swapaxes(1, 2)
        sizes = [abs(np.linalg.det(corners @ gradient)) for gradient in gradients]
        return references, np.stack(sizes, axis=1) * weights

    def jacobians(self, cells: Array, references: Array) -> Array:
        """∂x/∂X at one reference point in each listed cell: (points, dim, dim)."""
        corners = self.points[self.nodes.cells[cells]]
        spans = (corners - corners[..., :1, :]).swapaxes(-1, -2)
        return spans @ self.nodes.basis.gradients(references)

    def gradients(self, nodes: Nodes, cells: Array, references: Array) -> Array:
        """The shape functions' gradients at one point in each cell: (points, nodes, dim)."""
        return nodes.basis.gradients(references) @ np.linalg.inv(self.jacobians(cells, references))

    def lumped_mass(self, nodes: Nodes) -> Array:
        """A diagonal mass matrix: positive nodal weights whose norm is equivalent to L2.

        Each cell's volume is shared among its nodes in proportion to ∫ φᵢ² on the reference cell
        (diagonal scaling). Row sums would give zero or negative weights on quadratic simplices.
        """
        references, weights = nodes.cell.quadrature(2 * nodes.basis.degree)
        shares = weights @ nodes.basis.values(references) ** 2
        volumes = self.quadrature(1)[1].sum(axis=1)
        return np.bincount(nodes.cells.ravel(), np.outer(volumes, shares / shares.sum()).ravel())

    def facet_rule(self, sides: Array, degree: int) -> FacetRule:
        """A quadrature rule on the facets that ``sides`` gives as rows of (cell, local facet).

        Normals and weights are mapped by Nanson's formula, n ds = det(J) J⁻ᵀ N dS.
        """
        cells, facets = sides.T
        nodes = self.nodes
        references, weights, normals, values, slopes = _on_facets(nodes.cell, nodes.basis, degree)
        corners = self.points[self.nodes.cells[cells]]
        jacobians = corners.swapaxes(1, 2)[:, None] @ slopes[facets]
        inverses = np.linalg.inv(jacobians)
        outward = np.einsum("fqji,fj->fqi", inverses, normals[facets])
        lengths = np.linalg.norm(outward, axis=2)
        return FacetRule(
            np.repeat(cells[:, None], references.shape[1], axis=1),
            references[facets],
            values[facets] @ corners,
            weights[facets] * lengths * abs(np.linalg.det(jacobians)),
            outward / lengths[..., None],
            inverses,
        )

    def pull_back(self, cells: Array, points: Array) -> Array:
        """The reference coordinates X of each point x in its listed cell.

        Newton's method solves x(X) = x from the cell's centre; on a straight simplex one step is
        exact. Where it does not converge, the result lies far outside the reference cell.
        """
        basis, cell = self.nodes.basis, self.nodes.cell
        corners = self.points[self.nodes.cells[cells]]
        points, corners = points - corners[:, 0], corners - corners[:, :1]
        references = np.repeat(cell.centre, len(cells), axis=0)
        active = np.arange(len(cells))
        for _ in range(1 if cell.simplex and basis.degree == 1 else 25):
            here, spans = references[active], corners[active].swapaxes(1, 2)
            misses = points[active, :, None] - spans @ basis.values(here)[..., None]
            jacobians = spans @ basis.gradients(here)
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(self.dim)
            steps = np.linalg.solve(jacobians, misses)[..., 0]
            references[active] = np.clip(here + steps, -1, 2)
            active = active[abs(references[active] - here).max(axis=1) > 1e-11]
            if len(active) == 0 or (cell.simplex and basis.degree == 1):
                return references
        references[active] = 2
        return references


@cache
def _basis(cell: Cell, nodes: bytes) -> Basis:
    return Basis(cell, np.frombuffer(nodes).reshape(-1, cell.dim))


@cache
def _on_facets(cell: Cell, basis: Basis, degree: int) -> tuple[Array, ...]:
    """`Cell.facet_quadrature`, and a basis's values and gradients at its points. Do not write."""
    rule = cell.facet_quadrature(degree)
    values, slopes = ([f(points) for points in rule[0]] for f in (basis.values, basis.gradients))
    return *rule, np.array(values), np.array(slopes)
