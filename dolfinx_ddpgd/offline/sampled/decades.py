"""Interpolate in the logarithm of a parameter that spans decades, whatever scale it was given.

A flow at Re = 1 must be as accurate as one at Re = 100, relative to its own size. A polynomial in
Re is not, and dividing by a power of Re puts a pole next to the range. In log Re there is neither
trouble. The model keeps the user's scale, so its polynomials are tabulated piece by piece.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.polynomials import as_weights
from dolfinx_ddpgd.core.parametric.ranges import Box, Range
from dolfinx_ddpgd.core.parametric.tensor_train import Axis, Train
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, entries_of

# The ratio of a range's ends from which its logarithm is taken.
_WIDE = 8


def in_decades(box: Box) -> Box:
    """The box with a log scale for each wide range of positive values."""
    return Box(replace(r, scale="log") if 0 < _WIDE * r.low < r.high else r for r in box.ranges)


def modes_of(degrees: Array, box: Box, given: Box) -> list[Weight]:
    """The products of Chebyshev polynomials on the scales of ``box``, as weights of ``given``."""
    is_same = np.array([a == b for a, b in zip(box.ranges, given.ranges, strict=True)], dtype=bool)
    weights = as_weights(degrees * is_same, given)
    for index in np.flatnonzero(~is_same):
        own = degrees[:, index]
        factors = [ONE, *entries_of(_tabulated(box.ranges[index], given.ranges[index], own.max()))]
        weights = [weight * factors[degree] for weight, degree in zip(weights, own, strict=True)]
    return weights


def _tabulated(logarithmic: Range, given: Range, degree: int) -> Train:
    """T₁ to T_degree of the logarithm, to rounding, on panels whose ends differ by up to 2."""
    panels, order = int(np.ceil(np.log2(given.high / given.low))), 20 + degree
    ends, nodes = np.geomspace(given.low, given.high, panels + 1), chebyshev.chebpts1(order)
    values = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
    exact = chebyshev.chebvander(2 * logarithmic.to_unit(values) - 1, max(degree, 1))[..., 1:]
    core = np.linalg.inv(chebyshev.chebvander(nodes, order - 1)) @ exact
    return Train(np.ones(1), (Axis(given, given.to_unit(ends), core[:, :, None]),))
