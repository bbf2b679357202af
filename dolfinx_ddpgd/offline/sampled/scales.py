"""Choose the scale on which to interpolate in each wide range, whatever scale it was given.

A flow at Re = 1 must be as accurate as one at Re = 100, relative to its own size, so the first
choice is the logarithm. But a permeate that is nearly linear in a permeability takes half the
degree in the permeability itself. So powers are tried too (Box and Cox, J. R. Stat. Soc. B 26,
1964), and the snapshots decide. The model keeps the user's scale, so its polynomials are tabulated
piecewise.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.polynomials import Interpolation, Learner, as_weights
from dolfinx_ddpgd.core.parametric.ranges import Box, Range
from dolfinx_ddpgd.core.parametric.tensor_train import Axis, Train
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, entries_of

# The ratio of a range's ends from which its scale is chosen.
_WIDE = 8
# The greatest ratio of the powers of its ends. Beyond that, whole decades would shrink to a point.
_MOST_RATIO = 150
# Another scale must cut the error to this share.
_BETTER = 0.85
# The numbers of snapshots between which scales are tried: the first is for each parameter.
_FEWEST, _MOST = 6, 400


@dataclass(frozen=True)
class PowerRange(Range):
    """A range of positive values, whose positions are linear in a power of the value."""

    power: float = 1.0

    def to_unit(self, value: Any) -> Any:
        return ((value / self.low) ** self.power - 1) / self._span

    def from_unit(self, unit: Any) -> Any:
        inner = self.low * (1 + unit * self._span) ** (1 / self.power)
        return np.where(unit < 1, np.clip(inner, self.low, self.high), self.high)

    @property
    def _span(self) -> float:
        return (self.high / self.low) ** self.power - 1


def in_decades(box: Box) -> Box:
    """The box with a log scale for each wide range of positive values."""
    return Box(replace(each, scale="log") if _is_wide(each) else each for each in box.ranges)


class ScaledLearner:
    """A `Learner` that also learns the scales of the wide ranges.

    Args:
        box: The parameters, `in_decades`.
        noise: The error of a value, as a norm.

    Attributes:
        box: The parameters, on the scales of the last fit.
        learner: That of the last fit.
    """

    def __init__(self, box: Box, noise: float) -> None:
        self.box, self.learner = box, Learner(len(box.ranges), noise)

    def fit(self, points: Array, values: Array, loss: float) -> Interpolation:
        """The interpolation of rows of values at rows of points, on the best scales so far."""
        before = copy(self.learner)
        found = self.learner.fit(places_in(self.box, points), values, loss)
        if not _FEWEST * len(self.box.ranges) <= len(points) <= _MOST:
            return found
        for index in range(len(self.box.ranges)):
            least = _BETTER * found.left_out
            for box in _rivals(self.box, index):
                other = (learner := copy(before)).fit(places_in(box, points), values, loss)
                if other.left_out < least:
                    self.box, self.learner, found, least = box, learner, other, other.left_out
        return found


def places_in(box: Box, points: Array) -> Array:
    """The t in [−1, 1] of rows of points."""
    return 2 * box.to_unit(points) - 1


def _is_wide(parameter: Range) -> bool:
    return 0 < _WIDE * parameter.low < parameter.high


def _rivals(box: Box, index: int) -> Iterator[Box]:
    """The box with the power of one range a step lower or higher. The power 0 is the logarithm."""
    own = box.ranges[index]
    for step in (-0.5, 0.5) if _is_wide(own) else ():
        power, ends = getattr(own, "power", 0) + step, (own.name, own.low, own.high)
        if abs(power) <= 1 and (own.high / own.low) ** abs(power) <= _MOST_RATIO:
            other = PowerRange(*ends, "log", power) if power else Range(*ends, "log")
            yield Box(other if each is own else each for each in box.ranges)


def modes_of(degrees: Array, box: Box, given: Box) -> list[Weight]:
    """The products of Chebyshev polynomials on the scales of ``box``, as weights of ``given``."""
    is_same = np.array([a == b for a, b in zip(box.ranges, given.ranges, strict=True)], dtype=bool)
    weights = as_weights(degrees * is_same, given)
    for index in np.flatnonzero(~is_same):
        own = degrees[:, index]
        factors = [ONE, *entries_of(_tabulated(box.ranges[index], given.ranges[index], own.max()))]
        weights = [weight * factors[degree] for weight, degree in zip(weights, own, strict=True)]
    return weights


def _tabulated(chosen: Range, given: Range, degree: int) -> Train:
    """T₁ to T_degree on the chosen scale, to rounding, on panels whose ends differ by up to 2."""
    panels, order = int(np.ceil(np.log2(given.high / given.low))), 20 + degree
    edges = given.to_unit(np.geomspace(given.low, given.high, panels + 1))
    nodes = chebyshev.chebpts1(order)
    values = given.from_unit(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
    exact = chebyshev.chebvander(2 * chosen.to_unit(values) - 1, max(degree, 1))[..., 1:]
    core = np.linalg.inv(chebyshev.chebvander(nodes, order - 1)) @ exact
    return Train(np.ones(1), (Axis(given, edges, core[:, :, None]),))
