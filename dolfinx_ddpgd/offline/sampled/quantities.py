"""What is interpolated, and what its error is relative to.

A polynomial has about the same absolute error everywhere. So a quantity that spans decades, as a
permeate does with the permeability, is first divided by a power law. And one that passes through
zero has no relative error there: it is judged by its usual size. The columns of one port are
coordinates of one trace, so they are judged together.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import ONE, Atom, Weight, weigh

from .collection import Table

# A power of a parameter is taken out only if it changes by this factor over the range.
_WORTH_A_POWER = 8


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `Table` over a power law.

    Attributes:
        weight: That power law.
        values: Of shape (points, entries, columns).
        sizes: What the error of each column is relative to: (points, columns).
        vanishes: Marks the columns that pass through zero.
        floors: The mean of each column's own noise floors.
        alike: A 1 for each pair of columns that are judged together.
    """

    weight: Weight
    values: Array
    sizes: Array
    vanishes: Array
    floors: Array
    alike: Array

    @staticmethod
    def of(table: Table, box: Box, points: Array, alike: Array, may_scale: bool) -> "Quantity":
        """The quantity of a table at rows of points of a box."""
        norms, floors = _norms(table.values, alike), _norms(table.floors[:, None], alike)
        is_clear = norms > floors
        largest = table.values[norms.argmax(axis=0), :, np.arange(norms.shape[1])]
        alignments = np.einsum("pec,ce->pc", table.values, largest) @ alike
        turns = (is_clear & (alignments < -0.5 * norms * norms.max(axis=0))).any(axis=0)
        vanishes = turns | (is_clear.any(axis=0) & ~is_clear.all(axis=0)) | ~is_clear.any()
        steady = norms[:, is_clear.all(axis=0) & ~turns]
        weight = _power_law(steady, box, points) if may_scale and steady.size else ONE
        scales = weigh([weight], box, points)
        sizes = np.maximum(norms, floors) / scales
        sizes = np.maximum(sizes, vanishes * np.sqrt((sizes**2).mean(axis=0)))
        values, floors = table.values / scales[..., None], (table.floors / scales).mean(axis=0)
        return Quantity(weight, values, sizes + 1e-150, vanishes, floors, alike)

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


def _power_law(norms: Array, box: Box, points: Array) -> Weight:
    """The product of powers of positive parameters that fits some columns of norms best."""
    chosen = [index for index, each in enumerate(box.ranges) if 0 < 2 * each.low < each.high]
    logs = np.log(points[:, chosen])
    fitted = np.linalg.lstsq(logs - logs.mean(axis=0), np.log(norms).mean(axis=1), rcond=None)[0]
    weight = ONE
    for index, power in zip(chosen, np.round(2 * fitted) / 2, strict=True):
        each = box.ranges[index]
        if abs(power) * np.log(each.high / each.low) > np.log(_WORTH_A_POWER):
            weight *= Weight.of(Atom(each.name, (each,))) ** float(power)
    return weight
