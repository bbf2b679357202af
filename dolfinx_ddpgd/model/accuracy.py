"""How far a cheaper answer is from a richer one, and the cheapest network that is near enough."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.errors import SolverError
from ..core.ranges import Array
from . import direct
from .network import Network
from .state import State


def pooled(keys: Iterable[Hashable], squares: Iterable[Array]) -> dict[Hashable, Array]:
    """The root of the sum of the squares under each key."""
    sums: dict[Hashable, Array] = {}
    for key, square in zip(keys, squares, strict=True):
        sums[key] = sums.get(key, 0.0) + square
    return {key: np.sqrt(total) for key, total in sums.items()}


def field_keys(network: Network, by_patch: bool) -> list[Hashable]:
    """For each local field, what it is measured with: its name, or its name in its patch."""
    return [(field.name, field.patch) if by_patch else field.name for _, field in network.fields]


def field_sizes(state: State, by_patch: bool) -> dict[Hashable, Array]:
    """The norm of each field, but no less than what counts as zero."""
    keys = field_keys(state.network, by_patch)
    norms = pooled(keys, ((each**2).sum(axis=(1, 2)) for each in state.coefficients))
    floors = pooled(keys, state.field_floors())
    return {key: np.maximum(np.maximum(norms[key], floors[key]), 1e-150) for key in norms}


def field_errors(
    coefficients: Sequence[Array], richer: State, by_patch: bool
) -> dict[Hashable, Array]:
    """The relative distance of each field from that of ``richer``, at each point."""
    pairs = zip(coefficients, richer.coefficients, strict=True)
    squares = (((ours - theirs) ** 2).sum(axis=(1, 2)) for ours, theirs in pairs)
    errors = pooled(field_keys(richer.network, by_patch), squares)
    return {key: errors[key] / size for key, size in field_sizes(richer, by_patch).items()}


def output_errors(outputs: Array, richer: State) -> Array:
    """The relative distance of each output from that of ``richer``, at each point."""
    return abs(outputs - richer.outputs) / np.maximum(richer.output_sizes(), 1e-150)


@dataclass(frozen=True, eq=False)
class Truncation:
    """Which unknowns, and how many modes of each group, answer queries."""

    kept: Array
    modes: tuple[int, ...]

    def of(self, network: Network) -> Network:
        """The truncated network."""
        return network.truncated(self.kept, self.modes)

    def error(self, richer: State, by_patch: bool = True) -> float:
        """The worst error of any field or output."""
        try:
            state = direct.solve(self.of(richer.network), richer.points)
        except SolverError:
            return np.inf
        errors = field_errors(state.coefficients, richer, by_patch).values()
        return max(each.max(initial=0) for each in (*errors, output_errors(state.outputs, richer)))


def highest_threshold(importance: Array, suffices: Callable[[float], bool]) -> float:
    """By bisection, the highest threshold such that keeping what exceeds it suffices."""
    levels = np.append(-np.inf, np.unique(importance))
    good, bad = 0, len(levels)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if suffices(levels[middle]) else (good, middle)
    return float(levels[good])
