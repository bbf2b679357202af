"""A model as a function that ``scipy.optimize`` can minimise."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError, unknown_name
from ..core.ranges import Array, Box

Loss = Callable[[dict[str, float]], tuple[float, Mapping[str, float]]]


class Objective:
    """A loss and its gradient. `Model.objective` gives one.

    Its variables run from 0 to 1 over each parameter's range, on that parameter's scale, so
    that a permeability of 1e-12 and a speed of 0.1 weigh alike.

    Attributes:
        names: The parameter of each variable.
        start: The middle of every range.
        bounds: (0, 1) for each variable.
    """

    def __init__(
        self,
        box: Box,
        outputs: Sequence[str],
        linearised: Callable[[Array], tuple[Array, Callable[[Array], Array]]],
        loss: str | Loss,
        fixed: Mapping[str, float],
    ) -> None:
        self._box, self._outputs, self._linearised = box, outputs, linearised
        self._loss, self._fixed = loss, dict(fixed)
        self._free = Box(each for each in box.ranges if each.name not in fixed)
        self.names = self._free.names
        self.start = np.full(len(self.names), 0.5)
        self.bounds = [(0.0, 1.0)] * len(self.names)
        box.point(self.values(self.start))
        if isinstance(loss, str):
            self._seed({loss: 1.0})

    def values(self, variables: ArrayLike) -> dict[str, float]:
        """The query that some variables stand for."""
        units = np.asarray(variables, dtype=float)
        if units.shape != self.start.shape or not (abs(units - 0.5) <= 0.5 + 1e-12).all():
            raise InputError(
                f"An objective takes {len(self.names)} variables from 0 to 1. "
                "Give its bounds to the optimiser."
            )
        return self._fixed | self._free.named(self._free.from_unit(units))

    def __call__(self, variables: ArrayLike) -> tuple[float, Array]:
        """The loss, and its gradient by the variables."""
        point = self._box.point(self.values(variables))
        outputs, gradients = self._linearised(point)
        named = dict(zip(self._outputs, outputs.tolist(), strict=True))
        loss = self._loss
        value, partials = (named[loss], {loss: 1.0}) if isinstance(loss, str) else loss(named)
        columns = self._box.indices(self._free.ranges)
        stretch = [
            each._slope(at) for each, at in zip(self._free.ranges, point[columns], strict=True)
        ]
        return float(value), gradients(self._seed(partials)[None])[0, columns] / stretch

    def _seed(self, partials: Mapping[str, float]) -> Array:
        for name in partials:
            if name not in self._outputs:
                raise unknown_name("output", name, self._outputs)
        return np.array([partials.get(name, 0.0) for name in self._outputs])
