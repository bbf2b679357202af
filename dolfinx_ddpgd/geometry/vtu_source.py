"""Meshes from VTK's unstructured grids, ``.vtu``.

The format has no groups. They are taken from the cell data: arrays of names, or of whole numbers.
"""

import re
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError, MissingDependencyError

from . import vtu_snapshot
from .arrays import Group, MeshArrays
from .blocks import Block, join
from .files import damaged
from .isolation import read_apart
from .tags import groups_in, numbers_where_clear, tag_arrays

# For each shape, VTK's types with the number of nodes of each; None for Lagrange cells.
_TYPES: dict[str, dict[int, int | None]] = {
    "line": {3: 2, 21: 3, 35: 4, 68: None},
    "triangle": {5: 3, 22: 6, 69: None},
    "quadrilateral": {8: 4, 9: 4, 23: 8, 28: 9, 70: None},
    "tetrahedron": {10: 4, 24: 10, 71: None},
    "pyramid": {14: 5, 27: 13},
    "prism": {13: 6, 26: 15, 32: 18, 73: None},
    "hexahedron": {11: 8, 12: 8, 25: 20, 29: 27, 72: None},
}
_POINTS = (0, 1, 2)
_PIXELS_AND_VOXELS = (8, 11)
# An array with more values than this numbers the cells, and does not group them.
_MOST_GROUPS = 1000


def read_vtu(content: bytes) -> MeshArrays:
    """The mesh and the groups in the bytes of a ``.vtu`` file."""
    kind = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", content)
    if kind and kind[1] != b"UnstructuredGrid":
        raise InputError(
            f"It holds VTK's {kind[1].decode()}. Save it as one unstructured grid, .vtu; in "
            "ParaView, apply Merge Blocks first."
        )
    if b"</VTKFile>" not in content[-4096:]:
        raise InputError("It is truncated. Save or copy it again.")
    grid = read_apart(vtu_snapshot, content, ".vtu")
    if "missing" in grid:
        raise MissingDependencyError(
            f"Reading a .vtu file needs VTK, which did not load ({grid['missing']}). "
            "Run pip install 'dolfinx_ddpgd[view]'."
        )
    if "error" in grid:
        raise damaged(grid["error"])

    # VTK's own arrays mark ghosts and original indices.
    data = {k: v for k, v in grid["cell_data"].items() if v.ndim == 1 and not k.startswith("vtk")}
    data = {name: values for name, values in data.items() if len(np.unique(values)) <= _MOST_GROUPS}
    integers = {name: values for name, values in data.items() if values.dtype.kind in "iu"}
    tags = tag_arrays(integers or {k: v for k, v in data.items() if v.dtype.kind == "f"})
    blocks = [_block(each, tags) for each in grid["blocks"] if each["type"] not in _POINTS]
    names = [values for values in data.values() if values.dtype.kind == "U"]
    for block in numbers_where_clear(blocks):
        block.groups[:] = [_named(each, block.dim, grid["field_data"]) for each in block.groups]
        for own in (values[block.numbers] for values in names):
            block.groups.extend(
                Group(None, str(name), np.flatnonzero(own == name))
                for name in np.unique(own[own != ""])
            )
    return join(grid["points"], blocks)


def _block(elements: dict[str, Any], tags: dict[str, np.ndarray]) -> Block:
    kind, nodes = elements["type"], elements["nodes"]
    shape = next((shape for shape, types in _TYPES.items() if kind in types), None)
    if shape is None:
        raise InputError(
            f"It has cells of VTK's type {kind}, such as polygons, polyhedra or Bézier cells. Mesh "
            "it with ordinary cells; in ParaView, apply Tetrahedralize."
        )
    if kind == 14 and nodes.shape[1] in (13, 14):
        raise InputError(
            "Its curved pyramids are marked as straight ones, as gmsh writes them for VTK. Save "
            "the mesh as .msh."
        )
    if _TYPES[shape][kind] not in (None, nodes.shape[1]):
        raise damaged(f"a {shape} has {nodes.shape[1]} nodes")
    if kind in _PIXELS_AND_VOXELS:
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
    return Block(shape, nodes, groups_in(tags, elements["rows"]), numbers=elements["rows"])


def _named(group: Group, dim: int, field_data: dict[str, np.ndarray]) -> Group:
    """A group with the name that the field data has for its number and dimension, as in meshio."""
    for name, value in field_data.items():
        if value.ravel().tolist() == [group.number, dim]:
            return group._replace(name=name)
    return group
