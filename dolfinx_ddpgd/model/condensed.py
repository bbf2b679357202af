"""With few parameters, the solved interface system is itself tabulated."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dolfinx_ddpgd.core.parametric.tensor_train import Train

from .rounding import Rounding


@dataclass(frozen=True, eq=False)
class Condensed:
    """The outputs, and the coefficients of all local fields in a row, as functions of a query.

    The outputs are all readings (see `readout`). Where the coefficients are too many,
    fields come from a direct solve.
    """

    kind: ClassVar[str] = "tensor trains"

    outputs: Train
    coefficients: Train | None

    @cached_property
    def rounding(self) -> Rounding:
        """Tells where the table's rounding error would swamp an output."""
        return Rounding(self.outputs, np.arange(self.outputs.size))
