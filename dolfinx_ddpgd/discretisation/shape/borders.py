"""The facets that mean something, and so keep their shape unless a move lists them."""

import warnings
from itertools import chain, filterfalse

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning
from dolfinx_ddpgd.core.parametric.weights import ONE
from dolfinx_ddpgd.discretisation.forms.integrals import Term
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.coefficients import inner_points
from dolfinx_ddpgd.discretisation.survey import BodySurvey, Survey
from dolfinx_ddpgd.geometry import CellField, Geometry, Straightened
from dolfinx_ddpgd.physics.conditions import Face

# A coefficient with more values than this is a field, and not a map of materials.
_MOST_ZONES = 16


def walls_of(survey: Survey) -> list[Array]:
    """The sets of facets that mean something: by a name, a condition, a region or an output."""
    walls: list[Array] = []
    geometries: dict[Geometry, Body] = {}
    for each in survey.bodies:
        body, topology = each.body, each.body.topology
        sides = [wall.sides for wall in each.boundary.walls]
        sides += [topology.boundary(member.physics.region.cells) for member in body.members]
        terms = [*each.operator, *each.load, *filterfalse(_is_reaction, chain(*each.outputs))]
        sides += [t.entities for t in terms if t.kind == "exterior_facet"]
        if each.species:
            sides += [each.species.walls.sides[reading.places] for reading in each.readings]
            sides += [reading.inner for reading in each.readings]
        zones = [t.entities[:, 0] for t in terms if t.kind == "cell"] + _zones(each)
        sides += map(topology.boundary, {z.tobytes(): z for z in zones}.values())
        walls += map(body.facets, sides)
        geometries |= {member.physics.region.geometry: body for member in body.members}
    for geometry, body in geometries.items():
        walls += map(geometry.facets, geometry.boundaries)
        walls += [body.facets(body.topology.boundary(geometry.cells(r))) for r in geometry.regions]
    return list({(own := np.unique(each)).tobytes(): own for each in walls}.values())


def _is_reaction(term: Term) -> bool:
    """Whether an output's term is over the cells around a baffle, whose extent means nothing.

    Such a term has a marker that fades across those cells. A user's arrays are constant in each.
    """
    fields = () if term.integrand is None else extract_type(term.integrand, CellField)
    return any(type(f) is CellField and f.ufl_element().embedded_superdegree > 0 for f in fields)


def faces_of(survey: Survey) -> dict[str, Array]:
    """The facets of each face by which a component joins its neighbours, under its description."""
    faces = {}
    for each in survey.bodies:
        for wall in each.boundary.walls:
            if isinstance(face := wall.conditions[0], Face):
                facets = each.body.facets(wall.sides)
                where = wall.member.physics.region.geometry._describe_facets(facets)
                faces[f"faces[{face.number}] ({where})"] = facets
    return faces


def _zones(surveyed: BodySurvey) -> list[Array]:
    """The sets of cells in which each array or DOLFINx function of the equations has one value."""
    body, zones = surveyed.body, list[Array]()
    if all(move.facets is None for move in body.geometry._moves or ()):
        return zones
    expressions = [each.integrand for each in (*surveyed.operator, *surveyed.load)]
    expressions += [each.value for each, _ in surveyed.essentials]
    references, cells = inner_points(body.whole_mesh.nodes.cell), body.cells
    fields = {each for e in expressions for each in extract_type(e, ufl.Coefficient)}
    for field in (each for each in fields if not isinstance(each, Straightened)):
        values = point_values(field, body.window(cells), cells, references).terms[ONE]
        rows, labels = np.unique(values[:, 0], return_inverse=True, axis=0)
        if np.ptp(values, axis=1).max() > 1e-12 * abs(values).max() or len(rows) > _MOST_ZONES:
            warnings.warn(
                f"{body.name} has an array or a DOLFINx function, whose values travel with the "
                "cells, and the morph leaves the cells inside to the library. Write the data as a "
                "function of x; or give morph one function for the whole mesh.",
                AccuracyWarning,
                stacklevel=7,
            )
        else:
            zones += [cells[labels.ravel() == label] for label in range(len(rows))]
    return zones
