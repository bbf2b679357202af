"""Periodic cells around a cylinder or a sphere, in curved quadrilaterals or hexahedra."""

from itertools import product

import basix
import numpy as np
from cases import at

import dolfinx_ddpgd as dd

FACES = [("left", "right"), ("bottom", "top"), ("back", "front")]


def cell_around_ball(dim, radius, across=6, rings=4, boundaries=None):
    """The cube [−½, ½]ᵈ less a ball, as a block of cells for each of its faces."""
    kind = ["quadrilateral", "hexahedron"][dim - 2]
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[kind], 2, basix.LagrangeVariant.equispaced
    )
    corners = np.array(list(product(range(rings), *[range(across)] * (dim - 1))))
    places = (corners[:, None] + element.points) / [rings, *[across] * (dim - 1)]
    blocks = []
    for axis, sign in product(range(dim), (-1, 1)):
        outer = np.insert(places[..., 1:] - 0.5, axis, sign / 2, axis=2)
        inner = radius * outer / np.linalg.norm(outer, axis=2, keepdims=True)
        blocks.append(inner + places[..., :1] * (outer - inner))
    nodes = np.reshape(blocks, (-1, dim))
    _, first, cells = np.unique(nodes.round(9) + 0.0, True, True, axis=0)
    names = {"ball": lambda x: np.linalg.norm(x, axis=0) < radius + 1e-9} | (boundaries or {})
    for axis, (low, high) in enumerate(FACES[:dim]):
        names |= {low: at(axis, -0.5), high: at(axis, 0.5)}
    cells = cells.reshape(-1, len(element.points))
    return dd.Geometry.from_arrays(nodes[first], cells, kind, boundaries=names)


def all_periodic(dim, drop=0):
    """Conditions that join all faces of a box, with a pressure drop along x."""
    return {low: dd.Periodic(high, drop if low == "left" else 0) for low, high in FACES[:dim]}
