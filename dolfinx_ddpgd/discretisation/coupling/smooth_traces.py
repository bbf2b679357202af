"""The smooth traces on a cut between two parts, which form the coarse level of a build."""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array, distinct

from .coupled import Coupled


class SmoothTraces:
    """Low polynomials in one field of a body, as values of any of some of its dofs.

    A scalar gets the constant. Each component of a vector gets that, and the functions that are
    linear along the cut: with constants alone, Stokes flow takes twice the iterations.
    """

    def __init__(self, coupled: Coupled, name: str, dofs: Array) -> None:
        space, field = coupled.space, coupled.space.fields[name]
        self._dofs = distinct(dofs)
        to_dofs = (field.sampler @ coupled.constraints.axes[:, self._dofs]).T
        self._directions = to_dofs @ np.tile(np.eye(field.components), (field.nodes.count, 1))
        self._positions = None
        if field.components > 1:
            points = np.repeat(space.mesh.positions(field.nodes), field.components, axis=0)
            shares = abs(to_dofs)
            self._positions = shares @ points / (shares.sum(axis=1)[:, None] + 1e-300)

    def on(self, dofs: Array) -> Array:
        """Columns of unit length, with a row for each of some dofs."""
        rows = np.searchsorted(self._dofs, dofs)
        columns = self._directions[rows]
        if self._positions is not None:
            offsets = self._positions[rows] - self._positions[rows].mean(axis=0)
            shapes, extents, _ = np.linalg.svd(offsets, full_matrices=False)
            along = shapes[:, :-1][:, extents[:-1] > 1e-9 * abs(self._positions[rows]).max()]
            columns = np.hstack([columns, *(columns * each[:, None] for each in along.T)])
        norms = np.linalg.norm(columns, axis=0)
        return columns[:, norms > 0] / norms[norms > 0]
