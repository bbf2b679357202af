"""Passing a DOLFINx mesh and its tags between ranks."""

from dataclasses import dataclass
from typing import TypeAlias

import basix.ufl
import dolfinx
import numpy as np

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks

from .arrays import CELL_TYPES, Group, MeshArrays
from .compat import bare_mesh, geometry_dofmap, geometry_element
from .partition import split_by_label
from .topology import Topology

Tags: TypeAlias = dolfinx.mesh.MeshTags


@dataclass(frozen=True, eq=False)
class SentMesh:
    """A serial DOLFINx mesh, less the vertices of its cells, as arrays that can be sent.

    Attributes:
        element: The cell, degree and Lagrange variant of its geometry.
        origins: The index in the input of each cell, and of each node.
    """

    points: np.ndarray
    nodes: np.ndarray
    element: tuple[str, int, str]
    origins: tuple[np.ndarray, np.ndarray]

    @staticmethod
    def of(mesh: dolfinx.mesh.Mesh) -> "SentMesh":
        """The arrays of a mesh."""
        element = geometry_element(mesh).basix_element
        return SentMesh(
            mesh.geometry.x[:, : mesh.geometry.dim],
            geometry_dofmap(mesh),
            (mesh.topology.cell_name(), element.degree, element.lagrange_variant.name),
            (np.array(mesh.topology.original_cell_index), mesh.geometry.input_global_indices),
        )

    def mesh(self, vertices: np.ndarray) -> dolfinx.mesh.Mesh:
        """The same mesh in the same numbering, given the vertices of each cell."""
        cell, degree, variant = self.element
        element = basix.ufl.element(
            "P", cell, degree, basix.LagrangeVariant[variant], shape=self.points.shape[1:]
        )
        return bare_mesh(self.points, self.nodes, vertices, element, self.origins)


def check_source(mesh: dolfinx.mesh.Mesh, cell_tags: Tags | None, facet_tags: Tags | None) -> None:
    """Refuse what is not a usable DOLFINx mesh with tags of the right dimensions."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(
            f"Geometry takes a DOLFINx mesh, not a {type(mesh).__name__}. "
            "For a file or a gmsh model, use read_mesh."
        )
    if mesh.topology.cell_name() not in CELL_TYPES:
        raise InputError(
            f"The mesh has {mesh.topology.cell_name()} cells. Use a 2D or 3D mesh of one of: "
            f"{', '.join(CELL_TYPES)}."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    dim = mesh.topology.dim
    for name, tags, wanted in ("cell_tags", cell_tags, dim), ("facet_tags", facet_tags, dim - 1):
        if tags is not None and getattr(tags, "dim", None) != wanted:
            raise InputError(
                f"{name} must be MeshTags of dimension {wanted}. "
                "The order is Geometry(mesh, cell_tags, facet_tags)."
            )


def tagged(tags: Tags | None) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the tagged cells or facets on this rank, and the tag of each."""
    if tags is None:
        return np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32)
    return tags.indices, tags.values


def group_by_number(members: np.ndarray, numbers: np.ndarray) -> list[Group]:
    """One unnamed group for each distinct number."""
    if np.any(numbers != np.round(numbers)):
        raise InputError("The mesh tags have fractional values. Tag with whole numbers.")
    parts = split_by_label(numbers) if len(numbers) else []
    return [Group(int(numbers[part[0]]), "", members[part]) for part in parts]


def owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    """How many cells this rank owns; they come before its ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def stack(mesh: dolfinx.mesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """Concatenate the ``rows`` of all the ranks of ``mesh``, in rank order. Collective."""
    return np.concatenate(Ranks(mesh.comm).gather_large(rows))


def gather(
    mesh: dolfinx.mesh.Mesh, cell_tags: Tags | None, facet_tags: Tags | None
) -> tuple[MeshArrays, np.ndarray]:
    """The whole mesh on every rank, and the global index in ``mesh`` of each of its cells.

    Cells and points go back into the order in which the mesh was first given to DOLFINx, so
    the result does not depend on the number of ranks. Collective.
    """
    topology = Topology(mesh)
    owned = owned_cells(mesh)
    node_ids = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    ids, first = np.unique(stack(mesh, node_ids), return_index=True)
    points = stack(mesh, mesh.geometry.x[:, : mesh.geometry.dim])[first]
    nodes = np.searchsorted(ids, node_ids)
    cells = stack(mesh, nodes[geometry_dofmap(mesh)[:owned]])
    order = _first_order(mesh, cells)

    members, numbers = tagged(cell_tags)
    members = mesh.topology.index_map(mesh.topology.dim).local_to_global(members)
    regions = group_by_number(np.argsort(order)[stack(mesh, members)], stack(mesh, numbers))
    members, numbers = tagged(facet_tags)
    members = nodes[topology.vertex_nodes[topology.facet_vertices[members]]]
    boundaries = group_by_number(stack(mesh, members), stack(mesh, numbers))
    return MeshArrays(points, cells[order], mesh.topology.cell_name(), regions, boundaries), order


def _first_order(mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """The permutation that puts gathered cells into an order that no partition changes."""
    try:
        original = np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except (RuntimeError, IndexError):
        original = np.zeros(0, dtype=np.int64)
    original = stack(mesh, original[: owned_cells(mesh)])
    # A submesh does not remember the order of its cells.
    return np.argsort(original) if len(original) == len(cells) else np.lexsort(cells.T)
