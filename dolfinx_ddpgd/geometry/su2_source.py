"""Meshes from SU2's text files.

meshio reads the numbers. It drops the markers' names and the order of the cells, and does not
notice missing lines, so these are taken from the file's sections here.
"""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import Group, MeshArrays
from .blocks import Block, join
from .conformity import check_attached
from .files import damaged, decoded
from .meshio_reading import load_meshio, reporting_damage, shape_of
from .shapes import SHAPES

_SHAPES = {
    3: "line",
    5: "triangle",
    9: "quadrilateral",
    10: "tetrahedron",
    12: "hexahedron",
    13: "prism",
    14: "pyramid",
}


class _Section(NamedTuple):
    """A line ``KEY= value``, and the lines of numbers below it."""

    key: str
    value: str
    lines: list[str]

    @property
    def number(self) -> int:
        """The number that the value starts with."""
        return int(re.split(r"\s", self.value)[0])


def read_su2(content: bytes) -> MeshArrays:
    """The mesh and its markers, from the bytes of a ``.su2`` file."""
    meshio = load_meshio(".su2")
    with reporting_damage(), tempfile.TemporaryDirectory() as folder:
        sections = _sections(decoded(content))
        dim, cells, points = (_only(sections, key) for key in ("NDIME", "NELEM", "NPOIN"))
        markers = _markers(sections)
        if len(set(_widths(points).tolist())) != 1:
            raise damaged("its points have different numbers of coordinates")
        types = _types(cells, dim.number)
        text = [f"NDIME= {dim.number}", *_text(cells), *_text(points), f"NMARK= {len(markers)}"]
        for number, (_, faces) in enumerate(markers, start=1):
            _types(faces, dim.number - 1)
            text += [f"MARKER_TAG= {number}", *_text(faces)]
        Path(folder, "mesh.su2").write_text("\n".join(text) + "\n", encoding="utf-8")
        mesh = meshio.su2.read(Path(folder, "mesh.su2"))

    codes = {shape: code for code, shape in _SHAPES.items()}
    blocks = []
    for elements, tags in zip(mesh.cells, mesh.cell_data["su2:tag"], strict=True):
        shape = shape_of(elements)
        groups = [_group(markers[k - 1][0], tags == k) for k in np.unique(tags) if k]
        rows = None if groups else np.flatnonzero(types == codes[shape])
        blocks.append(Block(shape, elements.data, groups, numbers=rows))
    return check_attached(join(mesh.points, blocks))


def _sections(text: str) -> list[_Section]:
    sections = [_Section("", "", [])]
    for line in text.replace("\x1a", "").splitlines():
        line = line.partition("%")[0].strip()
        if "=" in line:
            key, _, value = line.partition("=")
            sections.append(_Section(key.strip().upper(), value.strip(), []))
        elif line:
            sections[-1].lines.append(line)
    return sections


def _only(sections: list[_Section], key: str) -> _Section:
    found = [each for each in sections if each.key == key]
    if len(found) > 1:
        raise InputError("It has several zones. Save one zone to a file.")
    if not found:
        raise damaged(f"it has no line {key}=")
    return found[0]


def _markers(sections: list[_Section]) -> list[tuple[str, _Section]]:
    """The name and the elements of each marker that has any."""
    names = [each.value.strip("\"'") for each in sections if each.key == "MARKER_TAG"]
    elements = [each for each in sections if each.key == "MARKER_ELEMS"]
    stated = _only(sections, "NMARK").number
    if not stated == len(names) == len(elements):
        raise damaged(f"it has {min(len(names), len(elements))} markers, but NMARK= {stated}")
    return [(n, each) for n, each in zip(names, elements, strict=True) if each.number or each.lines]


def _widths(section: _Section) -> np.ndarray:
    """How many numbers each line of a section has, if there are as many lines as it says."""
    if len(section.lines) != section.number:
        raise damaged(f"{len(section.lines)} lines follow {section.key}= {section.number}")
    return np.array([len(line.split()) for line in section.lines])


def _types(section: _Section, dim: int) -> np.ndarray:
    """The type of each element in a section, which must all have dimension ``dim``."""
    widths = _widths(section)
    types = np.array([int(line.split(maxsplit=1)[0]) for line in section.lines])
    for code in np.unique(types).tolist():
        if code not in _SHAPES or SHAPES[_SHAPES[code]].dim != dim:
            raise InputError(
                f"It has elements of type {code} under {section.key}=, which are not linear "
                f"elements of dimension {dim}. Save a curved mesh as .msh, .med or .vtu."
            )
        widths[types == code] -= 1 + len(SHAPES[_SHAPES[code]].corners)
    # Every line, or none, ends with the element's index.
    if set(widths.tolist()) not in ({0}, {1}):
        raise damaged(f"an element under {section.key}= has too few or too many nodes")
    return types


def _text(section: _Section) -> list[str]:
    return [f"{section.key}= {section.number}", *section.lines]


def _group(name: str, is_member: np.ndarray) -> Group:
    rows = np.flatnonzero(is_member)
    return Group(int(name), "", rows) if name.isdecimal() else Group(None, name, rows)
