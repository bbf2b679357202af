"""Search a box for the worst value of a margin, and for a smaller box in which it is positive."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import Weight, weigh

Margin = Callable[[Array], float]


def extremes(box: Box, most: int) -> Array:
    """All corners of a box, or ``most`` random ones; then its centre and some points within."""
    size = len(box.ranges)
    if 2**size <= most:
        corners = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    else:
        corners = np.random.default_rng(0).integers(0, 2, (most, size))
    return np.vstack([box.from_unit(corners), box.centre, box.sample(min(most, 8 * size), seed=0)])


def least(margin: Margin, box: Box, weights: Sequence[Weight]) -> tuple[Array, float]:
    """The point at which a margin is least, and its value there.

    The worst of the `extremes` is improved along one parameter after another, which finds the
    worst corner of many, and the worst angle of a body that turns. So are the points at
    which each of the ``weights`` that the margin depends on is least or greatest.
    """
    dense = box.sample(2048, seed=2)
    known = weigh(weights, box, dense)
    points = np.vstack([extremes(box, 64), dense[[*known.argmin(axis=0), *known.argmax(axis=0)]]])
    values = [margin(point) for point in points]
    point, value = points[np.argmin(values)], min(values)
    for index, each in enumerate(box.ranges):
        for candidate in each.from_unit(np.linspace(0, 1, 9)):
            trial = np.where(np.arange(len(point)) == index, candidate, point)
            if (found := margin(trial)) < value:
                point, value = trial, found
    return point, value


def working_ranges(margin: Margin, box: Box, weights: Sequence[Weight]) -> str | None:
    """Narrower ranges in which a margin is positive, in words; None if there are none to speak of.

    The box shrinks towards its best point: along one parameter if that suffices, or else all.
    """
    points = np.vstack([extremes(box, 16), box.sample(64, seed=1)])
    anchor = box.to_unit(points[np.argmax([margin(point) for point in points])])

    def shrunk(chosen: Array, share: float) -> Box:
        shares = np.where(chosen, share, 1.0)
        lows, highs = (box.from_unit(anchor + shares * (end - anchor)) for end in (0, 1))
        ends = zip(box.ranges, lows, highs, strict=True)
        return Box(replace(each, low=low, high=high) for each, low, high in ends)

    def widest(chosen: Array) -> float:
        good, bad = 0.0, 1.0
        for share in (0.05, *[None] * 5):
            share = share or (good + bad) / 2
            if least(margin, shrunk(chosen, share), weights)[1] > 0:
                good = share
            elif (bad := share) == 0.05:
                break
        return good

    size = len(box.ranges)
    choices = [*np.eye(size, dtype=bool)[: size * (1 < size <= 8)], np.ones(size, dtype=bool)]
    shares = [widest(each) for each in choices] if size else [0.0]
    best = int(
        np.argmax([share ** each.sum() for share, each in zip(shares, choices, strict=True)])
    )
    if shares[best] == 0:
        return None
    pairs = zip(shrunk(choices[best], shares[best]).ranges, choices[best], strict=True)
    return ", ".join(f"{r.name} from {r.low:.4g} to {r.high:.4g}" for r, chosen in pairs if chosen)
