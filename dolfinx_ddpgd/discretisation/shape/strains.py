"""How a motion deforms the cells: its gradient F = ∂x/∂X at points of each."""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import CellMesh


class Strains:
    """Measures displacements of a mesh's nodes at points of all its cells."""

    def __init__(self, mesh: CellMesh) -> None:
        self.mesh, nodes = mesh, mesh.nodes
        references = nodes.cell.centre
        if not nodes.cell.simplex or nodes.basis.degree > 1:
            # Just inside, since a corner of 180° is allowed but has no inverse.
            rim = nodes.reference + 0.01 * (nodes.cell.centre - nodes.reference)
            references = np.vstack([rim, nodes.cell.centre])
        self._slopes = nodes.basis.gradients(references)
        self._inverses = np.linalg.inv(self._derivatives(mesh.points))

    def gradients(self, displacements: Array) -> Array:
        """The gradient ∇d = F − I of displacements at the nodes: (dim, dim, cells, points)."""
        gradients = self._derivatives(displacements) @ self._inverses
        return np.ascontiguousarray(np.moveaxis(gradients, (2, 3), (0, 1)))

    def _derivatives(self, values: Array) -> Array:
        corners = values[self.mesh.nodes.cells]
        return np.einsum("cni,qnj->cqij", corners - corners[:, :1], self._slopes, optimize=True)


def volume_ratios(gradients: Array) -> Array:
    """det F, given ∇d along the first two axes."""
    f = _deformations(gradients)
    if len(f) == 2:
        return f[0, 0] * f[1, 1] - f[0, 1] * f[1, 0]
    return (f[0] * np.cross(f[1], f[2], axis=0)).sum(axis=0)


def qualities(gradients: Array) -> Array:
    """For each cell, the least det F over the power of |F| that makes it free of scale.

    That is 1 for a cell that is only turned and scaled, near 0 for one that is squeezed flat, and
    negative for one that folds.
    """
    dim = len(gradients)
    sizes = (_deformations(gradients) ** 2).sum(axis=(0, 1)) / dim
    return (volume_ratios(gradients) / np.maximum(sizes, 1e-100) ** (dim / 2)).min(axis=1)


def _deformations(gradients: Array) -> Array:
    return gradients + np.eye(len(gradients))[..., None, None]
