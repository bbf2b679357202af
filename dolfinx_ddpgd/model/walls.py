"""Outputs that are the mean or the maximum of the shear stress's magnitude on a wall.

The shear stress is a vector τᵢ = νᵢ(μ) sᵢ at each quadrature point i of the wall. The sᵢ are linear
in the flow, so they are reduced like any field, as a *wall field*. The output is a norm of it:

    mean = Σᵢ aᵢ |τᵢ|, with the shares aᵢ of the area;    max = maxᵢ |τᵢ|.

The field's error is measured in that same norm, which by the triangle inequality bounds the
output's error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.weights import WeightTable

from .local import LocalField

STATISTICS = ("mean", "max")
_PREFIX = "wall shear: "
_BATCH_ENTRIES = 2**20
_ONE = np.ones(1)


def wall_field_name(output: str) -> str:
    """The name of the wall field that an output is a norm of."""
    return _PREFIX + output


def is_on_wall(field: str) -> bool:
    """Whether a field is a wall field, which has no space on its patch."""
    return field.startswith(_PREFIX)


def with_vectors(field: LocalField) -> LocalField:
    """A wall field whose basis has become its ``vectors``, which are never left behind."""
    if field.vectors is not None:
        return field
    return replace(field, vectors=field.basis, basis=np.empty((0, field.basis.shape[1])))


@dataclass(frozen=True, eq=False)
class WallOutput:
    """One output that is a norm of the shear stress, times a factor.

    A node of its field is a point, and has the components of sᵢ. For a mean on a mesh that moves,
    those of sᵢ aᵢ(μ)/aᵢ follow, where aᵢ(μ) is the share of the area in the shape μ.

    Attributes:
        place: Its index among all of the model's outputs.
        statistic: One of `STATISTICS`.
        dim: That of space.
        sides: Rows of (patch, cell, local facet). The points are numbered side by side.
        degree: That of the quadrature rule on each side.
        shares: The aᵢ, which sum to 1.
        weights: The θₖ of νᵢ = Σₖ θₖ(μ) νₖᵢ, and then the weight of the output's factor.
        parameters: Where the weights' parameters stand in a query.
        viscosities: The νₖᵢ, of shape (terms, points).
        factor: What the norm is multiplied by, beside the last weight.
    """

    name: str
    place: int
    statistic: str
    dim: int
    sides: Array
    degree: int
    shares: Array
    weights: WeightTable
    parameters: Array
    viscosities: Array
    factor: float


@dataclass(frozen=True, eq=False)
class WallStress:
    """The shear stress of one solution on the wall of one output.

    Attributes:
        values: The vectors τᵢ, of shape (sides, points of a side, dim).
    """

    output: WallOutput
    values: Array

    def on(self, patches: Sequence[int]) -> "WallStress | None":
        """The part that lies in some patches, which rise and are numbered anew; None if empty."""
        own = np.isin(self.output.sides[:, 0], patches)
        sides = self.output.sides[own]
        sides[:, 0] = np.searchsorted(patches, sides[:, 0])
        return (
            WallStress(replace(self.output, sides=sides), self.values[own]) if len(sides) else None
        )


class WallReader:
    """Takes an output from the coefficients of the pieces of its wall field, side by side in a row.

    Args:
        output: The output.
        pieces: For each piece, its points, and the matrix from its coefficients to their values. A
            rank's share of a network has only some, and gets only their part of the norm.

    Attributes:
        width: The number of coefficients.
    """

    def __init__(self, output: WallOutput, pieces: Sequence[tuple[Array, Array]]) -> None:
        self.output, self._is_mean = output, output.statistic == "mean"
        self._nodes = np.concatenate([np.empty(0, dtype=int), *(nodes for nodes, _ in pieces)])
        ends = list(accumulate((vectors.shape[1] for _, vectors in pieces), initial=0))
        self.width, self._spans = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        # As (component, coefficient, point), so that every step runs along the points.
        self._bases = [v.reshape(len(n), -1, v.shape[1]).transpose(1, 2, 0) for n, v in pieces]
        self._counted = [np.ascontiguousarray(each[-output.dim :]) for each in self._bases]
        shares = output.shares if self._is_mean else 1.0
        self._scales = (output.viscosities * shares)[:, self._nodes]
        # Weights that are only powers of parameters are picked from (1, point).
        table = output.weights
        self._atoms = None if table.trains else np.append(0, 1 + output.parameters)[table.slots]

    def value(self, point: Array, coefficients: Array) -> float:
        """The output at one point; with fewer calls of NumPy than `values`."""
        if self._atoms is None:
            weights = self._weights(point[None])[0]
        else:
            atoms = np.concatenate([_ONE, point]).take(self._atoms)
            weights = np.multiply.reduce(atoms**self.output.weights.powers, 1)
        squares = self._vectors(self._counted, coefficients) ** 2
        sizes, scales = np.sqrt(np.add.reduce(squares)), weights[:-1].dot(self._scales)
        norm = sizes.dot(scales) if self._is_mean else np.maximum.reduce(sizes * scales)
        return self.output.factor * weights[-1] * norm

    def values(self, points: Array, coefficients: Array) -> Array:
        """The output for rows of parameter values and of coefficients."""
        weights = self._weights(points)
        return self._norms(weights, coefficients) * (self.output.factor * weights[:, -1])

    def norms(self, points: Array, coefficients: Array) -> Array:
        """The mean or the maximum of |τ| for rows of parameter values and of coefficients."""
        return self._norms(self._weights(points), coefficients)

    def least_viscosity(self, points: Array) -> Array:
        """At each row of parameter values, the least νᵢ on the whole wall."""
        rows = self._weights(points)[:, :-1]
        return np.array([abs(row @ self.output.viscosities).min() for row in rows])

    def slopes(self, point: Array, coefficients: Array) -> tuple[Array, Array]:
        """The output's derivatives by the coefficients, and by the parameters at fixed ones.

        Where there is a kink, as when two points share the maximum, they are a subgradient.
        """
        output, (weights,) = self.output, self._weights(point[None])
        vectors = self._vectors(self._counted, coefficients)
        sizes, scales = np.linalg.norm(vectors, axis=0), weights[:-1] @ self._scales
        counts = np.ones(len(sizes))
        if not self._is_mean:
            counts = 1.0 * (np.arange(len(sizes)) == np.argmax(scales * sizes))
        pulls = vectors * (counts * scales / np.where(sizes > 0, sizes, 1))
        ends = np.cumsum([each.shape[2] for each in self._counted])[:-1]
        pairs = zip(self._counted, np.split(pulls, ends, axis=1), strict=True)
        by_coefficient = np.concatenate([np.einsum("ckn,cn->k", *pair) for pair in pairs])
        terms = self._scales @ (counts * sizes)
        by_weight = np.append(terms * weights[-1], terms @ weights[:-1])
        by_parameter, own = np.zeros(len(point)), point[None, output.parameters]
        by_parameter[output.parameters] = output.weights.slopes(own)[0] @ by_weight
        return output.factor * weights[-1] * by_coefficient, output.factor * by_parameter

    def stress(self, point: Array, coefficients: Array) -> WallStress:
        """The shear stress at all points of the wall."""
        output = self.output
        values = np.empty((len(output.shares), output.dim))
        bases = [each[: output.dim] for each in self._bases]
        values[self._nodes] = self._vectors(bases, coefficients).T
        values *= (self._weights(point[None])[0, :-1] @ output.viscosities)[:, None]
        return WallStress(output, values.reshape(len(output.sides), -1, output.dim))

    def _weights(self, points: Array) -> Array:
        return self.output.weights(points.take(self.output.parameters, 1))

    def _vectors(self, bases: list[Array], coefficients: Array) -> Array:
        """The sᵢ, of shape (dim, points); or for rows of coefficients, (dim, rows, points)."""
        parts = [coefficients[..., s] @ basis for s, basis in zip(self._spans, bases, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _norms(self, weights: Array, coefficients: Array) -> Array:
        norms = np.zeros(len(coefficients))
        step = _BATCH_ENTRIES // (1 + len(self._nodes)) + 1
        for start in range(0, len(norms) if self._spans else 0, step):
            rows = slice(start, start + step)
            vectors = self._vectors(self._counted, coefficients[rows])
            sizes = np.sqrt(np.einsum("crn,crn->rn", vectors, vectors))
            sizes *= weights[rows, :-1].dot(self._scales)
            norms[rows] = sizes.sum(axis=1) if self._is_mean else sizes.max(axis=1)
        return norms
