"""Check that a full-order solution has the fluxes that it must have."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box

_MOST_WARNINGS = 5


@dataclass(frozen=True, eq=False)
class Audit:
    """Fluxes with known values. Each subdomain has a matrix for its share of them.

    Attributes:
        claims: What each flux is, and where.
        expected: Their values.
        allowed: The defect that the discretisation itself explains, as a share of a gross flow.
        scales: For each flux, the one whose sum of absolute terms is that gross flow.
    """

    claims: tuple[str, ...]
    expected: Affine
    allowed: Array
    scales: Array

    def defects(self, measured: Array, box: Box, point: Array) -> dict[str, str]:
        """A message for each claim that fails.

        Args:
            measured: Three rows: the fluxes, the sums of their absolute terms, and the scales of
                their rounding errors.
            box: The parameters.
            point: Their values.
        """
        fluxes, gross, rounding = measured
        expected = self.expected.at(box, point)
        # Half of what passes a closed surface enters it.
        flows = np.maximum(gross[self.scales] / np.where(expected == 0, 2, 1), abs(expected))
        defects = abs(fluxes - expected)
        at = f" at {box.describe(point)}" if box.ranges else ""
        return {
            self.claims[i]: f"The mass does not balance{at}. {self.claims[i]} is {fluxes[i]:.4g} "
            f"and should be {expected[i]:.4g}: a defect of {100 * defects[i] / flows[i]:.2g} % of "
            "the flow there. Refine the mesh there, and check the conditions that meet there."
            for i in np.flatnonzero(defects > self.allowed * flows + 1e-14 * rounding)
        }


def warn_of(messages: Iterable[str], stacklevel: int = 4) -> None:
    """Give the first few messages as warnings, at the user's call of a problem's method."""
    for message in list(messages)[:_MOST_WARNINGS]:
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)
