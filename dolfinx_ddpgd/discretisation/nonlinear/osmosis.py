"""The osmotic pressure π (c − c of the permeate) = π σ c, which holds a membrane's flow back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing, unknown_name
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary
from dolfinx_ddpgd.discretisation.forms.point_values import side_values_inside
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import check_not_negative
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.geometry import frozen
from dolfinx_ddpgd.physics.conditions import Membrane, NoFlux, Outflow, Rejection

from .advection import Carried
from .live import value_at
from .species import SpeciesTerms


@dataclass(frozen=True, eq=False)
class Osmosis:
    """The osmotic pressure of one species on one membrane.

    Attributes:
        fluid: The body that has the membrane.
        coefficient: π, as UFL.
        places: The membrane's sides, among those of the species' walls.
    """

    fluid: Body
    coefficient: Any
    places: Array

    def loads(self, space: BodySpace, carried: Carried) -> sparse.csr_array:
        """The matrix from the species' dofs to the load −∫ π σ c v·n, in the fluid's space."""
        own, sides = carried.advection.space, carried.walls.sides[self.places]
        fluxes = space.point_fluxes("velocity", space.rule(sides, own.body.facet_degree))
        factors = value_at(side_values_inside(self.coefficient, own, sides), carried.values)[..., 0]
        factors = factors * carried.rejections[self.places]
        points = np.arange(carried.faces.weights.size).reshape(len(carried.walls.sides), -1)
        shapes = carried.faces.shapes[points[self.places].ravel()]
        return sparse.csr_array(-fluxes.T @ sparse.diags(factors.ravel()) @ shapes)


def osmoses_of(
    flows: Mapping[Body, Boundary], species: Mapping[Body, SpeciesTerms]
) -> dict[Body, list[Osmosis]]:
    """For each species, the membranes on which it has an osmotic pressure. All ranks must call."""
    found: dict[Body, list[Osmosis]] = {body: [] for body in species}
    for fluid, wall in ((body, wall) for body, each in flows.items() for wall in each.walls):
        if not isinstance(membrane := wall.conditions[0], Membrane):
            continue
        what = f"osmotic= in {wall.what} of {fluid.name}"
        for body, given in _by_species(fluid, membrane.osmotic, list(species), what).items():
            coefficient, walls = frozen(body.scope.value(given, what)), species[body].walls
            places = np.flatnonzero(np.isin(body.facets(walls.sides), fluid.facets(wall.sides)))
            if (
                len(places) != len(wall.sides)
                or not walls.having(Rejection, NoFlux, Outflow)[places].all()
            ):
                raise InputError(
                    f"There is {what}, so all that membrane must be a boundary of {body.name}, "
                    "with a Rejection."
                )
            check_not_negative(body, np.unique(wall.sides[:, 0]), coefficient, f"value of {what}")
            found[body].append(Osmosis(fluid, coefficient, places))
    return found


def _by_species(fluid: Body, given: Any, bodies: list[Body], what: str) -> dict[Body, Any]:
    by_name = {each.physics._species_name or "concentration": each for each in bodies}
    if not isinstance(given, Mapping) and isinstance(
        fluid.scope.value(given, what), ufl.classes.Zero
    ):
        return {}
    if not bodies:
        raise InputError(
            f"There is {what}, but no species. Add a Transport; or for a known osmotic pressure, "
            "add that to pressure=."
        )
    if not isinstance(given, Mapping):
        if len(bodies) > 1:
            raise InputError(
                f"With several species, {what} is a dict by any of {listing(by_name)}."
            )
        return {bodies[0]: given}
    for name in given.keys() - by_name.keys():
        raise unknown_name("species", name, by_name)
    return {by_name[name]: value for name, value in given.items()}
