"""Decide for every boundary side of a body whether a condition holds there, or a neighbour."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import InputError
from ..core.ranges import Array
from ..physics.conditions import (
    Condition,
    Face,
    FlowRate,
    Natural,
    NoFlow,
    NormalVelocity,
    NoSlip,
    Pressure,
    Slip,
    Traction,
)
from ..physics.flow import Darcy, Flow, Stokes
from .body import Body, Member

# These need an outward direction, which a face inside a region lacks.
_ONE_SIDED = (Traction, Pressure, NormalVelocity, FlowRate, Natural, Face)


@dataclass(frozen=True, eq=False)
class Wall:
    """Sides of a member with their conditions; ``what`` names them in messages."""

    member: Member
    conditions: tuple[Condition, ...]
    sides: Array
    what: str


@dataclass(frozen=True, eq=False)
class Boundary:
    """The walls of a body, and the sides at which it takes traces from each other body."""

    walls: list[Wall]
    interfaces: dict[Body, Array]

    def sides(self, *kinds: type[Condition]) -> Array:
        """Those of the walls with a condition of some kinds; by default of all."""
        chosen = [w.sides for w in self.walls if isinstance(w.conditions[0], kinds or Condition)]
        return np.vstack([np.empty((0, 2), dtype=int), *chosen])


def boundaries_of(bodies: list[Body]) -> dict[Body, Boundary]:
    """That of each body."""
    found = {body: _boundary_of(body, bodies) for body in bodies}
    for fluid in (body for body in bodies if isinstance(body.physics, Stokes)):
        sides = found[fluid].sides(NoSlip, Slip)
        seals = fluid.facets(sides[~np.isin(sides[:, 0], fluid.region_cells)])
        for body in bodies:
            if isinstance(body.physics, Darcy) and body.geometry.mesh is fluid.geometry.mesh:
                found[body] = _sealed(body, found[body], seals)
    return found


def _sealed(body: Body, boundary: Boundary, seals: Array) -> Boundary:
    """Close a porous body where the fluid's layer in it ends at a wall.

    The layer is the fluid's, so what Darcy let through there would be missing from the balance.
    """
    walls = []
    for wall in boundary.walls:
        covered = np.isin(body.facets(wall.sides), seals)
        if isinstance(wall.conditions[0], NoFlow | Face) or not covered.any():
            walls.append(wall)
        elif covered.all():
            raise InputError(
                f"The fluid's layer in {body.name} covers all the faces of {wall.what}. Refine "
                "the mesh there, or give it fluid_layers='sharp'."
            )
        else:
            walls.append(replace(wall, sides=wall.sides[~covered]))
            walls.append(replace(wall, conditions=(NoFlow(),), sides=wall.sides[covered]))
    return replace(boundary, walls=walls)


def _boundary_of(body: Body, bodies: list[Body]) -> Boundary:
    """Sort the sides, and refuse any that is left with no condition or with two."""
    sides = body.topology.boundary(body.cells)
    others = [other for other in bodies if other is not body]
    rule = body.rule(sides, 0)
    centres = slice(rule.weights.shape[1] // 2, None, rule.weights.shape[1])
    outside, inside = (body.stepped(rule, direction)[centres] for direction in (1, -1))
    beyond = np.array(
        [each.holds(body, body.across(sides), outside) for each in others], dtype=bool
    )
    within = np.array([each.holds(body, sides[:, 0], inside) for each in others], dtype=bool)
    beyond, within = (each.reshape(len(others), len(sides)) for each in (beyond, within))
    walls = [
        wall for member in body.members for wall in _given(body, member, sides[~beyond.any(axis=0)])
    ]
    given = np.concatenate([np.empty(0, dtype=int), *(body.facets(wall.sides) for wall in walls)])
    left = ~np.isin(body.facets(sides), given)
    interfaces = {}
    within[[_is_sharp(body, other) for other in others]] = True
    for other, chosen in zip(others, beyond & within, strict=True):
        if (chosen & left).any():
            _check_pair(body, other)
            interfaces[other] = sides[chosen & left]
            left &= ~chosen
    for other, touching in zip(others, beyond & left, strict=True):
        if touching.any():
            raise InputError(
                f"{body.name} and {other.name} touch but do not overlap, at "
                f"{body.geometry._describe_facets(body.facets(sides[touching]))}. Extend one into "
                "the other. On one mesh that is automatic for regions with the same elements, and "
                "for Stokes and Darcy with fluid_layers of at least 1, or 'sharp'."
            )
    in_porous = ~np.isin(sides[:, 0], body.region_cells)
    for member in body.members:
        own, default = left & np.isin(sides[:, 0], member.cells), member.physics._default
        # The fluid's layer in a porous body ends at that body's walls.
        seal = default if default == (Slip(),) else (NoSlip(),)
        walls.append(Wall(member, seal, sides[own & in_porous], "the default condition"))
        rest = sides[own & ~in_porous]
        if len(rest) and default is None:
            raise InputError(
                f"{member.physics.name} has no condition on "
                f"{member.physics.region.geometry._describe_facets(body.facets(rest))}. "
                "Add one to bcs, or give a default for all such walls."
            )
        walls.append(Wall(member, default or (), rest, "the default condition"))
    return Boundary([wall for wall in walls if len(wall.sides)], interfaces)


def _given(body: Body, member: Member, outer: Array) -> list[Wall]:
    """The walls of a member's ``bcs``; ``outer`` are the sides with no physics beyond them."""
    physics = member.physics
    walls: list[Wall] = []
    geometry = physics.region.geometry
    for key, conditions in physics._bcs.items():
        label = "a predicate" if callable(key) else repr(key)
        facets = geometry.facets(key)
        sides = body.sides(facets, member.cells)
        if callable(key):
            sides = sides[np.isin(body.facets(sides), body.facets(outer))]
        if not np.isin(sides[:, 0], physics.region.cells).any():
            raise InputError(
                f"{physics.name} has a condition on {label}, which is not on that region's "
                f"boundary ({geometry._describe_facets(facets)}). Give it to its own region."
            )
        inner = body.position[body.across(sides)] >= 0
        if inner.any() and isinstance(conditions[0], _ONE_SIDED):
            raise InputError(
                f"{physics.name} has a {type(conditions[0]).__name__} on {label}, which has faces "
                f"inside the region ({geometry._describe_facets(body.facets(sides[inner]))}). "
                "Only a wall, a Velocity or a Dirichlet value can be given there."
            )
        for wall in walls:
            shared = np.isin(body.facets(sides), body.facets(wall.sides))
            if shared.any() and wall.conditions != conditions:
                raise InputError(
                    f"{physics.name} has two conditions on "
                    f"{geometry._describe_facets(body.facets(sides[shared]))}: {wall.what} and "
                    f"that on {label}. Give each face one; a default covers those that have none."
                )
            sides = sides[~shared]
        walls.append(Wall(member, conditions, sides, f"the condition on {label}"))
    return walls


def _is_sharp(body: Body, other: Body) -> bool:
    pair = (body.physics, other.physics)
    sharp = any(isinstance(each, Darcy) and each._sharp for each in pair)
    return sharp and any(isinstance(each, Stokes) for each in pair)


def _check_pair(body: Body, other: Body) -> None:
    flows = isinstance(body.physics, Flow) and isinstance(other.physics, Flow)
    shared = all(
        name in other.fields and body.fields[name].is_nodal for name in body.physics._traces
    )
    if not (flows or shared):
        raise InputError(
            f"{body.name} cannot take its traces from {other.name}: each must be a Lagrange field "
            "that both have, under one name."
        )
