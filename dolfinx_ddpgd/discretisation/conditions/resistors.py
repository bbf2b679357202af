"""Gather the walls that have a `Resistance` into resistors, each of which has one flow rate."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddpgd.core.arrays import Array, among
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import Weight
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.physics.conditions import Resistance
from dolfinx_ddpgd.physics.parameter import ranges_in
from dolfinx_ddpgd.physics.splitting import is_uniform, uniform_terms, uniform_value

from .boundaries import Boundary, Wall
from .inlets import have_one_key

_Share = tuple[Body, Wall]


@dataclass(frozen=True, eq=False)
class Resistor:
    """An opening whose pressure exceeds the given one by r Q, where Q is its outflow.

    Attributes:
        name: What messages call it.
        terms: r = Σₖ θₖ(μ) rₖ, as a dict from θₖ to rₖ, for a Q per unit depth.
        walls: The walls that make it up, each with its body.
        counted: The sides of each body that count for Q, so that an overlap counts once.
    """

    name: str
    terms: dict[Weight, float]
    walls: list[_Share]
    counted: list[tuple[Body, Array]]


def resistors_of(boundaries: dict[Body, Boundary], owned: dict[Body, Array]) -> list[Resistor]:
    """The resistors of a problem, given the cells that each body owns. None has r = 0."""
    groups: list[list[_Share]] = []
    for body, boundary in boundaries.items():
        for wall in boundary.walls:
            if isinstance(wall.conditions[0], Resistance):
                own = next((each for each in groups if _are_one(each[0][1], wall)), None)
                if own is None:
                    groups.append(own := [])
                own.append((body, wall))
    return [each for group in groups if (each := _resistor(group, owned)).terms]


def _are_one(first: Wall, second: Wall) -> bool:
    """Whether two walls are shares of one opening. Refuses two resistances for one."""
    if not have_one_key(first, second):
        return False
    if first.conditions != second.conditions:
        raise InputError(
            f"{first.member.physics.name} and {second.member.physics.name} each have a Resistance "
            f"as {first.what}. For one resistor, give both the same Resistance object. For two, "
            "give each share of the outlet a name of its own."
        )
    return True


def _resistor(walls: list[_Share], owned: dict[Body, Array]) -> Resistor:
    body, wall = walls[0]
    (condition,), name = wall.conditions, f"{wall.what} of {wall.member.physics.name}"
    assert isinstance(condition, Resistance)
    r = body.scope.value(condition.r, f"the resistance of {name}")
    if not is_uniform(r):
        raise InputError("A Resistance's r is one number: it may hold parameters, but not x.")
    box = Box(ranges_in(r))
    points = box.cover(1000, seed=0)
    values = np.broadcast_to(
        uniform_value(r, dict(zip(box.names, points.T, strict=True))), len(points)
    )
    if not (values >= 0).all():
        at = box.describe(points[values.argmin()])
        raise InputError(
            f"The resistance of {name} must not be negative, but it reaches {values.min():.3g}"
            f"{' at ' * bool(at)}{at}. Narrow the range, or correct it."
        )
    counted = [(body, wall.sides[among(wall.sides[:, 0], owned[body])]) for body, wall in walls]
    for body, wall in walls:
        known = [other.facets(sides) for other, sides in counted if other.shares_mesh(body)]
        if not np.isin(body.facets(wall.sides), np.concatenate(known)).all():
            raise InputError(
                f"The Resistance that is {name} reaches into the overlap with another region, so "
                "its flow rate is not defined. Keep it clear of the overlap; or on one mesh, give "
                "both regions the same Resistance object under the same key."
            )
    terms = uniform_terms(r * body.scope.depth, name)
    return Resistor(name, {w: float(each) for w, each in terms.items() if each}, walls, counted)
