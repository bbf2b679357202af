"""The calls that differ between DOLFINx 0.9 and 0.11."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl


def serial_mesh(points: np.ndarray, cells: np.ndarray, element: Any) -> dolfinx.mesh.Mesh:
    """A mesh that this rank holds alone, with the vector-valued Basix ``element`` as geometry."""
    domain = ufl.Mesh(element)
    points = np.ascontiguousarray(points, dtype=np.float64)
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    # By keyword, because the last two arguments changed places.
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, x=points, e=domain)


def bare_mesh(
    points: np.ndarray,
    nodes: np.ndarray,
    vertices: np.ndarray,
    element: Any,
    origins: tuple[np.ndarray, np.ndarray] | None = None,
) -> dolfinx.mesh.Mesh:
    """A serial mesh in just the numbering that is given. It has no edges or facets until asked.

    Args:
        points: The coordinates of the nodes.
        nodes: The nodes of each cell.
        vertices: The vertices of each cell.
        element: The vector-valued Basix element of the geometry.
        origins: The index in some input of each cell, and of each node. Give them only for a mesh
            that DOLFINx has numbered.
    """
    cpp, comm = dolfinx.cpp, MPI.COMM_SELF
    kind = cpp.mesh.to_type(element.cell_type.name)
    counts = (vertices.max() + 1, len(vertices), len(points))
    vertex_map, cell_map, node_map = (dolfinx.common.IndexMap(comm, int(n)) for n in counts)
    links = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(vertices, dtype=np.int32))
    cells, inputs = (each.astype(np.int64) for each in origins or map(np.arange, counts[1:]))
    if not hasattr(cpp.mesh.Topology, "set_index_map"):
        topology = cpp.mesh.Topology(kind, vertex_map, cell_map, links, cells)
    elif origins:
        # In 0.9 only this call stores the origins. It numbers the vertices as they first occur.
        topology = cpp.mesh.create_topology(comm, [kind], [vertices.ravel()], [cells], [[]], [])
    else:
        topology = cpp.mesh.Topology(comm, kind)
        topology.set_index_map(0, vertex_map)
        topology.set_index_map(topology.dim, cell_map)
        itself = np.arange(counts[0], dtype=np.int32)[:, None]
        topology.set_connectivity(cpp.graph.AdjacencyList_int32(itself), 0, 0)
        topology.set_connectivity(links, topology.dim, 0)
    shape = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    nodes, points = np.ascontiguousarray(nodes, dtype=np.int32), np.ascontiguousarray(points)
    geometry = cpp.mesh.Geometry_float64(node_map, nodes, shape, points, inputs)
    return dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))


def renumbered(space: Any, cell_dofs: np.ndarray, size: int) -> Any:
    """A serial, unblocked function space with other numbers for the dofs of each cell."""
    cpp, mesh = dolfinx.cpp, space.mesh
    indices = dolfinx.common.IndexMap(mesh.comm, int(size))
    links = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cell_dofs, dtype=np.int32))
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, indices, 1, links, 1)
    original = space._cpp_object
    # 0.9 keeps the shape of the values in the space; later versions keep it in the element.
    shape = [original.value_shape] if hasattr(original, "value_shape") else []
    inner = cpp.fem.FunctionSpace_float64(mesh._cpp_object, original.element, dofmap, *shape)
    return dolfinx.fem.FunctionSpace(mesh, space.ufl_element(), inner)


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """For each cell, the rows of ``mesh.geometry.x`` that are its nodes."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "cmaps") else geometry.dofmap


def geometry_element(mesh: dolfinx.mesh.Mesh) -> Any:
    """The vector-valued Basix element that maps the reference cell to the cells of ``mesh``."""
    return mesh.ufl_domain().ufl_coordinate_element()


def basis_values(expression: Any, mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """A compiled ``Expression`` of a trial function, on some cells."""
    # 0.9 orients a cell's dofs by its place in the list, so the two numbers must be the same.
    return expression.eval(mesh, np.arange(cells.max() + 1, dtype=np.int32))[cells]


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    """The points of the reference cell at which ``space`` interpolates."""
    points = space.element.interpolation_points
    return points() if callable(points) else points
