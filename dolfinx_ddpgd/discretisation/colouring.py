"""Sets of parts that do not touch, and so can be assembled in one pass."""

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.coupling.coupled import Coupled
from dolfinx_ddpgd.discretisation.coupling.halos import LinkedPart


def colours(coupled: Coupled, parts: list[LinkedPart]) -> Array:
    """A colour for each part, such that parts of one colour share no vertex and no dof.

    Each part takes the first colour that none of its neighbours has.
    """
    if len(parts) == 1:
        return np.zeros(1, dtype=int)
    topology = coupled.body.topology
    vertices = [topology.images[topology.cell_vertices[each.part.cells]].ravel() for each in parts]
    dofs = _members([each.dofs for each in parts], coupled.space.size)
    reach = [
        _members(vertices, len(topology.vertex_points)),
        dofs + dofs @ abs(coupled.constraints.basis).T,
    ]
    touching = sparse.csr_array(sum(each @ each.T for each in reach))
    found = np.full(len(parts), -1)
    for index in range(len(parts)):
        taken = set(found[touching.indices[touching.indptr[index] : touching.indptr[index + 1]]])
        found[index] = next(colour for colour in range(len(parts)) if colour not in taken)
    return found


def _members(lists: list[Array], size: int) -> sparse.csr_array:
    """A matrix with a row for each list, which is positive at the list's entries."""
    entries, starts = np.concatenate(lists), np.cumsum([0, *map(len, lists)])
    return sparse.csr_array((np.ones(len(entries)), entries, starts), shape=(len(lists), size))
