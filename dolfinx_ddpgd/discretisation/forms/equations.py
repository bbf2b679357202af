"""The terms of a body's equations, and the entities that each integral covers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary, slip_sides
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.discretisation.regions.body import Body, Member
from dolfinx_ddpgd.physics.scope import Scope, Where

from .integrals import Term, checked_form, terms_of


def equation_terms(body: Body, boundary: Boundary, levels: Levels) -> tuple[list[Term], list[Term]]:
    """The affine terms of a body's bilinear form, and those of its linear form."""
    operator = _friction_terms(body, boundary)
    load = _flow_loads(body, boundary, levels)
    for member in body.members:
        physics = member.physics
        form = checked_form(
            physics._residual(body.scope, body.trial, body.test), f"The form of {physics.name}"
        )
        form = adopted(body, form)
        try:
            left, right = ufl.lhs(form), ufl.rhs(form)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"The form of {physics.name} is not linear: {error}") from None
        if not isinstance(left, ufl.Form) or left.empty():
            raise InputError(f"The form of {physics.name} has no term with a trial function.")
        for terms, side in ((operator, left), (load, right)):
            for integral in side.integrals() if isinstance(side, ufl.Form) else ():
                where = _own_entities(body, boundary, member, integral)
                terms += terms_of(body.scope.weighted(integral), where)
    return operator, load


def _terms(scope: Scope, form: Any, where: Array, factor: Weight = ONE) -> list[Term]:
    integrals = map(scope.weighted, form.integrals())
    return [term for each in integrals for term in terms_of(each, where, factor)]


def _flow_loads(body: Body, boundary: Boundary, levels: Levels) -> list[Term]:
    """The force and the given stresses of a flow, less what the level's known terms balance."""
    scope, test, load = body.scope, body.test, []
    for member in body.members:
        physics = member.physics
        if not body.traits.flow:
            continue
        for weight, force in levels.force_terms(body, physics._body_force(scope)):
            work = ufl.dot(force, physics._force_test(scope, test))
            load += _terms(scope, work * scope.dx, member.cells[:, None], weight)
        for wall in (wall for wall in boundary.walls if wall.member is member):
            given = physics._given_stress(wall.conditions[0], scope, wall.what)
            if given is None:
                continue
            sides = wall.sides[~body.inside[body.across(wall.sides)]]
            pieces = body.piece_numbers[sides[:, 0]]
            by_level: dict[Any, list[int]] = {}
            for piece in np.unique(pieces):
                known = [
                    t for t in levels.constants[body][piece].items() if isinstance(t[0], Weight)
                ]
                by_level.setdefault(tuple(known), []).append(piece)
            for constant, own in by_level.items():
                for weight, stress in levels.stress_terms(body, given, dict(constant)):
                    traction = stress if stress.ufl_shape else -stress * scope.n
                    work = ufl.dot(traction, test["velocity"])
                    load += _terms(scope, work * scope.ds, sides[np.isin(pieces, own)], weight)
    return load


def _friction_terms(fluid: Body, boundary: Boundary) -> list[Term]:
    """The terms ∫ αν (F u)·v of Saffman's law, on the porous surfaces along which a fluid slips.

    F is the medium's `Equations._surface_friction`.
    """
    scope, terms = fluid.scope, []
    for porous, bed, sides in slip_sides(fluid, boundary):
        u, v = fluid.trial["velocity"], fluid.test["velocity"]
        alpha = scope.value(bed.slip, f"the slip of {bed.physics.name}")
        drag = alpha * bed.physics._surface_friction(scope)
        for member in fluid.members:
            own = sides[np.isin(sides[:, 0], member.cells)]
            nu = fluid.just_inside(member.physics._weak_viscosity(scope), sides)
            if not extract_type(drag, ufl.Coefficient):
                work = nu * ufl.dot(fluid.just_inside(drag, sides, 1) * u, v)
                terms += _terms(scope, work * scope.ds, own)
                continue
            beyond = fluid.across(own)
            is_shared = porous.topology.cell_facets[beyond] == fluid.facets(own)[:, None]
            local = is_shared.argmax(axis=1)
            work = nu("+") * ufl.dot(fluid.just_inside(drag, sides)("-") * u("+"), v("+"))
            pairs = _terms(scope, work * ufl.dS(domain=scope.mesh), np.c_[own, beyond, local])
            terms += [replace(term, one_sided=True) for term in pairs]
    return terms


def adopted(body: Body, form: Any) -> Any:
    """A copy of a form with its coefficients and its integrals moved onto the body's mesh."""
    domain = body.scope.mesh.ufl_domain()
    return ufl.Form(
        [
            each.reconstruct(integrand=body.scope.adopt(each.integrand()), domain=domain)
            for each in form.integrals()
        ]
    )


def selector_of(integral: Any) -> Any:
    """The selector that restricts an integral's domain, or None."""
    data, number = integral.subdomain_data(), integral.subdomain_id()
    if isinstance(data, Where):
        return data.selector
    if isinstance(number, str):
        return None
    if data is not None:
        raise InputError(
            "A measure has subdomain_data of its own. Give the tags to the Geometry, and write "
            "dx(name) or ds(name) with the measures that the function receives."
        )
    return number


def entities(
    body: Body, integral: Any, cells: Array, walls: Array, choose: Callable[[str, Any], Array]
) -> Array:
    """The cells, sides or pairs of sides that an integral covers, as in `Term.entities`.

    Args:
        body: The body whose form has the integral.
        integral: A UFL integral over dx, ds or dS.
        cells: The cells to stay within.
        walls: The sides that count as the boundary.
        choose: ``choose("cells" or "facets", selector)`` gives what a selector chooses.
    """
    selector, kind = selector_of(integral), integral.integral_type()
    if kind == "cell":
        if selector is not None:
            cells = np.intersect1d(cells, choose("cells", selector))
        return cells[:, None]
    if kind == "exterior_facet":
        own = walls[np.isin(walls[:, 0], cells)]
        if selector is not None:
            own = own[np.isin(body.facets(own), choose("facets", selector))]
        return own
    pairs = body.topology.facet_cells
    facets = np.flatnonzero(body.marked(cells)[pairs[:, 0]] & body.inside[pairs[:, 1]])
    facets = facets if selector is None else np.intersect1d(facets, choose("facets", selector))
    local = (body.topology.cell_facets[pairs[facets]] == facets[:, None, None]).argmax(axis=2)
    return np.dstack([pairs[facets], local]).reshape(-1, 4)


def _own_entities(body: Body, boundary: Boundary, member: Member, integral: Any) -> Array:
    """The entities of an integral in a member's form. Refuses a selector that finds none."""
    geometry, walls = member.physics.region.geometry, boundary.sides()
    if body.seams and integral.integral_type() == "interior_facet":
        raise InputError(
            f"The form of {member.physics.name} has dS terms, which would be missing on its "
            "Periodic faces. Use continuous elements, or mesh several periods."
        )
    found = entities(
        body,
        integral,
        member.cells,
        walls[~np.isin(body.facets(walls), body.topology.twins)],
        lambda kind, key: getattr(geometry, kind)(key),
    )
    if len(found) == 0 and selector_of(integral) is not None:
        raise InputError(
            f"The form of {member.physics.name} integrates over {selector_of(integral)!r}, which "
            "is not in that region or on its boundary."
        )
    return found
