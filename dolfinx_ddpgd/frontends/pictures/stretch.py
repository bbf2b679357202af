"""How much longer each axis is drawn, so that a slender domain can be read."""

from collections.abc import Sequence

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError

Stretch = str | float | Sequence[float]

ROUND_FACTORS = [digit * 10**power for power in range(6) for digit in (1, 2, 3, 5)]
_SLENDER = 10  # up to this ratio of length to width, a domain keeps its true shape
_DRAWN = 4  # the ratio that a more slender one is brought near
_MOST = 1e6


def stretch_factors(size: Array, stretch: Stretch) -> Array:
    """The factor for each axis of a domain whose bounding box has a given size.

    Args:
        size: The length of the box along each axis.
        stretch: ``"auto"``; one factor for the thin axes; or a factor for each axis. The thin axes
            are the shortest, and in 3D the next if it is at most twice as long, so that a tube
            stays round.

    Raises:
        InputError: If ``stretch`` is none of these.
    """
    is_thin = size <= 2 * size.min()
    is_thin[np.argmax(size >= (1 - 1e-9) * size.max())] = False
    if isinstance(stretch, str) and stretch == "auto":
        ratios = size.max() / size
        is_slender = np.where(is_thin, ratios.max(), ratios) > _SLENDER * (1 + 1e-9)
        wanted = np.where(is_thin, ratios[is_thin].min(), ratios) / _DRAWN
        below = np.searchsorted(ROUND_FACTORS, np.maximum(wanted, 1) * (1 + 1e-9)) - 1
        return np.where(is_slender, np.take(ROUND_FACTORS, below), 1.0)
    factors = _checked(stretch, len(size))
    return factors if factors.ndim else np.where(is_thin, factors, 1.0)


def _checked(stretch: object, dim: int) -> Array:
    try:
        factors = np.asarray(stretch)
    except ValueError:
        factors = np.empty(0)
    are_numbers = factors.dtype.kind in "iuf" and factors.shape in ((), (dim,))
    if not (are_numbers and ((factors >= 1) & (factors <= _MOST)).all()):
        raise InputError(
            f"Cannot stretch a {dim}D picture by {stretch!r:.60}. Give 'auto', one factor from 1 "
            f"(the true shape) to {_MOST:,.0f}, or one such factor for each of the {dim} axes."
        )
    return factors.astype(float)
