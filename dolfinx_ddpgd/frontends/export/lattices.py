"""Evenly spaced points on reference cells: in VTK's order, and joined into simplices."""

from functools import cache
from itertools import permutations, product

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.cells import Cell

_EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
_FACES = ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1))
# Vertices, edges, faces, interior. A coordinate is at its low end, at its high end, or between.
_BOX_PARTS = {
    2: "00 10 11 01 *0 1* *1 0* **",
    3: "000 100 110 010 001 101 111 011 *00 1*0 *10 0*0 *01 1*1 *11 0*1 00* 10* 11* 01* "
    "0** 1** *0* *1* **0 **1 ***",
}


def vtk_nodes(cell: Cell, degree: int) -> Array:
    """The reference coordinates of the nodes of a VTK Lagrange cell."""
    if cell.simplex:
        return _barycentric(cell.dim + 1, degree)[:, 1:] / degree
    steps = {"0": range(1), "1": range(degree, degree + 1), "*": range(1, degree)}
    nodes = []
    for part in _BOX_PARTS[cell.dim].split():
        # Reversed twice, so that x runs fastest.
        ticks = [steps[symbol] for symbol in reversed(part)]
        nodes += [node[::-1] for node in product(*ticks)]
    return np.array(nodes) / degree


def _barycentric(vertices: int, degree: int) -> Array:
    """A simplex's lattice points in VTK's order: the outer shell, then the inside likewise."""
    if degree <= 0:
        return np.zeros((int(degree == 0), vertices), dtype=int)
    unit, steps = np.eye(vertices, dtype=int), np.arange(1, degree)[:, None]
    parts = [degree * unit]
    parts += [(degree - steps) * unit[a] + steps * unit[b] for a, b in _EDGES if b < vertices]
    if vertices == 4:
        parts += [(_barycentric(3, degree - 3) + 1) @ unit[list(face)] for face in _FACES]
    return np.vstack([*parts, _barycentric(vertices, degree - vertices) + 1])


@cache
def subdivision(dim: int, simplex: bool, steps: int) -> tuple[Array, Array]:
    """Points on a reference cell, and the small simplices between them that fill it.

    A lattice of ``steps`` cubes along each edge is cut by Kuhn's triangulation: one simplex for
    each order in which the axes can be stepped along, from a cube's corner to the opposite one.
    """
    origins = np.array(list(product(range(steps), repeat=dim)))
    paths = np.array([np.tri(dim + 1, dim, -1, int)[:, each] for each in permutations(range(dim))])
    corners = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if simplex:  # the part of the cube where x ≤ y ≤ z, sheared
        corners = np.diff(corners, axis=2, prepend=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, numbers = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / steps, numbers.reshape(-1, dim + 1)
