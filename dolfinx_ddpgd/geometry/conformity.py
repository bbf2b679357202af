"""Refusing cells and tagged faces that share their vertices but do not meet face to face."""

from itertools import combinations

import basix
import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import MeshArrays, lagrange_element, place
from .shapes import SHAPES
from .topology import label_sets


def check_faces(points: np.ndarray, cells: dict[str, np.ndarray], tagged: list[np.ndarray]) -> None:
    """Raise an `InputError` where a triangle lies on a quadrilateral face.

    Such cells would not be joined, and such a tag would be lost.

    Args:
        points: The coordinates of the nodes.
        cells: For each shape of solid, the nodes of its cells.
        tagged: Blocks of the vertices of faces that are in groups.
    """
    faces = [(nodes, face) for shape, nodes in cells.items() for face in SHAPES[shape].faces]
    faces += [(vertices, tuple(range(vertices.shape[1]))) for vertices in tagged]
    if len({len(face) for _, face in faces}) == 1:
        return
    triangles, squares = (
        np.vstack([nodes[:, face] for nodes, face in faces if len(face) == size]) for size in (3, 4)
    )
    triangles = triangles[np.isin(triangles, squares).all(axis=1)]
    squares = squares[np.isin(squares, triangles).sum(axis=1) >= 3]
    thirds = squares[:, list(combinations(range(4), 3))].reshape(-1, 3)
    labels = label_sets(np.vstack([triangles, thirds]))
    bad = triangles[np.isin(labels[: len(triangles)], labels[len(triangles) :])]
    if len(bad):
        raise InputError(
            "Triangles lie on quadrilateral faces, so the cells or their tags do not fit together, "
            f"first at {place(points[bad[0]].mean(axis=0))}. Mesh with pyramids between the "
            "tetrahedra and the hexahedra or prisms, and tag whole faces."
        )


def check_pyramids(points: np.ndarray, cells: dict[str, np.ndarray]) -> None:
    """Raise an `InputError` if there are holes where pyramids should be.

    gmsh leaves those of 14 nodes out of a MED file, and says nothing.
    """
    if "pyramid" in cells or "tetrahedron" not in cells:
        return
    outer = []
    for size in (3, 4):
        faces = np.vstack(
            [nodes[:, f] for s, nodes in cells.items() for f in SHAPES[s].faces if len(f) == size]
        )
        labels = label_sets(faces)
        outer.append(faces[np.bincount(labels)[labels] == 1])
    triangles, squares = outer
    ends = [np.c_[each.ravel(), np.roll(each, 1, axis=1).ravel()] for each in (squares, triangles)]
    edges = label_sets(np.vstack(ends))
    tip_over = np.full(len(edges), -1)
    tip_over[edges[squares.size :]] = np.roll(triangles, 2, axis=1).ravel()
    # In a hole, the triangles on at least three edges of a quadrilateral have one tip.
    tips = np.sort(tip_over[edges[: squares.size]].reshape(-1, 4), axis=1)
    bad = squares[((tips[:, :2] == tips[:, 2:]) & (tips[:, :2] >= 0)).any(axis=1)]
    if len(bad):
        raise InputError(
            "The mesh has holes where pyramids should be, first at "
            f"{place(points[bad[0]].mean(axis=0))}. In gmsh, set Mesh.SecondOrderIncomplete = 1, "
            "or save the mesh as .msh."
        )


def check_middles(points: np.ndarray, cells: dict[str, np.ndarray]) -> None:
    """Raise an `InputError` unless cells of order 2 agree on the middle of each edge and face."""
    for size in (2, 4):
        slots = [
            (nodes[:, span], nodes[:, column])
            for shape, nodes in cells.items()
            for column, span in enumerate(SHAPES[shape].spans)
            if len(span) == size
        ]
        labels = label_sets(np.vstack([corners for corners, _ in slots]))
        middles = np.concatenate([middle for _, middle in slots])
        agreed = middles[np.unique(labels, return_index=True)[1]][labels]
        bad = middles[(points[middles] != points[agreed]).any(axis=1)]
        if len(bad):
            raise InputError(
                "Neighbouring cells have different nodes in the middle of an edge or a face, first "
                f"at {place(points[bad[0]])}. The file's order of nodes may be wrong: save the "
                "mesh in another format, or with cells of order 1."
            )


def check_attached(arrays: MeshArrays) -> MeshArrays:
    """The mesh, unless only part of some boundary lies on its cells.

    That is how lost cells and mistyped nodes show, in a format that cannot tell them.
    """
    if not arrays.boundaries:
        return arrays
    tagged = np.vstack([group.members for group in arrays.boundaries])
    element = lagrange_element(arrays.cell_type, arrays.cells.shape[1])
    local = np.array(basix.topology(element.cell_type)[-2])
    facets = arrays.cells[:, local].reshape(-1, local.shape[1])
    facets = facets[np.isin(facets, tagged).all(axis=1)]
    labels = label_sets(np.vstack([tagged, facets]))
    attached = np.isin(labels[: len(tagged)], labels[len(tagged) :])
    ends = np.cumsum([len(group.members) for group in arrays.boundaries])
    for group, own in zip(arrays.boundaries, np.split(attached, ends[:-1]), strict=True):
        if own.any() and not own.all():
            where = place(arrays.points[group.members[own.argmin()]].mean(axis=0))
            raise InputError(
                f"Part of its boundary {group.name or group.number!r} lies on no cell, first at "
                f"{where}. Cells are missing or it is damaged: save the whole mesh again."
            )
    return arrays
