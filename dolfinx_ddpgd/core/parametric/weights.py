"""The scalar weights θ(μ) of affine terms, kept as products of powers so that they cancel.

A weight is θ(μ) = Πᵢ aᵢ(μ)^pᵢ, where each *atom* aᵢ is a parameter or a function that is not taken
apart. Multiplying weights adds exponents, so ν × (1/ν) is exactly the constant weight, and terms of
equal weight are recognised without being evaluated.

A build evaluates weights by `weigh`. A model file can hold no Python functions, so it holds a
`WeightTable`, in which each formula has become a tensor train.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing
from dolfinx_ddpgd.core.storage.digest import digest

from .cross_interpolation import TooCostly, tabulate
from .ranges import Box, Range, union
from .tensor_train import Train

_PROBES = 20_000


@dataclass(frozen=True, order=True)
class Atom:
    """A factor of a weight that is not taken apart: a parameter, a formula or a train's entry.

    Attributes:
        key: Identifies the atom: atoms are compared and sorted by it alone.
        ranges: The parameters that it depends on. With no formula or train, it is the first.
        formula: Gives its values from those of the parameters, by name.
        train: The table that gives its values.
        entry: Its index in that table's value.
    """

    key: str
    ranges: tuple[Range, ...] = field(compare=False)
    formula: Callable[[Mapping[str, Any]], Any] | None = field(default=None, compare=False)
    train: Train | None = field(default=None, compare=False)
    entry: int = field(default=0, compare=False)


@dataclass(frozen=True, order=True)
class Weight:
    """The scalar factor θ(μ) = Πᵢ aᵢ(μ)^pᵢ of an affine term, as sorted (atom, power) pairs."""

    powers: tuple[tuple[Atom, float], ...] = ()

    @staticmethod
    def of(atom: Atom) -> "Weight":
        """The weight that is one atom to the power 1."""
        return Weight(((atom, 1.0),))

    @property
    def ranges(self) -> tuple[Range, ...]:
        """The parameters that the weight depends on, sorted by name."""
        return union(*(atom.ranges for atom, _ in self.powers))

    def __mul__(self, other: "Weight") -> "Weight":
        powers = dict(self.powers)
        for atom, power in other.powers:
            powers[atom] = powers.get(atom, 0.0) + power
        return Weight(tuple(sorted(pair for pair in powers.items() if pair[1])))

    def __pow__(self, exponent: float) -> "Weight":
        return Weight(tuple((atom, power * exponent) for atom, power in self.powers if exponent))


ONE = Weight()


def entries_of(train: Train) -> list[Weight]:
    """One weight for each entry of a train's value."""
    key = digest(train)
    return [
        Weight.of(Atom(f"{key}[{entry}]", train.ranges, train=train, entry=entry))
        for entry in range(train.size)
    ]


def weigh(weights: Iterable[Weight], box: Box, points: Array) -> Array:
    """Evaluate weights exactly at rows of points of ``box``. The shape is (points, weights)."""
    named = box.named(points)
    tables: dict[Train, Array] = {}

    def value(atom: Atom) -> Array:
        if atom.train is None:
            return atom.formula(named) if atom.formula else named[atom.ranges[0].name]
        if atom.train not in tables:
            tables[atom.train] = atom.train(points[:, box.indices(atom.ranges)])
        return tables[atom.train][:, atom.entry]

    weights = list(weights)
    result = np.ones((len(points), len(weights)))
    with np.errstate(all="ignore"):  # callers refuse what is not finite, and can say where
        for column, weight in enumerate(weights):
            for atom, power in weight.powers:
                result[:, column] *= value(atom) ** power
    return result


@dataclass(frozen=True, eq=False)
class WeightTable:
    """Weights as plain numbers, for a model file.

    Weight w is ``prod(atoms[slots[w]] ** powers[w])``, where the atoms are 1, the parameters,
    and then the entries of each train.
    """

    parameters: tuple[Range, ...]
    trains: tuple[Train, ...]
    slots: Array
    powers: Array

    @staticmethod
    def of(weights: Sequence[Weight]) -> "WeightTable":
        """The table of some weights, with their formulas tabulated to about rounding error."""
        atoms = sorted({atom for weight in weights for atom, _ in weight.powers})
        box = Box(union(*(atom.ranges for atom in atoms)))
        starts: dict[Train, int] = {}
        slot: dict[Atom, int] = {}
        for atom in atoms:
            train = _tabulated(atom) if atom.formula else atom.train
            if train is None:
                slot[atom] = 1 + box.names.index(atom.ranges[0].name)
            else:
                free = 1 + len(box.names) + sum(each.size for each in starts)
                slot[atom] = starts.setdefault(train, free) + atom.entry
        shape = (len(weights), max([1, *(len(weight.powers) for weight in weights)]))
        slots, powers = np.zeros(shape, dtype=int), np.ones(shape)
        for row, weight in enumerate(weights):
            for column, (atom, power) in enumerate(weight.powers):
                slots[row, column], powers[row, column] = slot[atom], power
        return WeightTable(box.ranges, tuple(starts), slots, powers)

    @property
    def edges(self) -> list[tuple[Range, Array]]:
        """The panel edges of every train along each of its parameters, as a `Box` takes them."""
        return [pair for train in self.trains for pair in train.edges]

    def __call__(self, points: Array) -> Array:
        """The weights at rows of points, of shape (points, weights)."""
        atoms, result = self._atoms(points), np.ones((len(points), len(self.slots)))
        for slots, powers, raised in self._factors:
            factors = atoms.take(slots, 1)
            if len(raised):
                factors[:, raised] **= powers
            result *= factors
        return result

    def slopes(self, points: Array) -> Array:
        """The derivatives ∂θ/∂μ by the product rule, of shape (points, parameters, weights)."""
        atoms = self._atoms(points)
        changes = np.zeros((*points.shape, atoms.shape[1]))
        start = 1 + points.shape[1]
        changes[:, :, 1:start] = np.eye(points.shape[1])
        for train, columns in zip(self.trains, self._columns, strict=True):
            for along, column in enumerate(columns):
                changes[:, column, start : start + train.size] = train(points[:, columns], along)
            start += train.size
        bases = atoms[:, self.slots]
        slopes = np.zeros((*points.shape, len(self.slots)))
        for index, (slots, powers) in enumerate(zip(self.slots.T, self.powers.T, strict=True)):
            factors = bases**self.powers
            factors[..., index] = powers * bases[..., index] ** (powers - 1)
            slopes += factors.prod(axis=2)[:, None] * changes[:, :, slots]
        return slopes

    @cached_property
    def _factors(self) -> list[tuple[Array, Array, Array]]:
        """For each column of `slots`: its atoms, the powers that are not 1, and where those are."""
        pairs = zip(self.slots.T, self.powers.T, strict=True)
        return [
            (slots.copy(), powers[powers != 1], np.flatnonzero(powers != 1))
            for slots, powers in pairs
        ]

    @cached_property
    def _columns(self) -> list[Array]:
        return [Box(self.parameters).indices(train.ranges) for train in self.trains]

    def _atoms(self, points: Array) -> Array:
        pairs = zip(self.trains, self._columns, strict=True)
        tables = [train(points[:, columns]) for train, columns in pairs]
        return np.concatenate([np.ones((len(points), 1)), points, *tables], axis=1)


@lru_cache(maxsize=256)
def _tabulated(atom: Atom) -> Train:
    """The tensor train of an atom's formula.

    A model's error estimate cannot see this table's error, so it is probed very densely.
    """
    box = Box(atom.ranges)
    probes = box.sample(_PROBES, seed=0)
    sizes = np.nan_to_num(abs(weigh([Weight.of(atom)], box, probes)), posinf=0)
    typical = np.median(sizes[sizes >= 1e-16 * sizes.max()])

    def measured(points: Array) -> tuple[Array, Array]:
        values = weigh([Weight.of(atom)], box, points)
        return values, abs(values) + 1e-3 * typical

    with suppress(TooCostly):
        train, error = tabulate(measured, box, 1e-12, probes=probes)
        if error <= 1e-6:
            return train
    raise InputError(
        f"A formula of {listing(box.names)} cannot be tabulated. A kink or jump that moves with "
        "another parameter does this, as from min_value, abs or a conditional of several: smooth "
        "it, or make the formula itself a parameter."
    )
