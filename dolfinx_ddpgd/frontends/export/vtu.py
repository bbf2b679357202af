"""A solution as one grid of VTK Lagrange cells, in memory or in a file."""

import os
from base64 import b64encode
from dataclasses import dataclass
from typing import Any, BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import check_suffix, missing
from dolfinx_ddpgd.core.mesh.nodal import Nodes
from dolfinx_ddpgd.core.storage.atomic import replacing
from dolfinx_ddpgd.model.patches import Patch
from dolfinx_ddpgd.model.solution import Solution, check_solution

from .lattices import vtk_nodes
from .tiling import Tiling, padded
from .wall_values import WALL_SHEAR, shear_on_sides
from .welding import has_seams, weld

_VTK_TYPES = {"triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
_XML_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}


@dataclass
class _Grid:
    """An unstructured grid as VTK stores it, with one size, type and subdomain for each cell."""

    points: Array
    connectivity: Array
    sizes: Array
    types: Array
    subdomains: Array
    fields: dict[str, Array]


def to_pyvista(solution: Solution) -> Any:
    """The solution as a ``pyvista.UnstructuredGrid`` of Lagrange cells of the elements' degree.

    The point data are the fields, with three components for a vector. The cell data
    ``"subdomain"`` numbers the subdomains. Cells share their nodes where all fields are continuous.
    With a `WallShear` among the outputs, ``"wall_shear"`` is the shear stress that the fluid exerts
    on the walls of all such outputs, and zero at all other points.

    A species is on the same cells as the flow. A field is NaN in the cells that lack it.

    Raises:
        InputError: If the model has no mesh.
    """
    try:
        import pyvista
    except ModuleNotFoundError as error:
        raise missing("to_pyvista", error) from error
    grid = _grid(solution)
    cells = np.insert(grid.connectivity, np.cumsum(grid.sizes) - grid.sizes, grid.sizes)
    result = pyvista.UnstructuredGrid(cells, grid.types, grid.points)
    result.point_data.update(grid.fields)
    result.cell_data["subdomain"] = grid.subdomains
    return result


def write_vtu(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the grid of `to_pyvista` for ParaView, atomically. This needs no VTK.

    Args:
        solution: From a model or a problem with a mesh.
        path: The file.

    Raises:
        InputError: If the model has no mesh, or the file's name is that of another format.
    """
    check_suffix(path, ".vtu", "fields")
    grid = _grid(solution)
    offsets = np.cumsum(grid.sizes)
    sections = {
        "Points": {"points": grid.points},
        "Cells": {"connectivity": grid.connectivity, "offsets": offsets, "types": grid.types},
        "PointData": grid.fields,
        "CellData": {"subdomain": grid.subdomains},
    }
    # VTK renumbers the hexahedra of files older than 2.2, and meshio reads none newer than 1.0.
    version = "2.2" if _VTK_TYPES["hexahedron"] in grid.types else "1.0"
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(
            f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="{version}" '
            'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(offsets)}">\n'.encode()
        )
        for section, arrays in sections.items():
            file.write(f"<{section}>\n".encode())
            for name, array in arrays.items():
                _write_array(file, name, array)
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: BinaryIO, name: str, array: Array) -> None:
    kind = f"{_XML_TYPES[array.dtype.kind]}{8 * array.itemsize}"
    width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
    label = quoteattr(name, {">": "&gt;"})
    file.write(f'<DataArray type="{kind}" Name={label}{width} format="binary">\n'.encode())
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    file.write(b64encode(len(data).to_bytes(8, "little") + data))
    file.write(b"\n</DataArray>\n")


def _grid(solution: Solution) -> _Grid:
    check_solution(solution)
    tiling, parts = Tiling(solution), []
    values = {name: padded(solution, name) for name in solution._names}
    for number, tile in enumerate(tiling.tiles(solution)):
        fields = {name: (tiling.nodes(number, name), each) for name, each in values.items()}
        parts.append(_tile_grid(solution, tiling.sources[number], tile, fields))
    starts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
    return _Grid(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.connectivity + at for part, at in zip(parts, starts, strict=True)]),
        np.concatenate([part.sizes for part in parts]),
        np.concatenate([part.types for part in parts]),
        np.concatenate([part.subdomains for part in parts]),
        {name: np.concatenate([part.fields[name] for part in parts]) for name in parts[0].fields},
    )


def _unwelded_at_seams(cells: Array, spaces: list[Nodes], references: Array) -> tuple[Array, Array]:
    """Split welded points where a field can jump, as across a baffle. Returns as `weld` does.

    Points stay apart if their values come from different nodes of any of the ``spaces``.
    """
    marks = [cells]
    for nodes in spaces:
        supports = abs(nodes.basis.values(references)) > 1e-9
        marks.append(np.where(supports, nodes.cells[:, None], -1).max(axis=2))
    keys = np.reshape(marks, (len(marks), -1))
    _, kept, places = np.unique(keys, return_index=True, return_inverse=True, axis=1)
    return kept, places.reshape(cells.shape)


def _tile_grid(
    solution: Solution, index: int, tile: Patch, given: dict[str, tuple[Nodes, Array]]
) -> _Grid:
    """One tile's grid, in cells of the highest degree among its mesh and the fields.

    ``index`` is that of its patch, and ``given`` has each field's space on it and nodal values.
    """
    placed = tile.placed
    mesh, spaces = placed.mesh, [nodes for nodes, _ in given.values()]
    cell = mesh.nodes.cell
    references = vtk_nodes(cell, max(each.basis.degree for each in [mesh.nodes, *spaces]))
    points = mesh.nodes.sample(mesh.points, references)
    if all(each.count < each.cells.size for each in placed.nodes.values()):
        kept, cells = weld(points)
        # The field of another patch may end within this one.
        if any(name not in tile.spaces or has_seams(tile, name) for name in given):
            kept, cells = _unwelded_at_seams(cells, spaces, references)
    else:
        kept = np.arange(points[..., 0].size)
        cells = kept.reshape(points.shape[:2]).copy()

    fields = {
        name: nodes.sample(values.reshape(len(values), -1), references)
        for name, (nodes, values) in given.items()
    }
    if solution._stresses:
        fields[WALL_SHEAR] = _wall_shear(solution, index, references, cells)

    # DOLFINx allows cells of either orientation; VTK would give some a negative volume.
    spans = mesh.points[mesh.nodes.cells].swapaxes(1, 2) @ mesh.nodes.basis.gradients(cell.centre)
    mirrored = np.linalg.det(spans) < 0
    swapped = references[:, [1, 0, 2][: cell.dim]]
    reflection = (swapped[:, None] == references).all(axis=2).argmax(axis=1)
    cells[mirrored] = cells[mirrored][:, reflection]

    def nodal(values: Array) -> Array:
        rows = values.reshape(-1, values.shape[2])[kept]
        if rows.shape[1] == cell.dim:
            return np.pad(rows, ((0, 0), (0, 3 - cell.dim)))
        return rows[:, 0] if rows.shape[1] == 1 else rows

    return _Grid(
        nodal(points),
        cells.ravel(),
        np.full(len(cells), len(references)),
        np.full(len(cells), _VTK_TYPES[mesh.nodes.cell_type], dtype=np.uint8),
        placed.labels.astype(np.int32),
        {name: nodal(values) for name, values in fields.items()},
    )


def _wall_shear(solution: Solution, index: int, references: Array, cells: Array) -> Array:
    """The shear stress at the points of each cell: the mean of the wall's faces there, or 0."""
    points = Nodes(solution._placed[index].mesh.nodes.cell_type, references, cells)
    sides, values = shear_on_sides(solution, index, references[points.on_facets])
    numbers, sums = points.on_sides(sides), np.zeros((points.count, values.shape[2]))
    np.add.at(sums, numbers, values)
    return (sums / np.bincount(numbers.ravel(), minlength=len(sums)).clip(1)[:, None])[cells]
