"""Carry the displacements of walls into the interior, by a Laplacian that stiffens where strained.

Each term dₖ minimises Σ w_c ∫_c |∇d|² over the cells c. With one stiffness w for all terms and all
parameter values, the mesh stays an affine sum. A uniform w crushes the cells next to a wall that
moves far. So w is raised in rounds wherever any trial shape strains a cell, which spreads the
strain evenly, as a p-Laplacian with p > 4 would.
"""

from contextlib import ExitStack

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import CellMesh
from dolfinx_ddpgd.offline.solvers.mumps import Factorisation

from .strains import Strains, qualities, volume_ratios

_ROUNDS = 12


def extended(
    strains: Strains, held: Array, given: Array, base: Array, twins: Array, trials: Array
) -> Array:
    """Displacements of all nodes that agree with the given ones in the directions that are held.

    Args:
        strains: Those of the mesh.
        held: For each node, the projection on the directions that are held: (nodes, dim, dim).
        given: The terms dₖ in those directions: (terms, nodes, dim).
        base: Displacements that are added to the result.
        twins: For each node, the first that must move with it, as on a periodic face.
        trials: Rows of the weights θₖ, for the shapes that decide the stiffness.
    """
    mesh = strains.mesh
    linear = np.array([_linear_part(mesh, held, each) for each in given])
    linear[abs(linear - linear[:, twins]).max(axis=(1, 2)) > 1e-10 * abs(linear).max()] = 0
    rest, free = given - np.einsum("nij,knj->kni", held, linear), _free_directions(held, twins)
    linear += base
    if free.shape[1] == 0 or abs(rest).max() <= 1e-12 * abs(given).max():
        return linear + rest
    blocks, stiffness, best = (
        _cell_laplacians(mesh),
        np.ones(len(mesh.nodes.cells)),
        (-np.inf, rest),
    )
    with ExitStack() as stack:
        factors = Factorisation()
        stack.callback(factors.destroy)
        for _ in range(_ROUNDS):
            matrix = _assembled(mesh, stiffness[:, None, None] * blocks)
            inner = sparse.csr_array(free.T @ matrix @ free)
            # A piece of the mesh that no move reaches could slide as a whole.
            inner = sparse.csr_array(inner + sparse.diags(1e-13 * inner.diagonal()))
            inner.sort_indices()
            factors.factorise(inner, symmetric=True)
            steps = free @ factors.solve(-(free.T @ (matrix @ rest.reshape(len(rest), -1).T)))
            terms = linear + rest + steps.T.reshape(rest.shape)
            quality, strain = _worst(strains, terms, trials)
            best = max(best, (quality, terms), key=lambda pair: pair[0])
            stiffness = stiffness**0.8 * np.sqrt(strain / strain.max() + 1e-3)
    return best[1]


def _linear_part(mesh: CellMesh, held: Array, given: Array) -> Array:
    """The displacement a + B X that has the given values exactly, or zero if there is none.

    A stiffness that varies would not reproduce it, and a rigid motion must move no cell's shape.
    """
    nodes, dim = np.flatnonzero(held.any(axis=(1, 2))), mesh.dim
    places = (mesh.points - mesh.points.mean(axis=0)) / np.ptp(mesh.points, axis=0)
    places = np.c_[np.ones(len(places)), places]
    rows = np.einsum("nij,nk->nikj", held[nodes], places[nodes]).reshape(len(nodes) * dim, -1)
    wanted = given[nodes].ravel()
    fit = np.linalg.lstsq(rows, wanted, rcond=1e-10)[0]
    is_exact = abs(rows @ fit - wanted).max() <= 1e-10 * abs(wanted).max()
    return places @ fit.reshape(-1, dim) * is_exact


def _free_directions(held: Array, twins: Array) -> sparse.csr_array:
    """Orthogonal columns for the directions in which a node and its twins are free."""
    values, axes = np.linalg.eigh(held)
    count, is_first = np.arange(len(held) + 1), twins == np.arange(len(held))
    blocks = sparse.bsr_array((axes[twins], twins, count), shape=(values.size,) * 2)
    chosen = np.flatnonzero((values < 0.5) & is_first[:, None])
    free = sparse.csr_array(sparse.csc_array(blocks)[:, chosen])
    free.eliminate_zeros()
    return free


def _cell_laplacians(mesh: CellMesh) -> Array:
    """∫ ∇φᵢ·∇φⱼ over each cell."""
    nodes, cells = mesh.nodes, np.arange(len(mesh.nodes.cells))
    references, weights = mesh.quadrature(2 * (nodes.basis.degree - nodes.cell.simplex))
    total = np.zeros((len(cells), len(nodes.reference), len(nodes.reference)))
    for reference, weight in zip(references, weights.T, strict=True):
        slopes = mesh.gradients(nodes, cells, reference[None])
        total += weight[:, None, None] * (slopes @ slopes.swapaxes(1, 2))
    return total


def _assembled(mesh: CellMesh, blocks: Array) -> sparse.csr_array:
    """The matrix of the cells' blocks, acting on each component of a displacement."""
    rows, columns = np.broadcast_arrays(mesh.nodes.cells[:, :, None], mesh.nodes.cells[:, None])
    scalar = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
    return sparse.csr_array(sparse.kron(scalar, sparse.identity(mesh.dim), format="csr"))


def _worst(strains: Strains, terms: Array, trials: Array) -> tuple[float, Array]:
    """The least quality in any trial, and each cell's greatest strain. Squeezing counts more."""
    by_term = np.array([strains.gradients(each) for each in terms])
    quality, strain = 1.0, np.zeros(by_term.shape[3])
    for weights in trials:
        gradients = np.tensordot(weights, by_term, 1)
        squares = (gradients**2).sum(axis=(0, 1)) / np.clip(volume_ratios(gradients), 0.05, 1)
        strain = np.maximum(strain, squares.max(axis=1))
        quality = min(quality, qualities(gradients).min())
    return quality, np.sqrt(strain) + 1e-100
