"""Cut a body into overlapping parts, which become the subdomains."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError

from .body import Body, Member


@dataclass(frozen=True, eq=False)
class Part:
    """One of the overlapping subdomains of a body.

    Attributes:
        cells: All its cells, with the overlap.
        own: The cells on which it reports fields and outputs. Each cell has one owner.
    """

    name: str
    cells: Array
    own: Array


def parts_of(body: Body) -> list[Part]:
    """Cut a body into overlapping parts. All ranks must call."""
    parts, claimed = [], body.marked(np.empty(0, dtype=int))
    for member in body.members:
        pieces = _pieces(body, member)
        overlapping = sum(map(len, pieces)) > len(member.cells)
        within = body.marked(np.setdiff1d(body.cells, member.cells) if overlapping else body.cells)
        for number, piece in enumerate(pieces, 1):
            cells = body.topology.grow(piece, member.physics._overlap, within)
            name = member.physics.name + f", part {number}" * (len(pieces) > 1)
            parts.append(Part(name, cells, piece[~claimed[piece]]))
            claimed[piece] = True
    return parts


def labels_of(body: Body, parts: list[Part]) -> Array:
    """For each cell of the whole mesh, the part that owns it, or -1."""
    labels = np.full(len(body.inside), -1, dtype=np.int32)
    for index, part in enumerate(parts):
        labels[part.own] = index
    return labels


def first_with_both(body: Body, parts: list[Part], pairs: Array) -> Array:
    """For each pair of neighbouring cells, the first part that has both."""
    cells = np.concatenate([part.cells for part in parts])
    starts = np.cumsum([0, *(len(part.cells) for part in parts)])
    shape = (len(body.inside), len(parts))
    holders = sparse.csc_array((np.ones(len(cells), dtype=bool), cells, starts), shape).tocsr()
    both = sparse.csr_array(holders[pairs[:, 0]].multiply(holders[pairs[:, 1]])).sorted_indices()
    if not np.diff(both.indptr).all():
        raise InputError(
            f"An output integrates over dS where two parts of {body.name} only touch. "
            "Let them overlap there."
        )
    return both.indices[both.indptr[:-1]]


def _pieces(body: Body, member: Member) -> list[Array]:
    """The cells of each of a member's parts, before they grow by the overlap."""
    physics = member.physics
    if physics._parts == 1:
        return [member.cells]
    if isinstance(physics._parts, int):
        return body.ranks.on_root(partial(body.topology.partition, member.cells, physics._parts))
    chosen = [physics.region.geometry.cells(each) for each in physics._parts]
    pieces = [np.intersect1d(each, member.cells) for each in chosen]
    missed = np.setdiff1d(physics.region.cells, np.concatenate(pieces))
    if len(missed) or not all(map(len, pieces)):
        fault = f"miss {len(missed)} of its cells" if len(missed) else "include one outside it"
        raise InputError(f"The parts of {physics.name} {fault}. They must cover the region.")
    # The fluid's layer in a porous body goes to the parts beside it.
    while len(rest := np.setdiff1d(member.cells, np.concatenate(pieces))):
        for index, piece in enumerate(pieces):
            pieces[index] = body.topology.grow(piece, 1, rest)
            rest = np.setdiff1d(rest, pieces[index])
    return pieces
