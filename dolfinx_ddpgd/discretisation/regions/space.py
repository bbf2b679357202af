"""The function space of a body on some of its cells, and its fields as nodal values."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array, among, by_first_use, compacted
from dolfinx_ddpgd.core.mesh.nodal import CellMesh, FacetRule, Nodes
from dolfinx_ddpgd.discretisation.forms.integrals import Term, WindowTerm
from dolfinx_ddpgd.discretisation.forms.jit import compiled_expression
from dolfinx_ddpgd.geometry.compat import basis_values, renumbered

from .body import Body, is_nodal
from .numbering import split_at_walls


@dataclass(frozen=True, eq=False)
class Field:
    """One field of a body.

    Attributes:
        element: The field's Basix element.
        columns: The columns of `BodySpace.cell_dofs` that hold its dofs.
        nodes: A Lagrange space that holds it, on the space's cells.
        sampler: The matrix from the dofs to the values at those nodes, a row for each component.
        is_nodal: Whether the dofs are those values.
    """

    element: Any
    columns: slice
    nodes: Nodes
    sampler: sparse.csr_array
    is_nodal: bool

    @property
    def components(self) -> int:
        """The number of components of the field: 1 for a scalar."""
        return self.sampler.shape[0] // self.nodes.count

    def rows(self, nodes: Array) -> Array:
        """The rows of ``sampler`` that give all components at some nodes."""
        return (nodes[:, None] * self.components + np.arange(self.components)).ravel()

    def at(self, interpolation: sparse.csr_array) -> sparse.csr_array:
        """The matrix from the dofs to the field at points, given that from nodes to points."""
        spread = sparse.kron(interpolation, sparse.identity(self.components), format="csr")
        return sparse.csr_array(spread @ self.sampler)


class BodySpace:
    """The dofs of a body in the cells that one rank works on.

    Dofs are numbered as they first occur, cell by cell. So two ranks that both have all the cells
    around some dofs put those dofs in one order, and can exchange their values with no map.

    Args:
        body: The equations and all their cells.
        cells: Some of these, sorted.
        beside: Cells of other bodies whose coefficients the forms read.

    Attributes:
        window: The DOLFINx mesh of both kinds of cell.
        mesh: The ``cells`` alone, in their order.
        function_space: The mixed DOLFINx space. For a flow, each side of a wall has its own dofs.
        cell_dofs: For each of ``cells``, the dofs of one field after another.
    """

    def __init__(self, body: Body, cells: Array, beside: Array | None = None) -> None:
        self.body, self.cells = body, cells
        nodes, self._nodes = body.whole_mesh.nodes.on(cells)
        self.mesh = CellMesh(body.whole_mesh.points[self._nodes], nodes)
        self.window = body.window(cells if beside is None else np.append(cells, beside))
        self.function_space = dolfinx.fem.functionspace(self.window.mesh, body.element)
        dofmap = self.function_space.dofmap
        dofs = dofmap.list[self.window.local(cells)]
        if body.traits.flow or body.traits.carried:
            dofs = self._split(dofs, dofmap.dof_layout)
        dofs = by_first_use(dofs)
        self.size = int(dofs.max()) + 1
        self._renumber(dofs)

    def _split(self, dofs: Array, layout: Any) -> Array:
        """A flow's dofs with one for each side of a wall, but one velocity on a membrane."""
        body, walls = self.body, self.within(self.body.surface)
        walls = walls[~np.isin(body.facets(walls), body.topology.twins)]
        facets = body.topology.joined_facets(self.cells)
        split = partial(split_at_walls, dofs, layout, self.mesh.dim, facets)
        apart = split(self.local(walls))
        if len(body.inner_membranes) == 0:
            return apart
        count = body.physics._elements["velocity"].dim
        joined = split(self.local(walls[~np.isin(body.facets(walls), body.inner_membranes)]))
        return np.c_[joined[:, :count], apart[:, count:] + joined.max() + 1]

    def _renumber(self, cell_dofs: Array) -> None:
        # Nothing is assembled in the cells beside the body, so any dofs will do for them.
        every = np.tile(cell_dofs[0], (len(self.window.cells), 1))
        every[self.window.local(self.cells)] = self.cell_dofs = cell_dofs
        self.function_space = renumbered(self.function_space, every, self.size)

    def tie(self, dofs: Array, masters: Array) -> None:
        """Merge each of some dofs with its master. All other dofs keep their numbers."""
        numbers = np.arange(self.size)
        numbers[dofs] = masters
        self.fields = {
            name: replace(each, sampler=_with_columns(each.sampler, numbers))
            for name, each in self.fields.items()
        }
        self._renumber(numbers[self.cell_dofs])

    def follow(self) -> None:
        """Move with the body's mesh. The dofs keep their numbers."""
        self.window.follow()
        self.mesh = replace(self.mesh, points=self.body.whole_mesh.points[self._nodes])
        self.fields = {
            name: each if each.is_nodal else self._sampled(name, each.element, each.columns)
            for name, each in self.fields.items()
        }

    def within(self, rows: Array) -> Array:
        """Those of some cells, or of some sides, that the space has."""
        return rows[among(rows if rows.ndim == 1 else rows[:, 0], self.cells)]

    def position(self, cells: Array) -> Array:
        """The numbers in `mesh` of some cells that the space has."""
        return np.searchsorted(self.cells, cells)

    def local(self, sides: Array) -> Array:
        """Some sides, with their cells renumbered from the whole mesh to `mesh`."""
        return np.c_[self.position(sides[:, 0]), sides[:, 1]]

    def dofs_in(self, cells: Array) -> Array:
        """The rows of `cell_dofs` for those of some cells that the space has."""
        return self.cell_dofs[self.position(self.within(cells))]

    def rule(self, sides: Array, degree: int | None = None) -> FacetRule:
        """As `Body.rule`, but with the cells numbered as in `mesh`."""
        rule = self.body.rule(sides, degree)
        return replace(rule, cells=self.position(rule.cells))

    def compiled(self, terms: list[Term]) -> list[WindowTerm]:
        """Some terms of a form of the body, ready to be assembled in this space."""
        window, space = self.window, self.function_space
        return [WindowTerm(term, window, space) for term in terms]

    @cached_property
    def fields(self) -> dict[str, Field]:
        """The body's fields, by name."""
        fields, start = {}, 0
        for name, element in self.body.physics._elements.items():
            columns = slice(start, start + element.dim)
            start = columns.stop
            make_field = self._nodal if is_nodal(element) else self._sampled
            fields[name] = make_field(name, element, columns)
        return fields

    @cached_property
    def unrolled(self) -> dict[str, tuple[Nodes, Array]]:
        """Each field's nodes, apart on each periodic face; and the node that each stands for."""
        found = {}
        for name, field in self.fields.items():
            nodes, numbers = field.nodes, np.arange(field.nodes.count)
            if self.body.seams:
                places = self.mesh.nodes.sample(self.mesh.points, nodes.reference)
                steps = places - self.mesh.positions(nodes)[nodes.cells]
                # Sixths, as a hexagon has three shifts in a plane.
                periods = np.round(6 * steps @ np.linalg.pinv(self.body.shifts, 1e-6)).astype(int)
                keys = np.dstack([nodes.cells, periods]).reshape(nodes.cells.size, -1)
                keys, cells = np.unique(keys, return_inverse=True, axis=0)
                cells = cells.reshape(nodes.cells.shape).astype(nodes.cells.dtype)
                nodes, numbers = replace(nodes, cells=cells), keys[:, 0]
            found[name] = nodes, numbers
        return found

    @cached_property
    def field_numbers(self) -> Array:
        """For each dof, the index of its field."""
        numbers = np.zeros(self.size, dtype=int)
        for number, field in enumerate(self.fields.values()):
            numbers[self.cell_dofs[:, field.columns]] = number
        return numbers

    def _nodal(self, name: str, element: Any, columns: slice) -> Field:
        """The `Field` of a Lagrange element, whose dofs are its values at the nodes."""
        points = element.basix_element.points
        dofs = self.cell_dofs[:, columns].reshape(len(self.cells), len(points), -1)
        nodes = Nodes(self.mesh.nodes.cell_type, points, compacted(dofs[..., 0])[0])
        chosen = np.empty((nodes.count, dofs.shape[2]), dtype=dofs.dtype)
        chosen[nodes.cells] = dofs
        entries = (np.ones(chosen.size), chosen.ravel(), np.arange(chosen.size + 1))
        return Field(
            element, columns, nodes, sparse.csr_array(entries, (chosen.size, self.size)), True
        )

    def _sampled(self, name: str, element: Any, columns: slice) -> Field:
        """The `Field` of any other element, sampled in a discontinuous Lagrange space."""
        mesh, count = self.window.mesh, len(self.cells)
        points = basix.ufl.element(
            "P", mesh.basix_cell(), element.embedded_superdegree
        ).basix_element.points

        def compiled() -> Any:
            trial = self.window.moved(self.body.trial[name], self.function_space)
            return compiled_expression(trial, points)

        expression = self.window.remembered(("sampled", name), compiled)
        values = basis_values(expression, mesh, self.window.local(self.cells))
        values = values.reshape(count, -1, self.cell_dofs.shape[1])[..., columns]
        dofs = np.broadcast_to(self.cell_dofs[:, None, columns], values.shape)
        starts = np.arange(0, values.size + 1, element.dim)
        sampler = sparse.csr_array(
            (values.ravel(), dofs.ravel().copy(), starts), (len(starts) - 1, self.size)
        )
        sampler.eliminate_zeros()
        numbers = np.arange(count * len(points), dtype=np.int32).reshape(count, -1)
        return Field(
            element, columns, Nodes(self.mesh.nodes.cell_type, points, numbers), sampler, False
        )

    def cell_values(self, name: str, dofs: Array) -> Array:
        """A field at the nodes of each cell of `window`, or zero beside the body's cells."""
        field = self.fields[name]
        nodal = (field.sampler @ dofs).reshape(field.nodes.count, -1)[field.nodes.cells]
        if len(self.cells) == len(self.window.cells):
            return nodal
        values = np.zeros((len(self.window.cells), *nodal.shape[1:]))
        values[self.window.local(self.cells)] = nodal
        return values

    def values(self, name: str, cells: Array, references: Array) -> sparse.csr_array:
        """The matrix from the dofs to a field's values at points.

        Args:
            name: The field.
            cells: The cell of `mesh` that each point is in.
            references: Each point's coordinates in the reference cell.
        """
        field, shape = self.fields[name], self.mesh.nodes
        cells, references = cells.ravel(), references.reshape(cells.size, self.mesh.dim)
        shapes = field.nodes.interpolation(cells, references)
        shapes.data[abs(shapes.data) < 1e-13] = 0
        affine = shape.cell.simplex and shape.basis.degree == 1
        if affine or field.element.map_type != basix.MapType.contravariantPiola:
            shapes.eliminate_zeros()
            return field.at(shapes)
        # On a distorted cell only the pull-back is a polynomial, and only it keeps the flux.
        used, places = np.unique(cells, return_inverse=True)
        to_reference = np.linalg.inv(self._piola(used[:, None], field.nodes.reference))[places]
        blocks = self._piola(cells, references)[:, None] @ to_reference
        blocks = shapes.data[:, None, None] * blocks.reshape(-1, *blocks.shape[2:])
        size = (len(cells) * field.components, field.sampler.shape[0])
        spread = sparse.bsr_array((blocks, shapes.indices, shapes.indptr), shape=size)
        return sparse.csr_array(spread.tocsr() @ field.sampler)

    def _piola(self, cells: Array, references: Array) -> Array:
        """J / det J, which takes an H(div) field from the reference cell to the mesh."""
        jacobians = self.mesh.jacobians(cells, references)
        return jacobians / np.linalg.det(jacobians)[..., None, None]

    def point_fluxes(self, name: str, rule: FacetRule) -> sparse.csr_array:
        """The matrix from the dofs to w u·n at each point of a rule, where w is its weight."""
        shares = (rule.weights[..., None] * rule.normals).ravel()
        starts = np.arange(0, len(shares) + 1, self.mesh.dim)
        normal_part = sparse.csr_array((shares, np.arange(len(shares)), starts))
        return sparse.csr_array(normal_part @ self.values(name, rule.cells, rule.references))

    def flux(self, name: str, sides: Array) -> Array:
        """The vector whose product with the dofs is ∫ u·n over those sides that it has."""
        if len(sides := self.within(sides)) == 0:
            return np.zeros(self.size)
        return self.point_fluxes(name, self.rule(sides)).sum(axis=0)


def _with_columns(matrix: sparse.csr_array, numbers: Array) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, numbers[matrix.indices], matrix.indptr), matrix.shape)
