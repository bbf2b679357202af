"""Decide for every boundary side of a body whether a condition holds there, or a neighbour."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.regions.body import Body, Member, is_nodal
from dolfinx_ddpgd.physics.conditions import (
    Condition,
    Face,
    NoFlow,
    NoSlip,
    OnAxis,
    Role,
    Seepage,
    Slip,
)

from .inlets import check_inlets, joined_inlets
from .membranes import joined_membranes


@dataclass(frozen=True, eq=False)
class Wall:
    """The sides of a member on which one entry of ``bcs``, or the default, holds.

    Attributes:
        what: What messages call the condition.
        key: Its selector in ``bcs``; None for the default.
    """

    member: Member
    conditions: tuple[Condition, ...]
    sides: Array
    what: str
    key: Any = None

    def has(self, role: Role) -> bool:
        """Whether the wall's condition has a role, or any of several that are joined by ``|``."""
        return bool(self.conditions[0]._role & role)


@dataclass(frozen=True, eq=False)
class Boundary:
    """The walls of a body, and the sides at which it takes traces from each other body."""

    walls: list[Wall]
    interfaces: dict[Body, Array]

    def sides(self, *kinds: type[Condition]) -> Array:
        """The sides of the walls whose condition is of some classes; by default of all walls."""
        chosen = [w.sides for w in self.walls if isinstance(w.conditions[0], kinds or Condition)]
        return np.vstack([np.empty((0, 2), dtype=int), *chosen])

    def sides_with(self, role: Role) -> Array:
        """The sides of the walls whose condition has a role, or any of several."""
        chosen = [wall.sides for wall in self.walls if wall.has(role)]
        return np.vstack([np.empty((0, 2), dtype=int), *chosen])

    def porous_sides(self) -> Array:
        """The sides at which a porous body sets the velocity, or its normal part."""
        chosen = [s for other, s in self.interfaces.items() if other.traits.porous]
        return np.vstack([np.empty((0, 2), dtype=int), *chosen])


def boundaries_of(bodies: list[Body]) -> dict[Body, Boundary]:
    """Sort the boundary of each body into walls and interfaces."""
    found = {body: _boundary_of(body, bodies) for body in bodies}
    check_inlets({body: boundary.walls for body, boundary in found.items()})
    for body, boundary in found.items():
        others = [each for each in bodies if each is not body]
        walls = joined_membranes(body, joined_inlets(boundary.walls), others)
        found[body] = replace(boundary, walls=walls)
    for fluid in (body for body in bodies if body.traits.viscous):
        for body in bodies:
            if body.traits.porous and body.shares_mesh(fluid):
                found[fluid] = _fed(fluid, found[fluid], body, found[body])
                sides = found[fluid].sides_with(Role.CLOSED)
                seals = fluid.facets(sides[~np.isin(sides[:, 0], fluid.region_cells)])
                found[body] = _sealed(body, found[body], seals)
    return found


def slip_sides(fluid: Body, boundary: Boundary) -> list[tuple[Body, Member, Array]]:
    """Each porous body and member along which a fluid slips, with the fluid's sides there."""
    found = []
    for other, sides in boundary.interfaces.items():
        for member in (each for each in other.members if each.slip is not None):
            chosen = np.isin(fluid.beyond(sides, other), member.cells)
            if other.shares_mesh(fluid):
                chosen &= ~other.inside[sides[:, 0]]
            if chosen.any():
                found.append((other, member, sides[chosen]))
    return found


def _fed(fluid: Body, boundary: Boundary, porous: Body, porous_boundary: Boundary) -> Boundary:
    """Where the fluid reaches along a porous body's inlet, let it take that inlet's share.

    The layer is the fluid's, so a wall at its end would turn away what was prescribed there.
    """
    walls = boundary.walls
    for inlet in porous_boundary.walls:
        condition = inlet.conditions[0]
        if not inlet.has(Role.GIVES_FLUX):
            continue
        (given,) = porous.essentials(inlet.member.physics, condition, inlet.what)
        value, is_rate = given.value, given.kind == "flow rate"
        if is_rate:
            value = -value / porous.measured(partial(porous.area, inlet.sides))
        revised = []
        for wall in walls:
            in_layer = ~np.isin(wall.sides[:, 0], fluid.region_cells)
            is_wall = wall.has(Role.CLOSED)
            chosen = np.isin(fluid.facets(wall.sides), porous.facets(inlet.sides))
            # A rate enters whole below a wall of the layer, and the user's own overlap keeps any
            # opening that it was given.
            chosen &= np.where(in_layer, not (is_wall and is_rate), is_wall)
            if _is_same(wall.conditions[0], condition):
                chosen[:] = False
            revised.append(replace(wall, sides=wall.sides[~chosen]))
            revised.append(Wall(wall.member, (Seepage(value),), wall.sides[chosen], inlet.what))
        walls = [wall for wall in revised if len(wall.sides)]
    return replace(boundary, walls=walls)


def _is_same(first: Any, second: Any) -> bool:
    return type(first) is type(second) and first.value is second.value


def _sealed(body: Body, boundary: Boundary, seals: Array) -> Boundary:
    """Close a porous body where the fluid's layer in it ends at a wall.

    The layer is the fluid's, so what Darcy let through there would be missing from the balance.
    """
    walls = []
    for wall in boundary.walls:
        covered = np.isin(body.facets(wall.sides), seals)
        if wall.has(Role.CLOSED) or isinstance(wall.conditions[0], Face) or not covered.any():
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
    """Sort one body's sides into walls and interfaces. Refuses any with no condition or two."""
    sides = body.topology.boundary(body.cells)
    others = [other for other in bodies if other is not body]
    rule = body.rule(sides, 0)
    centres = slice(rule.weights.shape[1] // 2, None, rule.weights.shape[1])
    outside, inside = body.stepped(rule, 1)[centres], body.stepped(rule, -1)[centres]
    # A side is on an interface if another body lies both beyond it and within it.
    beyond = np.zeros((len(others), len(sides)), dtype=bool)
    within = np.zeros_like(beyond)
    for index, other in enumerate(others):
        beyond[index] = other.holds(body, body.across(sides), outside)
        within[index] = other.holds(body, sides[:, 0], inside)
    outer = sides[~beyond.any(axis=0)]
    walls = [wall for member in body.members for wall in _given(body, member, outer)]
    walls += _other_sides(body, walls) + _twins(body, walls)
    walls = _with_axis(body, walls, sides[body.on_axis(sides)])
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
                "for Stokes and Darcy unless fluid_layers is 0."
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
        inner = body.inside[body.across(sides)]
        if inner.any() and Role.ONE_SIDED in conditions[0]._role:
            raise InputError(
                f"{physics.name} has a {type(conditions[0]).__name__} on {label}, which has faces "
                f"inside the region ({geometry._describe_facets(body.facets(sides[inner]))}). "
                "Only a wall, a Membrane, a Velocity or a Dirichlet value can be given there."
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
        walls.append(Wall(member, conditions, sides, f"the condition on {label}", key))
    return walls


def _twins(body: Body, walls: list[Wall]) -> list[Wall]:
    """The second faces of a body's seams. Refuses any that has a condition of its own."""
    added: list[Wall] = []
    for seam in body.seams:
        for wall in (*walls, *added):
            if len(shared := np.intersect1d(body.facets(seam.twins), body.facets(wall.sides))):
                raise InputError(
                    f"{seam.name} are joined, but {wall.what} also holds on the second, at "
                    f"{body.geometry._describe_facets(shared)}. Leave that one out."
                )
        added.append(Wall(seam.member, (seam.condition,), seam.twins, "a Periodic condition"))
    return added


def _other_sides(body: Body, walls: list[Wall]) -> list[Wall]:
    """A baffle between two members that only one of them names is a wall for both."""
    covered = np.zeros(body.topology.cell_facets.shape, dtype=bool)
    for wall in walls:
        covered[tuple(wall.sides.T)] = True
    added = []
    for wall in walls:
        sides = body.sides(np.intersect1d(body.facets(wall.sides), body.baffles), body.cells)
        added.append(replace(wall, sides=sides[~covered[tuple(sides.T)]]))
    return added


def _with_axis(body: Body, walls: list[Wall], axis: Array) -> list[Wall]:
    """The given walls, and the sides on the axis of a revolved body as walls of their own.

    A line has no area, so a flow ignores a wall there. Other equations keep what they are given.
    """
    kept = []
    for wall in walls:
        on_axis = body.on_axis(wall.sides)
        if not body.traits.flow:
            axis = axis[~np.isin(body.facets(axis), body.facets(wall.sides))]
        elif on_axis.any() and on_axis.all() and not wall.has(Role.CLOSED):
            raise InputError(
                f"In {wall.member.physics.name}, {wall.what} lies on the axis of the revolved "
                "geometry, which has no area. The axis is y = 0, and needs no condition."
            )
        kept.append(replace(wall, sides=wall.sides[~(on_axis & body.traits.flow)]))
    return kept + [
        Wall(member, (OnAxis(),), axis[np.isin(axis[:, 0], member.cells)], "the axis")
        for member in body.members
    ]


def _is_sharp(body: Body, other: Body) -> bool:
    """Whether two bodies are a fluid and a porous medium that meet with no overlap."""
    with_fluid = any(each.traits.viscous for each in (body, other))
    return with_fluid and (body.sharp or other.sharp)


def _check_pair(body: Body, other: Body) -> None:
    """Refuse an interface at which ``other`` lacks the fields that ``body`` takes."""
    flows = body.traits.flow and other.traits.flow
    ours, theirs = body.physics._elements, other.physics._elements
    shared = all(name in theirs and is_nodal(ours[name]) for name in body.physics._traces)
    if not (flows or shared):
        raise InputError(
            f"{body.name} cannot take its traces from {other.name}: each must be a Lagrange field "
            "that both have, under one name."
        )
