"""The shapes of elements, and where their nodes lie.

Corners go round each face, as in gmsh, VTK, MED, Abaqus and SU2, and not as in DOLFINx. These
programs differ only by a mirror image, which does not matter here.
"""

from typing import NamedTuple

import dolfinx
import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import lagrange_element

Span = tuple[int, ...]


class Shape(NamedTuple):
    """A reference element.

    Attributes:
        corners: The position of each corner.
        edges: The corners of each edge, in the order of VTK's mid-edge nodes.
        faces: The corners round each face of a solid, anticlockwise as seen from outside.
        plural: What messages call several.
    """

    corners: np.ndarray
    edges: tuple[Span, ...]
    faces: tuple[Span, ...]
    plural: str

    @property
    def dim(self) -> int:
        """The dimension of the element."""
        return self.corners.shape[1]

    @property
    def facets(self) -> tuple[Span, ...]:
        """The faces of a solid, or the edges of a polygon."""
        return self.faces or self.edges

    @property
    def spans(self) -> list[Span]:
        """For each node of the complete element of order 2, the corners that it is the mean of.

        They are in VTK's order. An element of order 1, or an incomplete one, has the first ones.
        """
        corners = tuple(range(len(self.corners)))
        squares = [face for face in self.faces if len(face) == 4]
        centre = [corners] if self.dim > 1 and len(corners) == 2**self.dim else []
        return [*((corner,) for corner in corners), *self.edges, *squares, *centre]

    @property
    def nodes(self) -> np.ndarray:
        """The position of the node of each of the `spans`."""
        return np.array([self.corners[list(span)].mean(axis=0) for span in self.spans])

    def order(self, width: int) -> int | None:
        """The order of an element with ``width`` nodes, if that is 1 or 2."""
        if width == len(self.corners):
            return 1
        return 2 if width in (len(self.corners) + len(self.edges), len(self.spans)) else None


def digits(text: str) -> tuple[Span, ...]:
    """Tuples of one-digit numbers from words: "01 12" is ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in text.split())


def _shape(corners: str, edges: str, faces: str, plural: str) -> Shape:
    return Shape(np.array(digits(corners)) / 2, digits(edges), digits(faces), plural)


SHAPES = {
    "point": Shape(np.zeros((1, 0)), (), (), "points"),
    "line": _shape("0 2", "01", "", "lines"),
    "triangle": _shape("00 20 02", "01 12 20", "", "triangles"),
    "quadrilateral": _shape("00 20 22 02", "01 12 23 30", "", "quadrilaterals"),
    "tetrahedron": _shape("000 200 020 002", "01 12 20 03 13 23", "021 013 123 203", "tetrahedra"),
    "pyramid": _shape(
        "000 200 220 020 112", "01 12 23 30 04 14 24 34", "0321 014 124 234 304", "pyramids"
    ),
    "prism": _shape(
        "000 200 020 002 202 022", "01 12 20 34 45 53 03 14 25", "021 345 0143 1254 2035", "prisms"
    ),
    "hexahedron": _shape(
        "000 200 220 020 002 202 222 022",
        "01 12 23 30 45 56 67 74 04 15 26 37",
        "0473 1265 0154 2376 0321 4567",
        "hexahedra",
    ),
}


def vtk_positions(shape: str, width: int) -> np.ndarray:
    """Where each node of an element lies in its reference element, by VTK's convention."""
    if SHAPES[shape].order(width):
        return SHAPES[shape].nodes[:width]
    points = dolfinx_positions(shape, width)
    return points[np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), width))]


def dolfinx_positions(shape: str, width: int) -> np.ndarray:
    """Where each node of a complete Lagrange cell of DOLFINx lies in its reference element."""
    return lagrange_element(shape, width).basix_element.points


def columns_at(shape: str, positions: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Which of an element's nodes lies at each of some points of the reference element.

    Args:
        shape: One of `SHAPES`.
        positions: The nodes, corners first, in any affine image of the reference element.
        wanted: The points.
    """
    corners = SHAPES[shape].corners
    theirs = np.c_[positions, np.ones(len(positions))]
    ours = theirs @ np.linalg.lstsq(theirs[: len(corners)], corners, rcond=None)[0]
    distances = np.linalg.norm(wanted[:, None] - ours, axis=2)
    if distances.min(axis=1).max() > 1e-5:
        raise InputError(
            f"The {SHAPES[shape].plural} of {len(positions)} nodes are not complete Lagrange "
            "cells. Use cells with all their nodes; in gmsh, set Mesh.SecondOrderIncomplete = 0."
        )
    return distances.argmin(axis=1)
