"""Keep the faces of `Periodic` conditions matched while the mesh moves.

Across a seam with the shift s, a displacement must jump by one vector Δs. So it is d = E x + e,
where E s = Δs for every seam, and e is the same at a node and its twins. They slide together.
"""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import CellMesh
from dolfinx_ddpgd.discretisation.regions.body import Seam

from .guides import range_of


def stretches(mesh: CellMesh, seams: list[Seam], held: Array, given: Array) -> Array:
    """The part E x of each term: (terms, nodes, dim).

    Args:
        mesh: The whole mesh as read.
        seams: Those of all bodies.
        held: For each node, the projection on the directions in which it is held.
        given: The terms in those directions. Each Δs is fitted to where both twins are held.
    """
    if not seams:
        return np.zeros(given.shape)
    changes = []
    for first, second in (each.nodes.T for each in seams):
        both = np.eye(mesh.dim) - range_of(2 * np.eye(mesh.dim) - held[first] - held[second])
        jumps = np.einsum("nij,knj->ki", both, given[:, second] - given[:, first])
        changes.append(jumps @ np.linalg.pinv(both.sum(axis=0), 1e-9))
    places = (mesh.points - mesh.points.mean(axis=0)) @ np.linalg.pinv(
        [each.shift(mesh) for each in seams], 1e-6
    )
    return np.einsum("ns,ski->kni", places, changes)


def pooled(held: Array, given: Array, roots: Array) -> tuple[Array, Array]:
    """Hold each node as any of its twins is held; ``roots`` has the first twin of each node."""
    totals, sums = np.zeros(held.shape), np.zeros(given.shape)
    np.add.at(totals, roots, held)
    np.add.at(sums.swapaxes(0, 1), roots, np.einsum("nij,knj->nki", held, given))
    joined = np.flatnonzero(np.bincount(roots)[roots] > 1)
    held, given, own = held.copy(), np.einsum("nij,knj->kni", held, given), roots[joined]
    held[joined] = range_of(totals[own])
    given[:, joined] = np.einsum("nij,knj->kni", np.linalg.pinv(totals[own], 1e-9), sums[:, own])
    return held, given
