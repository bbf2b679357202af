"""Interpolate a costly vector function of many parameters from as few of its values as will do.

The interpolant is f(t) ≈ Σₘ cₘ ψₘ(t) on [−1, 1]ᵈ, where each ψₘ is a product of Chebyshev
polynomials. It has more terms than there are values. Of all that fit them, it is the one with the
least Σ |cₘ|²/sₘ, where sₘ is the expected square of cₘ. The sₘ are learnt from the values too, as
in sparse Bayesian learning (Tipping, J. Mach. Learn. Res. 1, 2001): the entries of f share them, so
there is much to learn from. Terms join beside those that prove large, and the next points are those
at which the interpolant is least sure.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import cho_solve, qr, solve_triangular

from dolfinx_ddpgd.core.arrays import Array

from .ranges import Box
from .tensor_train import Axis, Train
from .weights import ONE, Weight, entries_of

MOST_DEGREE = 63
_TERMS_A_POINT = 2.0
_UPDATES = 3
_STEP = 0.1


def products(degrees: Array, places: Array) -> Array:
    """The polynomials ψₘ with rows of ``degrees``, at rows of t: (points, terms)."""
    values = np.ones((len(places), len(degrees)))
    for column, own in zip(places.T, degrees.T, strict=True):
        values *= chebyshev.chebvander(column, own.max(initial=0))[:, own]
    return values


def as_weights(degrees: Array, box: Box) -> list[Weight]:
    """The same polynomials as weights, where t runs over each range on its own scale."""
    factors = []
    for parameter, own in zip(box.ranges, degrees.T, strict=True):
        core = np.eye(max(own.max(), 1) + 1)[None, :, None, 1:]
        train = Train(np.ones(1), (Axis(parameter, np.array([0.0, 1.0]), core.copy()),))
        factors.append([ONE, *entries_of(train)])
    weights = [ONE] * len(degrees)
    for own, column in zip(factors, degrees.T, strict=True):
        weights = [weight * own[degree] for weight, degree in zip(weights, column, strict=True)]
    return weights


@dataclass(frozen=True, eq=False)
class Interpolation:
    """A linear map from the values at some points to the coefficients of some terms.

    It is the same for every entry, so it keeps every linear relation among them, such as a balance
    of mass. It is exact for a constant or a linear function.

    Attributes:
        degrees: A row for each term: the constant, the linear ones, and the rest by falling size.
        matrix: The map, of shape (terms, points).
        sizes: The norm of each term's coefficients.
        left_out: The geometric mean of the error at each point, if that one is left out. It is too
            low, as all points chose the terms, but it ranks two fits.
    """

    degrees: Array
    matrix: Array
    sizes: Array
    left_out: float = 0.0

    def at(self, places: Array) -> Array:
        """The matrix from the values to the interpolant at rows of t."""
        return products(self.degrees, places) @ self.matrix


class Learner:
    """Keeps the terms and their expected sizes, from one set of points to a larger one.

    Args:
        dim: The number of parameters.
        noise: The error of a value, as a norm.
    """

    def __init__(self, dim: int, noise: float) -> None:
        self._dim, self._noise = dim, noise
        pairs = combinations_with_replacement(range(dim), 2)
        quadratic = [np.bincount(pair, minlength=dim) for pair in pairs]
        self._degrees = np.vstack([np.zeros(dim), np.eye(dim), *quadratic]).astype(int)
        self._variances = 0.01 ** self._degrees.sum(axis=1).clip(1)
        self._orthonormal = np.empty((len(self._degrees), 0))

    def fit(self, places: Array, values: Array, loss: float) -> Interpolation:
        """The interpolation of rows of values at rows of t, less terms that add up to ``loss``."""
        if self._dim == 0:
            return Interpolation(self._degrees, np.eye(1, len(places)), np.ones(1))
        low = self._dim + 1
        linear = products(self._degrees[:low], places)
        trend = np.linalg.pinv(linear)
        rest = _narrowed(values - linear @ (trend @ values))
        for _ in range(_UPDATES):
            self._grow(int(_TERMS_A_POINT * len(places)) + 10 * self._dim)
            shares, triangle = self._factorised(places)
            # MacKay's rule: a term's size, over the share in which the values determine it.
            squares = ((shares @ solve_triangular(triangle, rest, trans="T")) ** 2).sum(axis=1)
            self._variances *= np.clip(squares / (shares**2).sum(axis=1), 1e-2, 1e4)
            self._variances[:low] = self._variances.max()
        shares, triangle = self._factorised(places)
        matrix = np.sqrt(self._variances)[:, None] * solve_triangular(triangle, shares.T).T
        sizes = np.linalg.norm(matrix @ rest, axis=1)
        order = low + np.argsort(-sizes[low:], kind="stable")
        tails = np.sqrt(np.cumsum(sizes[order[::-1]] ** 2))[::-1]
        kept = np.append(np.arange(low), order[tails > loss])
        matrix = matrix[kept] - (matrix[kept] @ linear) @ trend
        matrix[:low] += trend
        inverse = cho_solve((triangle, False), np.eye(len(places)))
        errors = np.linalg.norm(inverse @ rest, axis=1) / inverse.diagonal()
        left_out = float(np.exp(np.log(errors + self._noise).mean()))
        return Interpolation(self._degrees[kept], matrix, sizes[kept], left_out)

    def least_sure(self, candidates: Array, count: int) -> Array:
        """The indices of the rows of t that would tell most, each given those before it."""
        columns = (products(self._degrees, candidates) * np.sqrt(self._variances)).T
        rest = -self._orthonormal @ (self._orthonormal[: len(columns)].T @ columns)
        rest[: len(columns)] += columns
        # A pivoted Cholesky factorisation of the covariance that is left.
        left, rows, chosen = (rest**2).sum(axis=0), np.zeros((count, len(candidates))), []
        covariance = rest.T @ rest
        for step in range(count):
            chosen.append(best := int(left.argmax()))
            row = covariance[best] - rows[:step, best] @ rows[:step]
            rows[step] = row / np.sqrt(max(left[best], 0) + self._noise**2)
            left -= rows[step] ** 2
            left[best] = -np.inf
        return np.array(chosen)

    def _factorised(self, places: Array) -> tuple[Array, Array]:
        """The Q and R of √s Φᵀ = Q R, with Φ the terms at the points. RᵀR has the noise too."""
        scaled = (products(self._degrees, places) * np.sqrt(self._variances)).T
        stacked = np.vstack([scaled, self._noise * np.eye(len(places))])
        self._orthonormal, triangle = qr(stacked, mode="economic", check_finite=False)
        return self._orthonormal[: len(scaled)], triangle

    def _grow(self, most: int) -> None:
        """Add the terms one or two degrees above those there are, and keep the likeliest.

        Two, because a function that is even in a parameter has no terms of odd degree.
        """
        steps = np.vstack([np.eye(self._dim), 2 * np.eye(self._dim)]).astype(int)
        above = (self._degrees[:, None] + steps).reshape(-1, self._dim)
        guesses = np.outer(self._variances, _STEP ** (2 * steps.sum(axis=1))).ravel()
        every, places = np.unique(np.vstack([self._degrees, above]), return_inverse=True, axis=0)
        old, new = np.split(places.ravel(), [len(self._degrees)])
        variances = np.bincount(new, guesses, len(every))
        variances[old] = np.maximum(self._variances, 0.01 * variances[old])
        variances[every.max(axis=1) > MOST_DEGREE] = 0
        order = np.argsort(-variances, kind="stable")[: min(most, np.count_nonzero(variances))]
        low = old[: self._dim + 1]
        kept = np.append(low, order[~np.isin(order, low)])
        self._degrees, self._variances = every[kept], variances[kept]


def _narrowed(values: Array) -> Array:
    """Rows with the same products among them, and no more columns than there are rows."""
    return np.linalg.qr(values.T, mode="r").T if values.shape[1] > len(values) else values
