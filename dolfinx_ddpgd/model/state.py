"""A network with values for its unknowns, and what follows from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddpgd.core.arrays import Array

from .accuracy import Reference
from .network import Network


@dataclass(frozen=True, eq=False)
class State:
    """A network at rows of parameter values, with given values of its unknowns.

    Attributes:
        weights: For each group of copies, its weights: (points, copies, weights).
        unknowns: Rows of the interface unknowns, each followed by a 1.
        outputs: Rows of the outputs.
    """

    network: Network
    points: Array
    weights: list[Array]
    unknowns: Array
    outputs: Array

    @cached_property
    def amounts(self) -> list[Array]:
        """For each group, how much of each column is in each copy: (points, copies, columns)."""
        amounts, unknowns = [], np.ascontiguousarray(self.unknowns.T)
        for group, weights in zip(self.network.groups, self.weights, strict=True):
            scales = weights[..., group.local.column_weights]
            amounts.append((group.takes @ unknowns).T.reshape(scales.shape) * scales)
        return amounts

    @cached_property
    def coefficients(self) -> list[Array]:
        """For each local field, its coefficients: (points, copies, width)."""
        groups = zip(self.network.groups, self.weights, self.amounts, strict=True)
        return [each for group, *given in groups for each in group.local.coefficients(*given)]

    @cached_property
    def output_floors(self) -> Array:
        """The size below which each output counts as zero: (points, outputs)."""
        size = self.network.size
        floors = np.zeros((self.network.shape[0] - size, len(self.points)))
        groups = zip(self.network.groups, self.weights, self.amounts, strict=True)
        for group, weights, amounts in groups:
            local, offers = group.local, group.offers
            if offers.indices.max(initial=-1) < size:
                continue
            rows = abs(amounts) @ local.noise_floors.T * abs(weights[..., local.row_weights])
            floors += abs(offers[:, size:]).T @ rows.reshape(len(rows), -1).T
        return self.network.total({0: floors})[0].T * self.network.output_floors

    def reference(self) -> Reference:
        """This state's outputs and fields, as what other answers are measured against."""
        squares = []
        for index, field in self.network.fields:
            own = self.amounts[index] ** 2 @ field.noise_floors**2
            squares.append((own * self.weights[index][..., field.weight] ** 2).sum(axis=1))
        answer = (self.outputs, self.coefficients, self.output_floors, squares)
        return Reference(self.network, self.points, *answer)


@dataclass(frozen=True, eq=False)
class SolvedState(State):
    """A state whose unknowns solve the interface system, so that it has gradients too.

    Attributes:
        adjoint: At the first point, from rows of seeds on the outputs to rows of
            (multipliers of the equations, seeds).
        iterations: How many an iterative solver took.
    """

    adjoint: Callable[[Array], Array]
    iterations: int = 0

    def gradients(self, seeds: Array) -> Array:
        """At the first point, the gradient of each row of ``seeds @ outputs``.

        With the adjoint λ, the gradient is that of λᵀ G(μ) (x, 1) at fixed λ and x. The chain rule
        takes it through each copy's weights.
        """
        network, count = self.network, self.points.shape[1]
        adjoints = self.adjoint(seeds)
        gradients = np.zeros((len(seeds), count + len(network.fixed)))
        pairs = zip(network.groups, network.local_points(self.points[:1]), strict=True)
        slopes = [group.local.weights.slopes(points) for group, points in pairs]
        for batch in network.batches:
            weights = self.weights[batch.group][0, batch.members]
            own_slopes = slopes[batch.group][batch.members]
            parameters = network.groups[batch.group].parameters[batch.members]
            right = self.unknowns[0, batch.columns] * batch.column_factors
            for gradient, adjoint in zip(gradients, adjoints, strict=True):
                left = adjoint[batch.rows] * batch.row_factors
                by_weight = batch.local.sensitivity(weights, left, right)
                np.add.at(gradient, parameters, (own_slopes @ by_weight[..., None])[..., 0])
        return gradients[:, :count]
