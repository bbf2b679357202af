"""Where values lie on a colour bar: evenly, or by their logarithm."""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.ticker import MaxNLocator

from dolfinx_ddpgd.core.arrays import Array

from .ticks import round_numbers, scientific, written

_ROUNDING = 1e-12  # values below this share of the greatest count as zero
_MOST_TICKS = 7
_TRACE = 1e-6  # a concentration below this share of the greatest is lost in the errors
_UNDERSHOOT = 0.25  # a negative concentration beyond this share of the greatest is meant


@dataclass(frozen=True)
class ColourScale:
    """A map from values to places on a colour bar, which run from 0 to 1.

    A logarithmic scale is linear in sign(v) log(max(|v|, floor) / floor), so it takes both signs.

    Attributes:
        low: The value at the start of the bar.
        high: The value at its end.
        floor: For a logarithmic scale, the power of ten below which sizes look alike; else 0.
    """

    low: float
    high: float
    floor: float = 0.0

    @staticmethod
    def of_scalar(values: Array) -> "ColourScale":
        """The linear scale for a scalar field: its range, without isolated peaks."""
        shares = (0, 0.002, 0.998, 1)
        least, low, high, most = np.quantile(values if len(values) else [0.0], shares).tolist()
        size = max(abs(least), abs(most))
        if most - least <= 1e-10 * size:  # a constant, not its rounding errors
            return ColourScale(least - (size or 1) / 10, most + (size or 1) / 10)
        # The pressure is singular in many corners, and its peaks would use up the colours.
        spike = (high - low) / 4 if high - low > 1e-6 * size else np.inf
        bottom = low if low - least > spike else least
        top = high if most - high > spike else most
        return ColourScale(bottom, top)

    @staticmethod
    def of_species(values: Array) -> "ColourScale":
        """The linear scale for a concentration: its whole range, as a thin layer holds the peak.

        An end that is within a hundredth of the range of a round number moves there, so that a
        slight overshoot does not turn 0 to 1 into −0.1 to 1.1.
        """
        if not len(values) or np.ptp(values) <= 1e-10 * abs(values).max():
            return ColourScale.of_scalar(values)
        ends, reach = np.array([values.min(), values.max()]), np.ptp(values) / 100
        marks = round_numbers(ends[0] - reach, ends[1] + reach, 12)[[0, -1]]
        return ColourScale(*np.where(abs(marks - ends) <= reach, marks, ends).tolist())

    def logarithmic(self, values: Array, patches: Array) -> "ColourScale":
        """The scale by logarithms, deep enough to show the values in each of their patches.

        It reaches a decade below each patch's lower quartile, so that even a membrane's slow and
        uniform flow stands out from the darkest colour.
        """
        size = max(abs(self.low), abs(self.high))
        sizes, least = abs(values), size / 100
        counts = sizes > _ROUNDING * size
        for patch in np.unique(patches[counts]):
            few, quartile = np.quantile(sizes[counts & (patches == patch)], (0.02, 0.25))
            least = min(least, few, quartile / 10)
        floor = _decade_below(least)
        low = floor if abs(self.low) < floor else self.low
        high = -floor if abs(self.high) < floor else self.high
        return ColourScale(low, high, floor)

    def without_noise(self) -> "ColourScale":
        """A concentration's logarithmic scale, less the ripples about zero ahead of a front.

        They have both signs and all sizes, so they would take most of the colours.
        """
        if not self.floor or self.low < -_UNDERSHOOT * self.high:
            return self
        floor = max(self.floor, _decade_below(_TRACE * self.high))
        return ColourScale(max(self.low, floor), self.high, floor)

    def rounded(self) -> "ColourScale":
        """The scale widened to round ends, which stay the same while a field changes a little."""
        if not self.floor or self._decades() < 1:
            ends = MaxNLocator(10).tick_values(self.low, self.high)
            return replace(self, low=float(ends[0]), high=float(ends[-1]))
        low, high = self._levels(np.array([self.low, self.high]))
        ends = self._values(np.array([np.floor(low + 1e-9), np.ceil(high - 1e-9)]))
        return replace(self, low=float(ends[0]), high=float(ends[1]))

    def places(self, values: Array) -> Array:
        """The place of each value on the bar; below 0 or above 1 for those beyond its ends."""
        low, high = self._levels(np.array([self.low, self.high]))
        return (self._levels(values) - low) / (high - low)

    def ticks(self) -> list[tuple[float, str]]:
        """The place and the text of each mark on the bar."""
        if not self.floor or self._decades() < 1:
            values = round_numbers(self.low, self.high, _MOST_TICKS - 1)
            texts = written(values)
        else:
            low, high = self._levels(np.array([self.low, self.high]))
            step = np.ceil(self._decades() / _MOST_TICKS)
            levels = step * np.arange(np.ceil(low / step - 1e-9), high / step + 1e-9)
            values = self._values(levels)
            if self.low < 0 < self.high:
                values[levels == 0] = 0
            elif self._decades() < 2:
                values = np.sort(np.outer(values, (0.2, 0.5, 1, 2, 5)), axis=None)
                values = values[(values >= self.low) & (values <= self.high)]
            texts = [scientific(each) for each in values]
        marks = dict(zip(texts, self.places(values).tolist(), strict=True))
        return [(place, text) for text, place in marks.items()]

    def _decades(self) -> float:
        return float(np.ptp(self._levels(np.array([self.low, self.high]))))

    def _levels(self, values: Array) -> Array:
        """What the colours are linear in: the values, or their signed decades above the floor."""
        if not self.floor:
            return values
        return np.sign(values) * np.log10(np.maximum(abs(values) / self.floor, 1))

    def _values(self, levels: Array) -> Array:
        """The values at some signed decades above the floor."""
        signs = np.where(levels == 0, np.sign(self.high), np.sign(levels))
        return signs * self.floor * 10 ** abs(levels)


def _decade_below(value: float) -> float:
    return float(10 ** np.floor(np.log10(value) + 1e-9))
