"""Check the walls that have a `Membrane`, and join those that are one membrane."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import least_coefficients
from dolfinx_ddpgd.physics.conditions import Condition, Role

if TYPE_CHECKING:
    from .boundaries import Wall


def joined_membranes(body: Body, walls: list["Wall"], others: Sequence[Body]) -> list["Wall"]:
    """A body's walls, with all membranes of the same values as a single wall. All ranks must call.

    So it does not matter how a membrane is split among keys and regions.
    """
    joined = [wall for wall in walls if not wall.has(Role.PERMEABLE)]
    membranes: dict[tuple[Any, ...], Wall] = {}
    known: dict[Condition, tuple[Any, ...]] = {}
    for wall in (each for each in walls if each.has(Role.PERMEABLE)):
        # A function gives UFL that compares unequal each time, so the object counts too.
        values = known.setdefault(wall.conditions[0], _checked_values(body, wall, others))
        if earlier := membranes.get(values):
            wall = replace(earlier, sides=np.vstack([earlier.sides, wall.sides]))
        membranes[values] = wall
    for first, second in combinations([*membranes.values(), *joined] if membranes else (), 2):
        if first.has(Role.PERMEABLE) and len(shared := _shared(body, first, second)):
            raise InputError(
                f"{first.member.physics.name} has a Membrane on "
                f"{body.geometry._describe_facets(shared)}, where {second.member.physics.name} has "
                "another condition. Give the Membrane to one of them, and the other none there."
            )
    return [*joined, *membranes.values()]


def _shared(body: Body, first: "Wall", second: "Wall") -> Array:
    return np.intersect1d(body.facets(first.sides), body.facets(second.sides))


def _checked_values(body: Body, wall: "Wall", others: Sequence[Body]) -> tuple[Any, ...]:
    """What tells one membrane from another: its permeance, pressure and osmotic coefficient."""
    physics, (condition,), sides = wall.member.physics, wall.conditions, wall.sides
    (essential,) = body.essentials(physics, condition, wall.what)
    pressure = physics._given_stress(condition, body.scope, wall.what)
    beside = replace(wall.member, cells=np.unique(sides[:, 0]))
    least_coefficients(body, replace(beside, positive={"permeance": essential.value}))
    is_inner = body.inside[body.across(sides)]
    if is_inner.any() and not isinstance(pressure, ufl.classes.Zero):
        raise InputError(
            f"The Membrane of {physics.name} has pressure=, but it has fluid on both sides at "
            f"{body.geometry._describe_facets(body.facets(sides[is_inner]))}. The other side gives "
            "the pressure there: leave it out."
        )
    for other in others if not is_inner.all() else ():
        if (body.beyond(sides[~is_inner], other) >= 0).any():
            raise InputError(
                f"{physics.name} has a Membrane against {other.name}. A membrane inside a device "
                "must lie between fluids on one mesh, with the same elements and coupling. "
                "Otherwise mesh it as a thin Darcy region."
            )
    osmotic = getattr(condition, "osmotic", 0)
    return essential.value, pressure, osmotic if isinstance(osmotic, Hashable) else condition
