"""Refusing mixed cells that share their vertices but do not meet face to face."""

from itertools import combinations

import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import place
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
