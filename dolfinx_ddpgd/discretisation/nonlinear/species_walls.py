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
    Outflow,
    Periodic,
    Rejection,
    Role,
    Uptake,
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
        is_opening: Whether it is on an inlet or an outlet of the flow.
        rejections: The σ that are not zero, and ``uptakes`` the k.
    """

    walls: list[Wall]
    sides: Array
    numbers: Array
    is_open: Array
    is_opening: Array
    rejections: Patchwork
    uptakes: Patchwork

    def having(self, *kinds: type) -> Array:
        """Marks the sides whose condition is of some classes."""
        return np.array([isinstance(w.conditions[0], kinds) for w in self.walls])[self.numbers]


def walls_of(
    body: Body, boundary: Boundary, flows: Mapping[Body, Boundary], closed: Array
) -> SpeciesWalls:
    """The walls of a species, given the facets that no flow crosses. All ranks must call."""
    walls, rejections, uptakes = boundary.walls, Patchwork(), Patchwork()
    sides = np.vstack([each.sides for each in walls])
    numbers = np.repeat(np.arange(len(walls)), [len(each.sides) for each in walls])
    for number, wall in enumerate(walls):
        (condition,), places = wall.conditions, np.flatnonzero(numbers == number)
        cells, what = np.unique(wall.sides[:, 0]), f"{wall.what} of {body.name}"
        if isinstance(condition, NoFlux | Uptake):
            rejections.append((ufl.as_ufl(1.0), places))
        if isinstance(condition, Uptake):
            uptakes.append((rate := frozen(body.scope.value(condition.k, what)), places))
            check_not_negative(body, cells, rate, f"rate k in {what}")
        if isinstance(condition, Rejection):
            rejections.append((share := frozen(body.scope.value(condition.share, what)), places))
            check_not_negative(body, cells, share, f"share in {what}")
            check_not_negative(body, cells, 1 - share, f"passing part 1 − share in {what}")
    roles, facets = Role.GIVES_FLUX | Role.GIVES_STRESS, body.facets(sides)
    openings = np.concatenate([flow.facets(own.sides_with(roles)) for flow, own in flows.items()])
    marks = ~np.isin(facets, closed), np.isin(facets, openings)
    found = SpeciesWalls(walls, sides, numbers, *marks, rejections, uptakes)
    seams = np.concatenate([each.topology.twins.ravel() for each in flows])
    if (found.having(Periodic) & found.is_open & ~np.isin(facets, seams)).any():
        raise InputError(
            f"{body.name} is Periodic where its flow is not. Make both Periodic there."
        )
    _check_fixed(body, found)
    return found


def _check_fixed(body: Body, found: SpeciesWalls) -> None:
    """Refuse a piece in which nothing sets the amount of the species."""
    if not isinstance(body.physics._species(body.scope).decay, ufl.classes.Zero):
        return
    pieces = body.piece_numbers[found.sides[:, 0]]
    # Clean fluid that enters and leaves sets it too.
    enters = pieces[found.having(NoFlux, Rejection) & found.is_open]
    flushed = np.intersect1d(enters, pieces[found.having(Outflow, Rejection) & found.is_open])
    loose = np.setdiff1d(pieces, np.append(pieces[found.having(Concentration, Uptake)], flushed))
    if len(loose):
        where = body.geometry._describe_facets(body.facets(found.sides[pieces == loose[0]]))
        raise InputError(
            f"Nothing sets the level of {body.name} in the piece within {where}. Give an inlet or "
            "a wall there a Concentration or an Uptake, or give a decay."
        )
