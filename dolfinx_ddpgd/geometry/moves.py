"""Where a user wants boundaries to go. The discretisation moves the mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .selection import describe


@dataclass(frozen=True, eq=False)
class Move:
    """A function from the UFL coordinate of the mesh as read to the new position.

    Attributes:
        name: What messages call it.
        facets: Those that it moves, or None for the whole mesh.
    """

    name: str
    facets: np.ndarray | None
    function: Callable[[Any], Any]


def moves_of(given: Any, facets: Callable[[Any], np.ndarray]) -> tuple[Move, ...]:
    """The argument of `Geometry.morph`, checked. ``facets`` resolves a selector."""
    if not isinstance(given, Mapping):
        moves = [Move("the move of the mesh", None, given)]
    else:
        moves = [Move(f"the move of {describe(k)!r}", facets(k), f) for k, f in given.items()]
    if not moves or not all(callable(each.function) for each in moves):
        raise InputError(
            "morph takes a function from x to the new position, or a dict of such functions by "
            "boundary, as in {'post': lambda x: centre + scale * (x - centre)}."
        )
    return tuple(moves)
