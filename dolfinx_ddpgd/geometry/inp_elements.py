"""Groups of the elements of an Abaqus input file, and of their faces."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import Group
from .blocks import Block
from .shapes import SHAPES, digits
from .topology import label_sets

# The corners of the faces S1, S2 and so on.
_FACES = {
    "triangle": digits("01 12 20"),
    "quadrilateral": digits("01 12 23 30"),
    "tetrahedron": digits("012 031 132 230"),
    "prism": digits("012 354 0341 1452 2530"),
    "hexahedron": digits("0123 4765 0451 1562 2673 3740"),
}
_FACET_SHAPES = {2: "line", 3: "triangle", 4: "quadrilateral"}


class Elements:
    """The blocks of a file, with their elements counted through."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks, self._dim = blocks, max(block.dim for block in blocks)
        self._starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        self.ranges = np.split(np.arange(self._starts[-1]), self._starts[1:-1])

    def tag(self, name: str, elements: np.ndarray) -> None:
        """Put some elements in a group."""
        for block, rows in self._by_block(elements):
            block.groups.append(Group(None, name, rows))

    def nodes(self, elements: np.ndarray) -> np.ndarray:
        """The nodes of some elements."""
        parts = [block.nodes[rows].ravel() for block, rows in self._by_block(elements)]
        return np.concatenate([elements[:0], *parts])

    def boundary_names(self, faces: list[Block]) -> set[str]:
        """The names, in capitals, of the groups of facets here and in further blocks."""
        blocks = [block for block in self._blocks + faces if block.dim == self._dim - 1]
        return {group.name.upper() for block in blocks for group in block.groups}

    def faces(self, name: str, elements: np.ndarray, face: str) -> Iterator[Block]:
        """A face of each of some elements as a group; with no ``face``, all their outer ones."""
        for block, rows in self._by_block(elements):
            if block.dim < self._dim:
                yield from _group(name, block.vertices[rows])
            elif face:
                faces = {f"S{k}": each for k, each in enumerate(_FACES.get(block.shape, ()), 1)}
                if face not in faces:
                    raise InputError(
                        f"Its surface {name!r} takes the face {face} of a {block.shape}, which "
                        "cannot be read. Give that boundary as a set of nodes."
                    )
                yield from _group(name, block.vertices[rows][:, faces[face]])
        for vertices, owners in [] if face else self._outer:
            yield from _group(name, vertices[np.isin(owners, elements)])

    def faces_among(self, name: str, nodes: np.ndarray) -> list[Block]:
        """The outer faces among some nodes, if the nodes are those of a piece of the boundary."""
        faces = [vertices[np.isin(vertices, nodes).all(axis=1)] for vertices, _ in self._outer]
        covered = np.unique(np.concatenate([each.ravel() for each in faces]))
        corners = np.intersect1d(nodes, self._vertices)
        if len(covered) < len(corners) or len(corners) == len(self._vertices):
            return []
        return [block for each in faces for block in _group(name, each)]

    def _by_block(self, elements: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        elements = np.sort(elements)
        parts = np.split(elements, np.searchsorted(elements, self._starts[1:-1]))
        for block, start, part in zip(self._blocks, self._starts, parts, strict=False):
            if len(part):
                yield block, part - start

    @cached_property
    def _vertices(self) -> np.ndarray:
        cells = [block.vertices.ravel() for block in self._blocks if block.dim == self._dim]
        return np.unique(np.concatenate(cells))

    @cached_property
    def _outer(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each shape of facet, the vertices of those with one cell, and that cell."""
        by_size = defaultdict(list)
        for block, indices in zip(self._blocks, self.ranges, strict=True):
            for facet in SHAPES[block.shape].facets if block.dim == self._dim else ():
                by_size[len(facet)].append(np.c_[block.vertices[:, facet], indices])
        outer = []
        for rows in map(np.vstack, by_size.values()):
            labels = label_sets(rows[:, :-1])
            single = rows[np.bincount(labels)[labels] == 1]
            outer.append((single[:, :-1], single[:, -1]))
        return outer


def _group(name: str, vertices: np.ndarray) -> Iterator[Block]:
    """Some facets as a block in which all are in one group."""
    if len(vertices):
        everything = Group(None, name, np.arange(len(vertices)))
        yield Block(_FACET_SHAPES[vertices.shape[1]], vertices, [everything])
