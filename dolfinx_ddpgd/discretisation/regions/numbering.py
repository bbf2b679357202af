"""Give each side of a wall dofs of its own.

A continuous pressure that is shared across a wall lets mass through it, because its test functions
balance the two sides together. The same holds where two pores touch at a corner or along an edge.
So two cells share a dof only if a chain of cells around it joins them without crossing a wall. At
a baffle's free edge there is such a chain, and so no seam runs on into the fluid.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.arrays import Array


def split_at_walls(cell_dofs: Array, layout: Any, dim: int, facets: Array, walls: Array) -> Array:
    """The dofs of some cells, where a dof on a wall has become one for each side of that wall.

    Args:
        cell_dofs: A row of dofs for each cell.
        layout: DOLFINx's layout of the dofs in a cell.
        dim: The dimension of the cells.
        facets: A row of facets for each cell.
        walls: Rows of (row, local facet) for the boundary and both sides of any baffle.
    """
    if len(walls) == 0:
        return cell_dofs
    size = cell_dofs.max() + 1
    on_facet = np.array([layout.entity_closure_dofs(dim - 1, i) for i in range(facets.shape[1])])
    on_wall = np.zeros(size, dtype=bool)
    on_wall[cell_dofs[walls[:, :1], on_facet[walls[:, 1]]]] = True
    near = np.flatnonzero(on_wall[cell_dofs].any(axis=1))
    dofs, numbers = cell_dofs[near], facets[near].ravel()

    # An entry is a place in ``dofs``. Open facets link the entries that hold the same dof.
    sides = np.argsort(numbers, kind="stable")
    is_open = (np.diff(numbers[sides]) == 0) & ~np.isin(numbers[sides[1:]], facets[tuple(walls.T)])
    ends = []
    for each in (sides[:-1][is_open], sides[1:][is_open]):
        rows, local = np.divmod(each, facets.shape[1])
        entries = rows[:, None] * dofs.shape[1] + on_facet[local]
        order = dofs.ravel()[entries].argsort(axis=1)
        ends.append(np.take_along_axis(entries, order, axis=1).ravel())
    links = sparse.coo_array((np.ones(len(ends[0])), tuple(ends)), shape=(dofs.size, dofs.size))
    chains = connected_components(links, directed=False)[1]

    old = np.empty(chains.max() + 1, dtype=int)
    old[chains] = dofs.ravel()
    is_further = on_wall[old]
    is_further[np.unique(old, return_index=True)[1]] = False
    numbers = np.where(is_further, size + np.cumsum(is_further) - 1, old)
    cell_dofs = cell_dofs.copy()
    cell_dofs[near] = numbers[chains].reshape(dofs.shape)
    return cell_dofs
