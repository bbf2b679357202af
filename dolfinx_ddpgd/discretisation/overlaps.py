"""Join regions of one kind that touch, and let the fluid reach into the porous regions."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.errors import AccuracyWarning, InputError
from ..core.ranges import Array
from ..physics.equations import Equations
from ..physics.flow import Darcy, Stokes
from .body import Body, Member
from .point_values import least_value


def bodies_of(physics: Sequence[Equations]) -> list[Body]:
    """The bodies with their final cells, in the order in which they own overlaps: fluid first."""
    singles = [Body([Member(each, each.region.cells)]) for each in physics]
    joined = np.array([[_joins(a, b) for b in singles] for a in singles])
    labels = connected_components(joined, directed=False)[1]
    bodies = [
        Body([singles[index].members[0] for index in np.flatnonzero(labels == label)])
        for label in np.unique(labels)
    ]
    bodies.sort(key=lambda body: isinstance(body.physics, Darcy))
    for body in bodies:
        if body.geometry.dim != bodies[0].geometry.dim:
            raise InputError("The regions of a problem must all be 2D or all be 3D.")
        if (np.diff(body.cells) == 0).any():
            raise InputError(
                f"The regions of {body.name} touch and overlap too. Make them disjoint."
            )
    for porous in (body for body in bodies if isinstance(body.physics, Darcy)):
        for fluid in (body for body in bodies if isinstance(body.physics, Stokes)):
            if fluid.geometry.mesh is porous.geometry.mesh:
                _reach_into(fluid, porous)
    for body in bodies:
        for member in body.members:
            _least_coefficients(body, member)
    return bodies


def _joins(first: Body, second: Body) -> bool:
    a, b = first.physics, second.physics
    alike = type(a) is type(b) and a._elements == b._elements and a._traces == b._traces
    if not alike or first.geometry.mesh is not second.geometry.mesh:
        return False
    inside = second.marked(second.cells)
    if inside[first.cells].any():
        return False
    return bool(inside[first.across(first.topology.boundary(first.cells))].any())


def _least_coefficients(body: Body, member: Member) -> dict[str, float]:
    return {
        name: least_value(
            value,
            f"{name} of {member.physics.name}",
            body.geometry.mesh,
            member.cells,
            body.whole_mesh,
        )
        for name, value in member.physics._positive(body.scope).items()
    }


def named_facets(body: Body) -> Array:
    """Those that a body's conditions choose by name or number, and not by a bare predicate."""
    chosen = [
        member.physics.region.geometry.facets(key)
        for member in body.members
        for key in member.physics._bcs
        if not callable(key)
    ]
    return np.concatenate([np.empty(0, dtype=int), *chosen])


def _reach_into(fluid: Body, porous: Body) -> None:
    topology = fluid.topology
    sides = topology.boundary(fluid.region_cells)
    sides = sides[porous.marked(porous.cells)[fluid.across(sides)]]
    walled = [np.isin(fluid.facets(sides), named_facets(body)) for body in (fluid, porous)]
    if (walled[0] != walled[1]).any():
        where = fluid.geometry._describe_facets(fluid.facets(sides[walled[0] != walled[1]]))
        raise InputError(
            f"A condition is given on the interface of {fluid.name} and {porous.name}: {where}. "
            "Leave the interface out of bcs; or, for a wall between them, give both a condition."
        )
    pieces = [
        piece
        for piece in topology.components(porous.cells)
        if not np.isin(piece, fluid.region_cells).any()
    ]
    within = np.concatenate([np.empty(0, dtype=int), *pieces])
    sides = sides[~walled[0] & np.isin(fluid.across(sides), within)]
    layers = max(member.physics._fluid_layers for member in porous.members)  # type: ignore[attr-defined]
    if len(sides) == 0 or layers == 0:
        return
    before = fluid.cells
    for member in fluid.members:
        seeds = np.intersect1d(sides[:, 0], member.cells)
        free = np.setdiff1d(within, fluid.cells)
        member.cells = np.union1d(member.cells, topology.grow(seeds, layers, free)).astype(np.int32)
    strip = np.setdiff1d(fluid.cells, before)
    core = np.setdiff1d(porous.cells, strip)
    stranded = np.setdiff1d(strip, topology.grow(core, layers + 2, strip))
    merged = len(topology.components(fluid.cells)) < len(topology.components(before))
    if len(stranded) or merged:
        where = fluid.geometry._describe_facets(
            topology.cell_facets[stranded if len(stranded) else strip][:1, 0]
        )
        raise InputError(
            f"{porous.name} is too few cells thick near {where}: the fluid reaches {layers} "
            "layer(s) into it, which would leave no porous medium there. Refine the mesh there, or "
            "give it fluid_layers='sharp'."
        )
    _warn_if_thick(fluid, porous, sides, strip)


def _warn_if_thick(fluid: Body, porous: Body, sides: Array, strip: Array) -> None:
    mesh = fluid.whole_mesh
    area = mesh.facet_rule(sides, 2).weights.sum()
    volume, fluid_volume = (
        mesh.on(each).quadrature(2)[1].sum() for each in (strip, fluid.region_cells)
    )
    walls = mesh.facet_rule(fluid.topology.boundary(fluid.region_cells), 2).weights.sum()
    width, gap = volume / area, 2 * fluid_volume / walls
    slip = np.sqrt(
        min(_least_coefficients(porous, each)["permeability"] for each in porous.members)
    )
    if width > 10 * slip and width > 1e-3 * gap:
        warnings.warn(
            f"The fluid reaches {width:.2g} into {porous.name}, which acts as the slip length, but "
            f"the least permeability asks for about √K = {slip:.2g}. That widens a channel of "
            f"{gap:.2g} by {width / gap:.1%}. Put a thinner layer of cells along the "
            "interface, or use fluid_layers='sharp'.",
            AccuracyWarning,
            stacklevel=7,
        )
