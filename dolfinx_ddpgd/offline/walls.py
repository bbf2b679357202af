"""An output that is a norm of the shear stress, before its viscosity has been tabulated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.separation import separated
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, WeightTable, weigh
from dolfinx_ddpgd.model.walls import WallOutput

# No validation sees what the viscosity's table loses.
_SEPARATION = 1e-11


@dataclass(frozen=True, eq=False)
class WallRecipe:
    """What a `WallOutput` is made from; see there for the attributes of the same names.

    The subdomains give its field through their samplers.

    Attributes:
        viscosity: At each point, what the field is multiplied by to give the stress.
        weight: With ``factor``, what the norm is multiplied by.
    """

    name: str
    place: int
    statistic: str
    dim: int
    sides: Array
    degree: int
    shares: Array
    viscosity: Affine
    weight: Weight
    factor: float

    def tabulated(self, box: Box) -> WallOutput:
        """The output for all parameter values in a box."""
        table, viscosities = self._table
        return self._output(table, box.indices(table.parameters), viscosities, self.factor)

    def at(self, box: Box, point: Array) -> WallOutput:
        """The output for one point of a box alone, with nothing tabulated."""
        factor = self.factor * weigh([self.weight], box, point[None]).item()
        viscosities = self.viscosity.at(box, point)[None]
        return self._output(WeightTable.of([ONE, ONE]), box.indices(()), viscosities, factor)

    @cached_property
    def _table(self) -> tuple[WeightTable, Array]:
        affine = separated(self.viscosity, np.zeros(len(self.shares), dtype=int), _SEPARATION)
        terms = {weight: values for weight, values in affine.terms.items() if values.any()}
        return WeightTable.of([*terms, self.weight]), np.array(list(terms.values()))

    def _output(
        self, table: WeightTable, parameters: Array, viscosities: Array, factor: float
    ) -> WallOutput:
        where = (self.name, self.place, self.statistic, self.dim, self.sides, self.degree)
        return WallOutput(*where, self.shares, table, parameters, viscosities, factor)
