"""Matrices and vectors that depend on parameters: Σ θₖ(μ)·Aₖ, and what is not of that form."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError

from .ranges import Box, Range, union
from .weights import ONE, Weight, weigh


@dataclass(frozen=True)
class Remainder:
    """A term θ(μ) A(μ) that is not affine: its array is computed anew for each μ.

    Attributes:
        weight: The scalar factor θ.
        ranges: The parameters that the array depends on.
        compute: Gives the array from the values of those parameters, by name.
    """

    weight: Weight
    ranges: tuple[Range, ...]
    compute: Callable[[Mapping[str, float]], Any]


@dataclass(frozen=True)
class Affine:
    """A vector or sparse matrix that depends on parameters: Σₖ θₖ(μ) Aₖ, plus any remainders.

    Attributes:
        terms: The array Aₖ of each weight θₖ. The constant term is always there, and comes first.
        remainders: The terms that are not affine, until `separation.separated` replaces them.
    """

    terms: dict[Weight, Any]
    remainders: tuple[Remainder, ...] = field(default=())

    @staticmethod
    def of(
        zero: Any, terms: Iterable[tuple[Weight, Any]] = (), remainders: Iterable[Remainder] = ()
    ) -> "Affine":
        """The sum of (weight, array) pairs: equal weights are merged, and zero arrays dropped.

        ``zero`` starts the constant term, and so gives the sum its shape.
        """
        sums = {ONE: zero}
        for weight, value in terms:
            if _any(value):
                is_first = weight not in sums or _is_blank(sums[weight], value)
                sums[weight] = value if is_first else sums[weight] + value
        return Affine(dict(sorted(sums.items(), key=lambda term: term[0])), tuple(remainders))

    @property
    def ranges(self) -> tuple[Range, ...]:
        """The parameters that the sum depends on, sorted by name."""
        weights = [*self.terms, *(each.weight for each in self.remainders)]
        return union(*(each.ranges for each in weights), *(each.ranges for each in self.remainders))

    def __add__(self, other: "Affine") -> "Affine":
        terms = [*list(self.terms.items())[1:], *other.terms.items()]
        return Affine.of(self.terms[ONE], terms, self.remainders + other.remainders)

    def map(self, linear: Callable[[Any], Any]) -> "Affine":
        """The sum Σₖ θₖ L(Aₖ) for a linear map L, such as a restriction or a projection."""

        def mapped(each: Remainder) -> Remainder:
            return replace(each, compute=lambda values: linear(each.compute(values)))

        images = [(weight, linear(value)) for weight, value in self.terms.items()]
        (_, constant), *others = images
        return Affine.of(constant, others, map(mapped, self.remainders))

    def reweighted(self, change: Callable[[Weight], Weight]) -> "Affine":
        """The sum of the same arrays, with each weight θ replaced by ``change(θ)``."""
        return Affine.of(
            self.terms[ONE] * 0,
            ((change(weight), value) for weight, value in self.terms.items()),
            (replace(each, weight=change(each.weight)) for each in self.remainders),
        )

    def pinned(self, values: Mapping[str, float]) -> "Affine":
        """The sum with some parameters given, which must include those of the remainders.

        A factor of a weight that depends on those alone goes into its array.
        """
        computed = [(each.weight, each.compute(values)) for each in self.remainders]
        terms = []
        for weight, value in [*self.terms.items(), *computed]:
            given = [
                pair for pair in weight.powers if all(r.name in values for r in pair[0].ranges)
            ]
            factor = Weight(tuple(given))
            box = Box(factor.ranges)
            number = weigh([factor], box, np.array([[values[name] for name in box.names]])).item()
            terms.append((weight * factor**-1, number * value))
        return Affine.of(self.terms[ONE] * 0, terms)

    def parts(self, box: Box, point: Array) -> list[tuple[Weight, Any]]:
        """All (weight, array) pairs, with the remainders' arrays computed at ``point``."""
        named = box.named(point)
        computed = [(each.weight, each.compute(named)) for each in self.remainders]
        return [*self.terms.items(), *computed]

    def at(self, box: Box, point: Array) -> Any:
        """The vector or matrix at one point of ``box``. Raises `InputError` if it is not finite."""
        weights, values = zip(*self.parts(box, point), strict=True)
        factors = weigh(weights, box, point[None])[0]
        total = values[0]
        for factor, value in zip(factors[1:], values[1:], strict=True):
            total = total + factor * value
        if not np.isfinite(_entries(total)).all():
            raise InputError(
                f"The problem's data is not finite at {box.describe(point) or 'some points'}. "
                "Look for a division by zero, or a root or logarithm of a negative number."
            )
        return total


def _entries(value: Any) -> Array:
    return value if isinstance(value, np.ndarray) else value.data


def _is_blank(zero: Any, value: Any) -> bool:
    """Whether adding ``value`` to a sparse matrix would only copy it."""
    return type(zero) is type(value) and getattr(zero, "nnz", 1) == 0


def _any(value: Any) -> bool:
    return bool(_entries(value).any())
