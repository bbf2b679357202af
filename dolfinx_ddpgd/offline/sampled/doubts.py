"""Where an interpolant is likely to be wrong, by signs that cost no solve."""

from collections.abc import Sequence

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import Weight, weigh

from .fitted import Fit

# Points closer than this, in the unit box, would show the same fault.
_APART = 0.15


class Doubts:
    """Chooses among many candidates.

    Args:
        fit: The interpolant.
        points: Those of its snapshots.
        box: Its parameters.
        candidates: Rows of points.
    """

    def __init__(self, fit: Fit, points: Array, box: Box, candidates: Array) -> None:
        self._fit, self._points, self._box, self._candidates = fit, points, box, candidates
        self._units = box.to_unit(candidates)
        self._shares = fit.shares(candidates)

    def misfits(self, witnesses: Sequence[Weight], noise: float) -> Array:
        """Where the same interpolation misses most some functions that the solutions depend on.

        This finds a kink or a narrow bump in a formula, which no snapshot need have met.
        """
        if not witnesses:
            return self._candidates[:0]
        known, true = (weigh(witnesses, self._box, p) for p in (self._points, self._candidates))
        gaps = abs(self._shares @ known - true) / (np.ptp(true, axis=0) + 1e-300)
        return self._worst(gaps.max(axis=1), noise, 2)

    def changes(self, before: Fit | None) -> Array:
        """Where the interpolant differs most from an earlier one, relative to its values."""
        if before is None:
            return self._candidates[:0]
        steps, old = self._shares.copy(), before.shares(self._candidates)
        steps[:, : old.shape[1]] -= old
        gaps = np.zeros(len(steps))
        for each in self._fit.quantities.values():
            moved = np.linalg.norm(np.tensordot(steps, each.values, 1), axis=1)
            sizes = np.maximum(self._shares @ each.sizes, each.sizes.min(axis=0))
            gaps = np.maximum(gaps, (moved / sizes).max(axis=1, initial=0))
        return self._worst(gaps, 0, min(self._units.shape[1], 3))

    def _worst(self, gaps: Array, least: float, count: int) -> Array:
        """Up to ``count`` candidates that lie apart, with the greatest gaps over ``least``."""
        chosen: list[int] = []
        while len(chosen) < count and gaps.max() > least:
            chosen.append(best := int(gaps.argmax()))
            gaps = gaps * (abs(self._units - self._units[best]).max(axis=1) > _APART)
        return self._candidates[chosen]
