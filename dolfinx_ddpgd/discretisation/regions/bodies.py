"""Join the regions of one family that touch into bodies, and settle the cells of each."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.geometry import frozen
from dolfinx_ddpgd.physics.equations import Equations
from dolfinx_ddpgd.physics.splitting import are_equal, is_uniform

from .body import Body, Member
from .coefficients import check_not_negative, check_overlaps, least_coefficients
from .porous_surface import couple
from .revolution import check_revolved
from .seams import join_seams


def bodies_of(physics: Sequence[Equations], ranks: Ranks) -> tuple[list[Body], list[str]]:
    """The bodies with their final cells, and notes on what was chosen for the user.

    They come in the order in which they own overlaps: fluid first.
    """
    singles = [Body([Member(each, each.region.cells)], ranks) for each in physics]
    joined = np.array([[_joins(a, b) for b in singles] for a in singles])
    labels = connected_components(joined, directed=False)[1]
    bodies = [
        Body([singles[index].members[0] for index in np.flatnonzero(labels == label)], ranks)
        for label in np.unique(labels)
    ]
    bodies.sort(key=lambda body: body.traits.porous)
    for body in bodies:
        if body.geometry.dim != bodies[0].geometry.dim:
            raise InputError("The regions of a problem must all be 2D or all be 3D.")
        if (np.diff(body.cells) == 0).any():
            raise InputError(
                f"The regions of {body.name} touch and overlap too. Make them disjoint."
            )
    check_revolved(bodies)
    _share_depth(bodies)
    porous = [body for body in bodies if body.traits.porous]
    _check_coefficients(porous)
    notes = couple([body for body in bodies if body.traits.viscous], porous)
    _check_coefficients([body for body in bodies if body not in porous])
    check_overlaps(bodies)
    for body in bodies:
        join_seams(body)
        body.number_pieces()
    if bodies[0].scope.revolved:
        notes.append("The mesh is revolved about the x axis. Outputs are those of the whole body.")
    splits = dict.fromkeys(body.geometry._split for body in bodies if body.geometry._split)
    simplices = "triangles" if bodies[0].geometry.dim == 2 else "tetrahedra"
    return bodies, [*notes, *(f"The mesh's {each} are split into {simplices}." for each in splits)]


def _share_depth(bodies: list[Body]) -> None:
    """Give all bodies the depth of the fluids, if these have one. Refuses two depths."""
    fluids = [(body, m.physics) for body in bodies if body.traits.viscous for m in body.members]
    depths = [(physics.name, physics._depth(body.scope)) for body, physics in fluids]
    if all(each is None for _, each in depths):
        return
    (name, depth), *others = sorted(depths, key=lambda pair: pair[1] is None)
    if bodies[0].geometry.dim != 2:
        raise InputError(f"{name} has depth=, which is for 2D meshes. Leave it out.")
    if not is_uniform(depth):
        raise InputError(
            f"The depth of {name} must be one number: it may hold parameters, but not x. Mesh a "
            "chip whose depth varies in 3D."
        )
    for other, own in others:
        if own is None or not are_equal(own, depth):
            raise InputError(
                f"{name} and {other} differ in depth=. Give all fluids the same; or mesh a chip "
                "of several depths in 3D."
            )
    for body in bodies:
        body.scope.depth = depth


def _check_coefficients(bodies: list[Body]) -> None:
    for body in bodies:
        for member in body.members:
            positive = member.physics._positive(body.scope)
            member.positive = {name: frozen(value) for name, value in positive.items()}
            member.least = least_coefficients(body, member)
            if body.traits.viscous:
                member.weak_viscosity = frozen(member.physics._weak_viscosity(body.scope))
            if (density := member.physics._inertia(body.scope)) is not None:
                member.density = frozen(density)
                check_not_negative(
                    body, member.cells, member.density, f"density of {member.physics.name}"
                )
            if (screening := member.physics._screening(body.scope)) is not None:
                member.screening = frozen(screening)


def _joins(first: Body, second: Body) -> bool:
    """Whether two regions can share dofs: they are alike, and touch without overlapping."""
    a, b = first.physics, second.physics
    alike = first.same_family(second) and a._elements == b._elements and a._traces == b._traces
    if not alike or not first.shares_mesh(second):
        return False
    inside = second.marked(second.cells)
    if inside[first.cells].any():
        return False
    return bool(inside[first.across(first.topology.boundary(first.cells))].any())
