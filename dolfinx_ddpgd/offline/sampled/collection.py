"""The snapshots so far, in a form that can be interpolated: a few coordinates for each field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from scipy.linalg import qr

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.offline.system import selection

from .snapshots import Snapshot, Values

# A level must be held to its last digits, as the flow's pressures are far below it.
_LEVEL_LOSS = 1e-13


class GrowingBasis:
    """Orthonormal columns that span all vectors given so far, each to a share of its size.

    Attributes:
        vectors: The columns.
    """

    def __init__(self, length: int) -> None:
        self.vectors = np.empty((length, 0))

    def add(self, columns: Array, losses: Array) -> Array:
        """Grow until each column loses no more than its ``losses``. Gives their coordinates."""
        losses = np.maximum(losses, 1e-150)
        rest = self._less_the_span(columns / losses)
        if np.count_nonzero(large := np.linalg.norm(rest, axis=0) > 1):
            orthonormal, triangle = qr(rest[:, large], mode="economic", check_finite=False)
            directions, values, _ = np.linalg.svd(triangle, full_matrices=False)
            new = self._less_the_span(orthonormal @ directions[:, values > 1])
            self.vectors = np.hstack([self.vectors, qr(new, mode="economic")[0]])
        return self.vectors.T @ columns

    def _less_the_span(self, columns: Array) -> Array:
        return columns - self.vectors @ (self.vectors.T @ columns)


@dataclass(frozen=True, eq=False)
class Table:
    """One quantity in all snapshots.

    Attributes:
        values: Of shape (points, entries, columns).
        floors: The norm below which a column counts as zero: (points, columns).
    """

    values: Array
    floors: Array


class Collection:
    """Snapshots whose fields have been replaced by their coordinates in growing bases.

    Args:
        first: Any snapshot, for its sizes.
        loss: The share of each field that its basis may lose.

    Attributes:
        points: Where the snapshots are.
        rows: The keys of all rows that any of them has, and ``columns`` those of all columns.
        bases: For each field, the basis of its flow and its level.
    """

    def __init__(self, first: Snapshot, dim: int, loss: float) -> None:
        self.points, self._loss = np.empty((0, dim)), loss
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.bases = [GrowingBasis(len(each.values)) for each in first.flows]
        self._dofs = GrowingBasis(len(first.dofs))
        self._snapshots: list[Snapshot] = []

    def add(self, points: Array, snapshots: Sequence[Snapshot]) -> None:
        """Take in the snapshots at some more points."""
        flows, levels = [], []
        for index, basis in enumerate(self.bases):
            own = [each.levels[index] for each in snapshots]
            levels.append(_projected(basis, own, _LEVEL_LOSS))
            floors = np.concatenate([each.flows[index].floors for each in snapshots])
            own = [each.flows[index].values for each in snapshots]
            flows.append(_projected(basis, own, self._loss, floors))
        dofs = _projected(self._dofs, [each.dofs for each in snapshots], 3 * self._loss)
        for row, each in enumerate(snapshots):
            for known, keys in ((self.rows, each.rows), (self.columns, each.columns)):
                for key in keys:
                    known.setdefault(key, len(known))
            pairs = zip(flows, each.flows, strict=True)
            own_flows = tuple(Values(own[row], flow.floors) for own, flow in pairs)
            own_levels = tuple(coordinates[row] for coordinates in levels)
            places = selection(np.array([self.rows[k] for k in each.rows], int), len(self.rows)).T
            response = Values(places @ each.response.values, places @ each.response.floors)
            self._snapshots.append(
                Snapshot(
                    tuple(self.rows), each.columns, response, own_flows, own_levels, dofs[row], {}
                )
            )
        self.points = np.vstack([self.points, points])

    def response(self, rows: Sequence[str]) -> Table:
        """Some rows of the response."""
        numbers = [self.rows[key] for key in rows]
        values, floors = (
            self._stacked(part, len(self.rows))[:, numbers]
            for part in (attrgetter("response.values"), attrgetter("response.floors"))
        )
        return Table(values, np.linalg.norm(floors, axis=1))

    def flow(self, field: int) -> Table:
        """The coordinates of a field less its level."""
        rank = self.bases[field].vectors.shape[1]
        floors = self._stacked(lambda each: each.flows[field].floors[None], 1)[:, 0]
        return Table(self._stacked(lambda each: each.flows[field].values, rank), floors)

    def level(self, field: int) -> Table:
        """The coordinates of a field's level. It counts as zero beside its flow, or its noise."""
        flow = self.flow(field)
        values = self._stacked(lambda each: each.levels[field], flow.values.shape[1])
        return Table(values, np.maximum(np.linalg.norm(flow.values, axis=1), flow.floors))

    def guesses(self, shares: Array) -> list[dict[str, Array]]:
        """For each row of shares of the first snapshots, the dofs of each column, by its key."""
        stacked = self._stacked(lambda each: each.dofs, self._dofs.vectors.shape[1])
        mixed = np.tensordot(shares, stacked[: shares.shape[1]], 1)
        dofs = np.tensordot(mixed, self._dofs.vectors, (1, 1))
        return [dict(zip(self.columns, each, strict=True)) for each in dofs]

    def _stacked(self, part: Callable[[Snapshot], Array], entries: int) -> Array:
        """A part of every snapshot, with zeros for the entries and the columns that it lacks."""
        result = np.zeros((len(self._snapshots), entries, len(self.columns)))
        for target, snapshot in zip(result, self._snapshots, strict=True):
            own = part(snapshot)
            target[: len(own), [self.columns[key] for key in snapshot.columns]] = own
        return result


def _projected(
    basis: GrowingBasis, blocks: list[Array], loss: float, floors: Array | float = 0.0
) -> list[Array]:
    """The coordinates of some blocks of columns. A block with no rows stays as it is."""
    length = len(basis.vectors)
    if not any(len(each) == length for each in blocks):
        return [each[:0] for each in blocks]
    # The number of dofs can change with the shape, and then those have no use as a guess.
    columns = np.hstack([b if len(b) == length else np.zeros((length, b.shape[1])) for b in blocks])
    coordinates = basis.add(columns, loss * np.maximum(np.linalg.norm(columns, axis=0), floors))
    return np.split(coordinates, np.cumsum([each.shape[1] for each in blocks])[:-1], axis=1)
