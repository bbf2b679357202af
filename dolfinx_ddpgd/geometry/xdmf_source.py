"""Meshes from XDMF files, as DOLFINx and meshio write them.

Neither reads the other's tags: DOLFINx writes a grid for each set of tags, meshio one mixed grid.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import MeshArrays
from .blocks import Block, join
from .shapes import SHAPES
from .tags import groups_in, numbers_where_clear, tag_arrays

_SHAPES = {
    "polyvertex": "point",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "wedge": "prism",
    "hex": "hexahedron",
} | {shape: shape for shape in SHAPES}

# In a mixed topology, each element starts with a code for its shape and number of nodes.
_CODES = {
    1: ("point", 1),
    2: ("line", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read_xdmf(paths: list[Path]) -> MeshArrays:
    """The mesh and the tags in one XDMF file, or in several that share their points."""
    point_sets: list[np.ndarray] = []
    blocks: list[Block] = []
    try:
        for path in paths:
            for grid in ElementTree.parse(path).iter("Grid"):
                point_sets += [_points(each, path.parent) for each in grid.findall("Geometry")]
                blocks += _blocks(grid, path.parent)
    except InputError:
        raise
    except (ElementTree.ParseError, OSError, LookupError, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"It or its data is truncated or damaged ({cause}). Write or copy it again."
        ) from error
    if not point_sets:
        raise InputError("It has no points. Write the mesh into it, not only tags or fields.")
    points = max(point_sets, key=lambda each: each.shape[1])
    if not all(np.array_equal(each, points[:, : each.shape[1]]) for each in point_sets):
        raise InputError("Its grids have different points. Write one mesh, with its tags.")
    return join(points, numbers_where_clear(blocks))


def _points(geometry: ElementTree.Element, folder: Path) -> np.ndarray:
    width = {"XY": 2, "XYZ": 3}[geometry.get("GeometryType", geometry.get("Type", "XYZ"))]
    return _data(geometry, folder).reshape(-1, width)


def _data(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        return np.array(text.split(), dtype=np.float64).reshape(shape)
    if storage != "HDF":
        raise InputError(f"Its data is stored as {storage}. Write it as HDF5 or XML.")
    name, _, dataset = text.rpartition(":")
    if not (folder / name).is_file():
        raise InputError(f"Its data file {name!r} is missing. Keep the two files side by side.")
    with _opened(folder / name) as file:
        return file[dataset][()]


def _opened(path: Path) -> h5py.File:
    """An HDF5 file to read. One that is being written is refused: it may lack some of its tags."""
    try:
        return h5py.File(path, "r")
    except PermissionError as error:
        raise InputError(
            f"You may not read its data file {path.name!r}. Change the file's permissions."
        ) from error
    except OSError as error:
        if isinstance(error, BlockingIOError):
            raise InputError(
                f"Its data file {path.name!r} is locked: this or another program has it open for "
                "writing. Close it there, or wait until that program ends."
            ) from error
        if "already open for write" in str(error):
            raise InputError(
                f"Its data file {path.name!r} is marked as open for writing. Close it in the "
                "program that writes it; if that program was killed, write it again."
            ) from error
        if "unable to lock file" not in str(error):
            raise
    return h5py.File(path, "r", locking=False)  # this disk has no locks


def _blocks(grid: ElementTree.Element, folder: Path) -> Iterator[Block]:
    """The elements of a grid. Each group bears the name of the attribute that it is from."""
    topology = grid.find("Topology")
    if topology is None:
        return
    tags = {
        each.get("Name", "tags"): _data(each, folder).ravel()
        for each in grid.findall("Attribute")
        if each.get("Center") == "Cell" and each.get("AttributeType", "Scalar") == "Scalar"
    }
    tags = tag_arrays(tags)
    start = 0
    for shape, nodes in _runs(topology, _data(topology, folder).astype(np.int64)):
        yield Block(shape, nodes, groups_in(tags, start + np.arange(len(nodes))))
        start += len(nodes)


def _runs(topology: ElementTree.Element, data: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The shape and the nodes of each run of like elements."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower().split("_")[0]
    if kind != "mixed":
        if kind not in _SHAPES:
            raise InputError(f"Its topology is {kind!r}. Write it as an unstructured mesh.")
        shape = _SHAPES[kind]
        width = data.shape[1] if data.ndim == 2 else len(SHAPES[shape].corners)
        yield shape, data.reshape(-1, int(topology.get("NodesPerElement", width)))
        return
    data = data.ravel()
    while len(data):
        shape, width = _CODES[data[0]]
        # Points and straight lines also state how many nodes they have.
        stride = width + (2 if data[0] <= 2 else 1)
        count = np.argmin(np.append(data[::stride] == data[0], False))
        yield shape, data[: count * stride].reshape(count, stride)[:, -width:]
        data = data[count * stride :]
