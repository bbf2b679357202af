"""What is interpolated, and what its error is relative to.

A polynomial has about the same absolute error everywhere. So a quantity that spans decades, as a
permeate does with the permeability, is first divided by a power law. And one that passes through
zero has no relative error there: it is judged by its usual size. The columns of one port are
coordinates of one trace, so they are judged together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import ONE, Atom, Weight, weigh

from .collection import Table

# Gives each column's power law, from their norms at the points and a mask of the steady ones.
Laws = Callable[[Array, Array], Sequence[Weight]]
# A power of a parameter is taken out if it changes by this factor over the range: as a rule, and
# where no linear relation among quantities is at stake.
_WORTH_A_POWER = 8
_WORTH_A_FREE_POWER = 1.3


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `Table` whose columns are divided by power laws.

    Attributes:
        laws: That of each column.
        values: Of shape (points, entries, columns).
        sizes: What the error of each column is relative to: (points, columns).
        vanishes: Marks the columns that pass through zero.
        floors: The mean of each column's own noise floors.
        alike: A 1 for each pair of columns that are judged together.
    """

    laws: Sequence[Weight]
    values: Array
    sizes: Array
    vanishes: Array
    floors: Array
    alike: Array

    @staticmethod
    def of(table: Table, box: Box, points: Array, alike: Array, choose: Laws) -> "Quantity":
        """The quantity of a table at rows of points of a box."""
        norms, floors = _norms(table.values, alike), _norms(table.floors[:, None], alike)
        is_clear = norms > floors
        largest = table.values[norms.argmax(axis=0), :, np.arange(norms.shape[1])]
        alignments = np.einsum("pec,ce->pc", table.values, largest) @ alike
        turns = (is_clear & (alignments < -0.5 * norms * norms.max(axis=0))).any(axis=0)
        vanishes = turns | (is_clear.any(axis=0) & ~is_clear.all(axis=0)) | ~is_clear.any()
        laws = choose(norms, is_clear.all(axis=0) & ~turns)
        scales = weigh(laws, box, points)
        sizes = np.maximum(norms, floors) / scales
        sizes = np.maximum(sizes, vanishes * np.sqrt((sizes**2).mean(axis=0)))
        values, floors = table.values / scales[:, None], (table.floors / scales).mean(axis=0)
        return Quantity(laws, values, sizes + 1e-150, vanishes, floors, alike)

    def relative(self) -> Array:
        """A row for each point, with each column over the low end of its sizes."""
        return (self.values / np.quantile(self.sizes, 0.03, axis=0)).reshape(len(self.values), -1)

    def errors(self, shares: Array) -> Array:
        """At each of the last points, the worst error of rows of shares of the first points."""
        last = slice(len(self.values) - len(shares), None)
        gaps = np.tensordot(shares, self.values[: shares.shape[1]], 1) - self.values[last]
        return (_norms(gaps, self.alike) / self.sizes[last]).max(axis=1, initial=0)


def _norms(values: Array, alike: Array) -> Array:
    """For (points, entries, columns), the norm of each column and all that are judged with it."""
    return np.sqrt((values**2).sum(axis=1) @ alike)


def power_laws(box: Box, points: Array, apart: bool, free: bool) -> Laws:
    """What fits power laws to the norms of columns at some points.

    Args:
        box: The parameters.
        points: Rows of their values.
        apart: Whether each column may have its own. Columns that cancel must share one.
        free: Whether to take out even small powers. Without any, sums of outputs stay exact.
    """

    def fitted(norms: Array) -> Weight:
        if norms.size == 0:
            return ONE
        needed = _power_law(norms, box, points, _WORTH_A_POWER)
        is_free = free or (apart and needed != ONE)
        return _power_law(norms, box, points, _WORTH_A_FREE_POWER) if is_free else needed

    def laws(norms: Array, is_steady: Array) -> list[Weight]:
        shared = fitted(norms[:, is_steady])
        pairs = zip(norms.T, is_steady & apart, strict=True)
        return [fitted(column[:, None]) if is_own else shared for column, is_own in pairs]

    return laws


def are_independent(fields: Sequence[Table]) -> bool:
    """Whether no columns can cancel in all fields, but pairs that are multiples of each other."""
    clear = [np.linalg.norm(each.values[0], axis=0) > each.floors[0] for each in fields]
    driven = np.any(clear, axis=0)
    for table in (each for each, own in zip(fields, clear, strict=True) if own[driven].all()):
        units = table.values[0][:, driven] / np.linalg.norm(table.values[0][:, driven], axis=0)
        cosines = units.T @ units
        kept = ~np.triu(abs(cosines) > 1 - 1e-12, 1).any(axis=0)
        if np.linalg.eigvalsh(cosines[kept][:, kept]).min(initial=1) > 1e-3:
            return True
    return False


def _power_law(norms: Array, box: Box, points: Array, worth: float) -> Weight:
    """The product of powers of positive parameters that fits some columns of norms best."""
    least = min(2, worth**0.5)
    chosen = [index for index, each in enumerate(box.ranges) if 0 < least * each.low < each.high]
    logs = np.log(points[:, chosen])
    fitted = np.linalg.lstsq(logs - logs.mean(axis=0), np.log(norms).mean(axis=1), rcond=None)[0]
    weight = ONE
    for index, power in zip(chosen, np.round(2 * fitted) / 2, strict=True):
        each = box.ranges[index]
        if abs(power) * np.log(each.high / each.low) > np.log(worth):
            weight *= Weight.of(Atom(each.name, (each,))) ** float(power)
    return weight
