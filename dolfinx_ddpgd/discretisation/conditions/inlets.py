"""One `FlowRate` on an inlet that spans several regions."""

from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.physics.conditions import FlowRate

if TYPE_CHECKING:
    from .boundaries import Wall


def joined_inlets(walls: list["Wall"]) -> list["Wall"]:
    """A body's walls, with the members' shares of one inlet as a single wall."""
    joined: list[Wall] = []
    for wall in walls:
        for index, earlier in enumerate(joined):
            if _have_one_inlet(wall, earlier) and wall.conditions == earlier.conditions:
                joined[index] = replace(earlier, sides=np.vstack([earlier.sides, wall.sides]))
                break
        else:
            joined.append(wall)
    return joined


def check_inlets(walls: dict[Body, list["Wall"]]) -> None:
    """Refuse a rate that could be meant for a whole inlet or for each region's share of it."""
    every = [(body, wall) for body, own in walls.items() for wall in own]
    for (body, first), (other, second) in combinations(every, 2):
        if not _have_one_inlet(first, second):
            continue
        names = f"{first.member.physics.name} and {second.member.physics.name}"
        if body is other and first.conditions == second.conditions:
            continue
        if set(body.facets(first.sides)) == set(other.facets(second.sides)):
            continue  # an inlet in an overlap: both regions have all of it
        if _rate(body, first) == _rate(other, second):
            whole = "For one rate in all, give both the same FlowRate object. " * (body is other)
            raise InputError(
                f"{names} both have this FlowRate as {first.what}, so it would enter twice. "
                f"{whole}For a rate in each region, give each share of the inlet a name of its own."
            )


def _have_one_inlet(first: "Wall", second: "Wall") -> bool:
    """Whether two members have flow rates under selectors that choose the same facets."""
    are_rates = all(isinstance(wall.conditions[0], FlowRate) for wall in (first, second))
    return are_rates and have_one_key(first, second)


def have_one_key(first: "Wall", second: "Wall") -> bool:
    """Whether two members' walls are both the default, or have selectors of the same facets."""
    if first.member is second.member:
        return False
    if first.key is None or second.key is None:
        return first.key is second.key
    ours, theirs = (wall.member.physics.region.geometry for wall in (first, second))
    return ours._mesh is theirs._mesh and np.array_equal(
        ours.facets(first.key), theirs.facets(second.key)
    )


def _rate(body: Body, wall: Any) -> Any:
    return body.scope.value(wall.conditions[0].value, wall.what)
