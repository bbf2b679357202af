"""Patches whose mesh moves with the parameters."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.weights import WeightTable

from .patches import Patch


@dataclass(frozen=True, eq=False)
class MovingPatch(Patch):
    """A patch whose nodes lie at X + Σₖ θₖ(μ) dₖ, where X are those of its mesh.

    Attributes:
        weights: The θₖ.
        displacements: The dₖ, of shape (terms, nodes, dim).
        parameters: For each copy, where the weights' parameters stand in (query, ``fixed``).
        fixed: Values of parameters that a query does not set.
    """

    kind: ClassVar[str] = "moving copies"

    weights: WeightTable
    displacements: Array
    parameters: Array
    fixed: Array

    def at(self, point: Array) -> Patch:
        assert self.mesh is not None
        weights = self.weights(np.append(point, self.fixed)[self.parameters])
        points = self.mesh.points + np.tensordot(weights, self.displacements, 1)
        mesh = replace(self.mesh, points=points[0])
        copies = self.labels, self.rotations, self.shifts
        return _Posed(mesh, self.spaces, *copies, points, layer=self.layer)


@dataclass(frozen=True, eq=False)
class _Posed(Patch):
    """A moving patch at one point. Its mesh is that of the first copy.

    Attributes:
        points: The nodes of each copy, before it is turned and shifted.
    """

    points: Array

    @property
    def _points(self) -> Array:
        return self.points
