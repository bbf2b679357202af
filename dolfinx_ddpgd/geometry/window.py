"""Some cells of a geometry as a DOLFINx mesh of their own, and expressions moved onto it."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_ddpgd.core.arrays import Array, among, compacted, distinct
from dolfinx_ddpgd.core.errors import InputError

from .adoption import cell_dofs
from .compat import bare_mesh, geometry_dofmap, geometry_element
from .geometry import Geometry

T = TypeVar("T")


class Measured(dolfinx.fem.Constant):
    """A number, such as an area, that is measured anew on the mesh whenever that has moved."""

    def __init__(self, geometry: Geometry, measure: Callable[[], float]) -> None:
        super().__init__(geometry._mesh, measure())
        self.measure = measure


class CellField(ufl.Coefficient):
    """A coefficient that is a polynomial in each of some cells, and zero in all others.

    Unlike a DOLFINx function it needs no dof map. A `Window` gives it one.

    Args:
        geometry: The mesh that it is written on.
        cells: The cells, sorted.
        values: Its values at the Lagrange nodes of each cell: (cells, nodes, *shape).
        degree: The degree of the polynomials.
    """

    def __init__(self, geometry: Geometry, cells: Array, values: Array, degree: int = 0) -> None:
        mesh, shape = geometry._mesh, values.shape[2:] or None
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=shape)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.cells, self.values = cells, values.reshape(len(cells), int(np.prod(values.shape[1:])))


class LiveField(CellField):
    """A `CellField` that holds a solution, and so is zero until `Window.assign` gives it values."""

    def __init__(self, geometry: Geometry, degree: int, shape: tuple[int, ...] = ()) -> None:
        nodes = len(lagrange_points(geometry, degree))
        super().__init__(geometry, np.empty(0, dtype=int), np.empty((0, nodes, *shape)), degree)
        self.degree = degree


class Straightened(CellField):
    """x as it would be if every cell were straight, less x at the cell's first vertex.

    It holds no values. A `Window` takes them from its vertices, also after they have moved.
    """

    def __init__(self, geometry: Geometry) -> None:
        count = geometry.topology.cell_vertices.shape[1]
        super().__init__(geometry, np.empty(0, dtype=int), np.empty((0, count, geometry.dim)), 1)


def lagrange_points(geometry: Geometry, degree: int) -> Array:
    """The reference points of the nodes at which a `CellField` of some degree has its values."""
    return basix.ufl.element("DG", geometry._mesh.basix_cell(), degree).basix_element.points


class Window:
    """The cells of a geometry that a rank works on. DOLFINx is given only these.

    Cells and vertices keep their order. So an edge or a face has the same orientation in every
    window, and ranks agree on what its dofs mean.

    Args:
        geometry: The whole mesh.
        points: The coordinates of all its nodes. After they change in place, call `follow`.
        cells: The cells to take.
        images: For each vertex, the one that stands for it. They differ on periodic faces.

    Attributes:
        cells: Those cells, sorted. A cell's place here is its number in `mesh`.
    """

    def __init__(self, geometry: Geometry, points: Array, cells: Array, images: Array) -> None:
        self._images = images
        self.geometry, self._points, self.cells = geometry, points, distinct(cells)
        self._functions: dict[Any, dolfinx.fem.Function] = {}
        self._measured: dict[Measured, dolfinx.fem.Constant] = {}
        self._memory: dict[Hashable, Any] = {}

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh of the cells."""
        whole = self.geometry._mesh
        nodes, self._nodes = compacted(geometry_dofmap(whole)[self.cells])
        vertices, _ = compacted(self._images[self.geometry.topology.cell_vertices[self.cells]])
        return bare_mesh(self._points[self._nodes], nodes, vertices, geometry_element(whole))

    def follow(self) -> None:
        """Move the nodes to where they are now. What was compiled on the window stays valid."""
        coordinates = self.mesh.geometry.x
        coordinates[:, : self._points.shape[1]] = self._points[self._nodes]
        for measured, constant in self._measured.items():
            constant.value = measured.measure()
        for whole, function in self._functions.items():
            if isinstance(whole, Straightened):
                self._fill(function, whole)

    def assign(self, field: LiveField, values: Array) -> None:
        """Give a field its values at the nodes of the window's cells: (cells, nodes, *shape)."""
        function, cells = self._function(field), np.arange(len(self.cells))
        dofs = self.remembered(field, lambda: cell_dofs(function.function_space, cells), True)
        function.x.array[dofs] = values.reshape(dofs.shape)

    def remembered(self, key: Hashable, make: Callable[[], T], always: bool = False) -> T:
        """Something that is the same for all shapes. On a mesh that moves, it is made just once."""
        if self.geometry._moves is None and not always:
            return make()
        if key not in self._memory:
            self._memory[key] = make()
        return self._memory[key]

    def holds(self, cells: Array) -> Array:
        """Whether each of some cells of the whole mesh is in the window."""
        return among(cells, self.cells)

    def local(self, cells: Array) -> Array:
        """The numbers in `mesh` of some cells that are in the window."""
        return np.searchsorted(self.cells, cells).astype(np.int32)

    def moved(self, expression: Any, space: Any = None) -> Any:
        """An expression on the whole mesh, written on `mesh`, with its arguments in ``space``."""

        def rebuilt(node: Any, *operands: Any) -> Any:
            if operands:
                return node._ufl_expr_reconstruct_(*operands)
            if isinstance(node, ufl.classes.GeometricQuantity):
                return type(node)(self.mesh.ufl_domain())
            if isinstance(node, ufl.Argument):
                return ufl.Argument(space, node.number(), node.part())
            if isinstance(node, Measured):
                own = dolfinx.fem.Constant(self.mesh, node.measure())
                return self._measured.setdefault(node, own)
            if isinstance(node, dolfinx.fem.Constant):
                return dolfinx.fem.Constant(self.mesh, np.array(node.value))
            return self._function(node) if isinstance(node, ufl.Coefficient) else node

        return map_expr_dag(rebuilt, expression)

    def _function(self, whole: Any) -> dolfinx.fem.Function:
        """A DOLFINx function or a `CellField`, restricted to the window."""
        if whole not in self._functions:
            space = dolfinx.fem.functionspace(self.mesh, self._unjoined(whole.ufl_element()))
            self._functions[whole] = dolfinx.fem.Function(space)
            if not isinstance(whole, LiveField):
                self._fill(self._functions[whole], whole)
        return self._functions[whole]

    def _fill(self, function: dolfinx.fem.Function, whole: Any) -> None:
        """Give a function on the window the values of one on the whole mesh."""
        cells, topology = np.arange(len(self.cells)), self.geometry.topology
        if isinstance(whole, Straightened):
            corners = self._points[topology.vertex_nodes[topology.cell_vertices[self.cells]]]
            values = (corners - corners[:, :1]).reshape(len(cells), -1)
        elif isinstance(whole, CellField):
            held = self.holds(whole.cells)
            cells, values = self.local(whole.cells[held]), whole.values[held]
        else:
            values = whole.x.array[cell_dofs(whole.function_space, self.cells)]
        function.x.array[cell_dofs(function.function_space, cells)] = values

    def _unjoined(self, element: Any) -> Any:
        """A coefficient's element, discontinuous if vertices are joined, as it need not repeat."""
        vertices = self.geometry.topology.cell_vertices[self.cells]
        if element.discontinuous or (self._images[vertices] == vertices).all():
            return element
        if element.is_mixed or element.element_family != basix.ElementFamily.P:
            raise InputError(
                "With Periodic, a DOLFINx function in the data must be of a Lagrange or DG space. "
                "Interpolate it into one."
            )
        kind = (element.cell_type, element.degree, element.lagrange_variant)
        shape = element.reference_value_shape or None
        return basix.ufl.element("P", *kind, shape=shape, discontinuous=True)
