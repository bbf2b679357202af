"""The connected pieces of a flow, and which of them share a pressure."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.arrays import Array, among
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.geometry.partition import split_by_label


@dataclass(eq=False)
class Piece:
    """Cells of one body that fluid can pass between.

    Attributes:
        number: Its place among the body's pieces.
        owned: The cells that count, where bodies overlap.
        volume: That of those cells.
    """

    body: Body
    boundary: Boundary
    number: int
    cells: Array
    owned: Array
    volume: float

    @property
    def is_fluid(self) -> bool:
        """Whether the piece is a viscous flow, and not a porous medium."""
        return self.body.traits.viscous

    def among(self, sides: Array, owned: bool = False) -> Array:
        """The given sides that belong to this piece; with ``owned``, to its owned cells."""
        sides = sides[self.body.piece_numbers[sides[:, 0]] == self.number]
        return sides[among(sides[:, 0], self.owned)] if owned else sides

    def touches(self, sides: Array) -> bool:
        """Whether any of some sides of the body belongs to this piece."""
        return len(self.among(sides)) > 0


@dataclass(frozen=True, eq=False)
class Pieces:
    """All pieces of all flows.

    Attributes:
        links: Which pieces take traces from which, or share a membrane.
        clusters: For each piece, a number that it shares with the pieces of its own kind that it
            takes traces from. The pressure is continuous within such a cluster.
        devices: For each piece, a number that it shares with all pieces linked to it in any way.
    """

    pieces: list[Piece]
    links: sparse.coo_array
    clusters: Array
    devices: Array

    def chosen(self, mask: Array) -> list[Piece]:
        """The pieces that a mask marks."""
        return [self.pieces[index] for index in np.flatnonzero(mask)]


def pieces_of(boundaries: dict[Body, Boundary], owned: dict[Body, Array]) -> Pieces:
    """The pieces of the bodies that are flows."""
    pieces: list[Piece] = []
    first: dict[Body, int] = {}
    for body, boundary in boundaries.items():
        if body.traits.flow:
            first[body], cells, counted = len(pieces), body.cells, body.marked(owned[body])
            volumes = _volumes(body, owned[body])
            for number, places in enumerate(split_by_label(body.piece_numbers[cells])):
                own = cells[places]
                pieces.append(
                    Piece(body, boundary, number, own, own[counted[own]], volumes[number])
                )
    pairs = [np.empty((2, 0), dtype=int)]
    for body in first:
        for other, sides in boundaries[body].interfaces.items():
            if other in first:
                cells = body.beyond(sides, other)
                takers = first[body] + body.piece_numbers[sides[:, 0]]
                givers = first[other] + other.piece_numbers[cells]
                pairs.append(np.array([takers, givers])[:, cells >= 0])
    ends = np.unique(np.hstack(pairs), axis=1)
    fluid = np.array([piece.is_fluid for piece in pieces], dtype=bool)
    crossings = [
        start + body.piece_numbers[body.topology.facet_cells[body.inner_membranes]].T
        for body, start in first.items()
    ]
    links = _graph(np.unique(np.hstack([ends, *crossings]), axis=1), len(pieces))
    alike = _graph(ends[:, fluid[ends[0]] == fluid[ends[1]]], len(pieces))
    _, clusters = connected_components(alike, directed=False)
    _, devices = connected_components(links, directed=False)
    return Pieces(pieces, links, clusters, devices)


def remeasure(pieces: list[Piece]) -> None:
    """Update the volumes of some pieces, after the mesh has moved."""
    for piece in pieces:
        piece.volume = float(piece.body.volumes(piece.owned).sum())


def _volumes(body: Body, cells: Array) -> list[float]:
    """The volume that some cells have in each piece of a body."""
    count = body.piece_numbers.max() + 1

    def by_piece(batch: Array) -> Array:
        return np.bincount(body.piece_numbers[batch], body.volumes(batch), count)

    return np.sum(body.in_batches(cells, by_piece), axis=0).tolist()


def _graph(ends: Array, count: int) -> sparse.coo_array:
    """The adjacency matrix of ``count`` nodes, with an edge for each column of ``ends``."""
    return sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
