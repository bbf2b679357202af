"""A species' conditions, all in one form: the total outward flux is ((1 − σ) u·n + k) c.

`Outflow` has σ = 0, `NoFlux` σ = 1, and `Rejection` any σ. `Uptake` has σ = 1 and a rate k. A given
`Concentration` has σ = 0, and adds the diffusive flux that holds the value there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary, Wall
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import check_not_negative
from dolfinx_ddpgd.geometry import frozen
from dolfinx_ddpgd.physics.conditions import (
    Concentration,
    NoFlux,
    NormalVelocity,
    Outflow,
    Periodic,
    Rejection,
    Role,
    Uptake,
    Velocity,
)

# A UFL scalar, and the places of the sides on which it holds.
Patchwork = list[tuple[Any, Array]]


@dataclass(frozen=True, eq=False)
class SpeciesWalls:
    """The boundary of a species. Each array has an entry for each side.

    Attributes:
        sides: Those of one of ``walls`` after another.
        numbers: The wall that the side is in.
        is_open: Whether the flow can cross it.
        is_membrane: Whether the flow has a `Membrane` there.
        is_cut: Whether the flow has no wall there, as where the region ends within the fluid.
        rejections: The σ that are not zero, ``uptakes`` the k, and ``given`` the concentrations.
        sliding: The walls along which a fluid may move while little crosses, each with the u·n of
            its `NormalVelocity`, or zero for a `Velocity`.
    """

    walls: list[Wall]
    sides: Array
    numbers: Array
    is_open: Array
    is_membrane: Array
    is_cut: Array
    rejections: Patchwork
    uptakes: Patchwork
    given: Patchwork
    sliding: Patchwork

    def having(self, *kinds: type) -> Array:
        """Marks the sides whose condition is of some classes."""
        return np.array([isinstance(w.conditions[0], kinds) for w in self.walls])[self.numbers]


def walls_of(body: Body, boundary: Boundary, flows: Mapping[Body, Boundary]) -> SpeciesWalls:
    """The walls of a species in some flows. All ranks must call."""
    walls, rejections, uptakes, given = boundary.walls, Patchwork(), Patchwork(), Patchwork()
    sides = np.vstack([each.sides for each in walls])
    numbers = np.repeat(np.arange(len(walls)), [len(each.sides) for each in walls])
    for number, wall in enumerate(walls):
        (condition,), places = wall.conditions, np.flatnonzero(numbers == number)
        cells, what = np.unique(wall.sides[:, 0]), f"{wall.what} of {body.name}"
        if isinstance(condition, Concentration | Uptake) and body.on_axis(wall.sides).any():
            raise InputError(
                f"In {body.name}, {wall.what} lies on the axis of the revolved geometry, which has "
                "no area. The axis is y = 0, and needs no condition."
            )
        if isinstance(condition, Concentration):
            given.append((frozen(body.scope.value(condition.c, what)), places))
        if isinstance(condition, NoFlux | Uptake):
            rejections.append((ufl.as_ufl(1.0), places))
        if isinstance(condition, Uptake):
            uptakes.append((rate := frozen(body.scope.value(condition.k, what)), places))
            check_not_negative(body, cells, rate, f"rate k in {what}")
        if isinstance(condition, Rejection):
            rejections.append((share := frozen(body.scope.value(condition.share, what)), places))
            check_not_negative(body, cells, share, f"share in {what}")
            check_not_negative(body, cells, 1 - share, f"passing part 1 − share in {what}")
    facets = body.facets(sides)
    closed, permeable = (
        np.concatenate([flow.facets(own.sides_with(role)) for flow, own in flows.items()])
        for role in (Role.CLOSED, Role.PERMEABLE)
    )
    walled = np.concatenate([flow.facets(own.sides()) for flow, own in flows.items()])
    marks = ~np.isin(facets, closed), np.isin(facets, permeable), ~np.isin(facets, walled)
    is_given = np.isin(facets, body.facets(boundary.sides(Concentration)))
    sliding = _sliding(np.where(is_given, -1, facets), flows)
    found = SpeciesWalls(walls, sides, numbers, *marks, rejections, uptakes, given, sliding)
    _check_openings(body, facets, flows)
    _check_uptakes(body, boundary, flows)
    seams = np.concatenate([each.topology.twins.ravel() for each in flows])
    if (found.having(Periodic) & found.is_open & ~np.isin(facets, seams)).any():
        raise InputError(
            f"{body.name} is Periodic where its flow is not. Make both Periodic there."
        )
    _check_fixed(body, found)
    return found


def _sliding(facets: Array, flows: Mapping[Body, Boundary]) -> Patchwork:
    """The `SpeciesWalls.sliding` walls among some facets."""
    found = Patchwork()
    for flow, wall in ((flow, wall) for flow, own in flows.items() for wall in own.walls):
        condition, places = (
            wall.conditions[0],
            np.flatnonzero(np.isin(facets, flow.facets(wall.sides))),
        )
        if flow.traits.viscous and len(places) and isinstance(condition, Velocity | NormalVelocity):
            speed = condition.value if isinstance(condition, NormalVelocity) else 0
            found.append((frozen(flow.scope.value(speed, wall.what)), places))
    return found


def _check_openings(body: Body, facets: Array, flows: Mapping[Body, Boundary]) -> None:
    """Refuse fluid that appears or vanishes inside the species, whose walls are some facets."""
    for flow, wall in ((flow, wall) for flow, own in flows.items() for wall in own.walls):
        is_within = body.inside[wall.sides[:, 0]] & ~np.isin(flow.facets(wall.sides), facets)
        if is_within.any() and not wall.has(Role.CLOSED):
            raise InputError(
                f"{flow.name} has a {type(wall.conditions[0]).__name__} inside {body.name}, on "
                f"{body.geometry._describe_facets(flow.facets(wall.sides[is_within]))}. End the "
                "species' region there, or give it a condition on those faces."
            )


def _check_uptakes(body: Body, boundary: Boundary, flows: Mapping[Body, Boundary]) -> None:
    """Refuse an `Uptake` within the species where the flow has no baffle. It would be a barrier."""
    is_wall = np.zeros(body.topology.cell_facets.shape, dtype=bool)
    for own in flows.values():
        is_wall[tuple(own.sides().T)] = True
    sides = boundary.sides(Uptake)
    if len(inner := np.intersect1d(body.facets(sides[~is_wall[tuple(sides.T)]]), body.baffles)):
        raise InputError(
            f"{body.name} has an Uptake inside its region, on "
            f"{body.geometry._describe_facets(inner)}, which would let none of it through. Mesh "
            "the layer that takes it up, with decay= k over its thickness; or end the region there."
        )


def _check_fixed(body: Body, found: SpeciesWalls) -> None:
    """Refuse a piece in which no kind of condition can set the amount of the species."""
    if not isinstance(body.physics._species(body.scope).decay, ufl.classes.Zero):
        return
    pieces = body.piece_numbers[found.sides[:, 0]]
    # Clean fluid that enters and leaves sets it too.
    enters = pieces[found.having(NoFlux, Rejection) & found.is_open]
    flushed = np.intersect1d(enters, pieces[found.having(Outflow, Rejection) & found.is_open])
    loose = np.setdiff1d(pieces, np.append(pieces[found.having(Concentration, Uptake)], flushed))
    if len(loose):
        raise unfixed(body, found.sides[pieces == loose[0]])


def unfixed(body: Body, sides: Array, at: str = "") -> InputError:
    """The error for a piece within some sides whose equations are singular, ``at`` some values."""
    return InputError(
        f"Nothing sets the level of {body.name}{at} in the piece within "
        f"{body.geometry._describe_facets(body.facets(sides))}. Give an inlet or a wall there a "
        "Concentration, or an Uptake or a decay that is never zero."
    )
