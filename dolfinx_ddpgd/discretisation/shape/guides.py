"""The directions in which the nodes of walls that no move lists are held.

Such a wall must keep its shape, so a node may move only along every facet that it is on. It slides
in a flat wall and along a straight edge, and stays on a curved wall. The rim of each named piece of
wall keeps its place too: otherwise an inlet would change its width within a flat wall.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.geometry.topology import label_sets

# Facets whose normals differ by less than this angle lie in one plane.
_FLAT = 1e-6
# So do all facets of a whole wall that are within this angle, as coordinates may be rounded.
_ROUNDED = 1e-3


@dataclass(frozen=True, eq=False)
class Guides:
    """For each node of the mesh, projections on directions that are held: (nodes, dim, dim).

    Attributes:
        across: Those in which the node would leave a wall.
        held: Those, and the ones in which it would leave a rim.
    """

    across: Array
    held: Array


def guides_of(body: Body, cells: Array, walls: Sequence[Array], listed: Array) -> Guides:
    """The guides of some cells of a body's mesh.

    Args:
        body: Any body on the mesh.
        cells: The cells that move.
        walls: Sets of facets, each of which keeps its shape and its rim. They may overlap.
        listed: The facets that the user moves.
    """
    mesh, dim = body.whole_mesh, body.geometry.dim
    across, along = np.zeros((2, mesh.nodes.count, dim, dim))
    sides = body.sides(np.setdiff1d(np.concatenate(walls), listed), cells)
    if len(sides):
        normals = body.rule(sides, 2 * (mesh.nodes.basis.degree - mesh.nodes.cell.simplex)).normals
        normals = _flattened(mesh.nodes.on_sides(sides), normals)
        squares = np.einsum("fqi,fqj->fij", normals, normals)
        np.add.at(across, mesh.nodes.on_sides(sides), squares[:, None])
    for facets in walls:
        own = body.sides(np.setdiff1d(facets, listed), cells)
        own = own[np.unique(body.facets(own), return_index=True)[1]]
        nodes = _rim(body, own)
        # In 2D a rim is one node, and has no chord to move along.
        chords = mesh.points[nodes[:, 1:]] - mesh.points[nodes[:, :1]]
        chords /= np.linalg.norm(chords, axis=2, keepdims=True)
        off = max(chords.shape[1], 1) * np.eye(dim) - np.einsum("rci,rcj->rij", chords, chords)
        np.add.at(along, nodes, off[:, None])
    across = range_of(across)
    loose, strict = (range_of(across + along, angle) for angle in (_ROUNDED, _FLAT))
    return Guides(across, np.where(along.any(axis=(1, 2))[:, None, None], loose, strict))


def _flattened(nodes: Array, normals: Array) -> Array:
    """The normals at points of some sides with rows of nodes, with each flat wall's made equal."""
    means = normals.mean(axis=1)
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    touches = sparse.csr_array((np.ones(nodes.size), nodes.ravel(), starts))
    first, second = (touches @ touches.T).nonzero()
    is_level = np.linalg.norm(means[first] - means[second], axis=1) < _ROUNDED
    links = (np.ones(is_level.sum()), (first[is_level], second[is_level]))
    count, walls = connected_components(sparse.coo_array(links, (len(nodes),) * 2), directed=False)
    common, spreads = np.zeros((count, means.shape[1])), np.zeros(count)
    np.add.at(common, walls, means / np.bincount(walls)[walls, None])
    np.maximum.at(spreads, walls, np.linalg.norm(normals - common[walls, None], axis=2).max(axis=1))
    return np.where(spreads[walls, None, None] < _ROUNDED, common[walls, None], normals)


def _rim(body: Body, sides: Array) -> Array:
    """A row of nodes for each ridge, a facet's facet, that just one of some sides has."""
    nodes = body.whole_mesh.nodes
    on_facets = nodes.on_facets
    ridges = np.array(
        [
            [both for other in on_facets if 0 < len(both := np.intersect1d(own, other)) < len(own)]
            for own in on_facets
        ]
    )
    rows = nodes.cells[sides[:, :1, None], ridges[sides[:, 1]]].reshape(-1, ridges.shape[2])
    labels = label_sets(rows)
    return rows[np.bincount(labels)[labels] == 1]


def range_of(squares: Array, angle: float = _FLAT) -> Array:
    """The projection on the range of each of some positive semidefinite matrices."""
    result, used = np.zeros_like(squares), np.flatnonzero(squares.any(axis=(1, 2)))
    values, axes = np.linalg.eigh(squares[used])
    axes *= (values > angle**2 * values[:, -1:])[:, None]
    result[used] = axes @ axes.swapaxes(1, 2)
    return result
