"""The terms of a body's equations, and the entities that each integral covers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..core.errors import InputError
from ..core.ranges import Array
from ..physics.scope import Where
from .body import Body, Member
from .boundaries import Boundary
from .integrals import Term, checked_form, terms_of


def equation_terms(body: Body, boundary: Boundary) -> tuple[list[Term], list[Term]]:
    """Those of the operator, and those of the load."""
    trial, test = (body.split(ufl.Argument(body.space, number)) for number in (1, 0))
    operator: list[Term] = []
    load: list[Term] = []
    for member in body.members:
        physics = member.physics
        form = checked_form(
            physics._residual(body.scope, trial, test), f"The form of {physics.name}"
        )
        for wall in (wall for wall in boundary.walls if wall.member is member):
            for condition in wall.conditions:
                integrand = physics._load(condition, body.scope, test, wall.what)
                if integrand is not None:
                    form -= integrand * body.scope.on(wall.sides)
        form = adopted(body, form)
        try:
            left, right = ufl.lhs(form), ufl.rhs(form)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"The form of {physics.name} is not linear: {error}") from None
        if not isinstance(left, ufl.Form) or left.empty():
            raise InputError(f"The form of {physics.name} has no term with a trial function.")
        for terms, side in ((operator, left), (load, right)):
            for integral in side.integrals() if isinstance(side, ufl.Form) else ():
                terms += terms_of(
                    integral, _own_entities(body, boundary, member, integral), body.space
                )
    return operator, load


def adopted(body: Body, form: Any) -> Any:
    """A form whose coefficients are on the body's mesh."""
    domain = body.geometry.mesh.ufl_domain()
    return ufl.Form(
        [
            each.reconstruct(integrand=body.scope.adopt(each.integrand()), domain=domain)
            for each in form.integrals()
        ]
    )


def selector_of(integral: Any) -> Any:
    """What restricts an integral: a selector, or None."""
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
    """Those of an integral within some cells; ``choose(kind, selector)`` applies a selector."""
    selector, kind = selector_of(integral), integral.integral_type()
    if kind == "cell":
        return (cells if selector is None else np.intersect1d(cells, choose("cells", selector)))[
            :, None
        ]
    if kind == "exterior_facet":
        own = walls[np.isin(walls[:, 0], cells)]
        return (
            own if selector is None else own[np.isin(body.facets(own), choose("facets", selector))]
        )
    pairs = body.topology.facet_cells
    facets = np.flatnonzero(body.marked(cells)[pairs[:, 0]] & (body.position[pairs[:, 1]] >= 0))
    facets = facets if selector is None else np.intersect1d(facets, choose("facets", selector))
    local = (body.topology.cell_facets[pairs[facets]] == facets[:, None, None]).argmax(axis=2)
    return np.dstack([pairs[facets], local]).reshape(-1, 4)


def _own_entities(body: Body, boundary: Boundary, member: Member, integral: Any) -> Array:
    data, geometry = integral.subdomain_data(), member.physics.region.geometry
    if isinstance(data, Where) and data.sides is not None:
        return data.sides
    found = entities(
        body,
        integral,
        member.cells,
        boundary.sides(),
        lambda kind, key: getattr(geometry, kind)(key),
    )
    if len(found) == 0 and selector_of(integral) is not None:
        raise InputError(
            f"The form of {member.physics.name} integrates over {selector_of(integral)!r}, which "
            "is not in that region or on its boundary."
        )
    return found
