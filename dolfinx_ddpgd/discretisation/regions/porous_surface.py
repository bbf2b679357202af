"""Choose how a fluid meets a porous body that it touches: in a layer, or on the surface itself.

A fluid that reaches a depth w into the body slips along its surface as if by Saffman's law, with
the slip length w. That is right if w is about √K. A layer of cells that is far thicker widens
every gap, and the flow through a gap g grows as (1 + w/g)³.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning, InputError
from dolfinx_ddpgd.core.parametric.ranges import Box, union
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.parameter import ranges_in
from dolfinx_ddpgd.physics.splitting import is_uniform

from .body import NUDGE, Body, Member
from .coefficients import inner_points

# A slip length below this share of the gap changes the flow by less than 0.3 %.
_NEGLIGIBLE = 1e-3
# Slip puts the permeability's parameters into the fluid's operator, which takes only so many.
_MOST_SLIP_PARAMETERS = 3
_MOST_PROBES = 400


@dataclass(frozen=True, eq=False)
class _Fault:
    """Why a porous body cannot take a layer.

    Attributes:
        effect: What the layer would do, in words that follow "it would".
        message: The whole error, with the place and the cure.
    """

    effect: str
    message: str


@dataclass(frozen=True, eq=False)
class _Sharp:
    """Members of a porous body whose surface is sharp, and whose slip the user left open.

    Attributes:
        reason: Why it is sharp, in words that follow "as".
        gap: The least width of the fluid along the body.
    """

    porous: Body
    members: list[Member]
    reason: str
    gap: float


@dataclass(frozen=True, eq=False)
class _Layer:
    """The cells by which one fluid would reach into one porous body.

    Attributes:
        cells: The layer's cells, for each of the fluid's members.
        fault: Why the body cannot take the layer, if it cannot.
        width: The layer's thickness, at the place where it matters most.
        gap: The width of the fluid at that place.
        narrowest: The least width of the fluid anywhere along the body.
    """

    fluid: Body
    cells: list[Array]
    fault: _Fault | None
    width: float
    gap: float
    where: str
    narrowest: float

    def excess(self, slip_length: float) -> float:
        """The relative error ((g + w)/(g + slip length))³ − 1 of the flow through the gap g."""
        return ((self.gap + self.width) / (self.gap + slip_length)) ** 3 - 1

    def is_far_too_thick(self, slip_length: float) -> bool:
        """Whether the width implies an α below any known, or an unlikely α that matters much."""
        if self.width <= _NEGLIGIBLE * self.gap:
            return False
        return self.width > (1.5 if self.excess(slip_length) > 0.15 else 10) * slip_length


def couple(fluids: list[Body], porous_bodies: list[Body]) -> list[str]:
    """Extend the fluids into the porous bodies that they touch, or make those surfaces sharp.

    Returns:
        Notes for the model's summary, on what was chosen for the user.
    """
    notes, made_sharp = [], []
    for porous in porous_bodies:
        touching = [each for each in fluids if each.shares_mesh(porous)]
        contacts = {fluid: _contact(fluid, porous) for fluid in touching}
        chosen = _chosen_layers(porous, touching)
        if porous.sharp:
            made_sharp += _sharp_by_neighbours(porous, fluids, contacts)
        if porous.sharp or chosen == 0:
            continue
        layers = [
            _layer(f, porous, sides, chosen or 1) for f, sides in contacts.items() if len(sides)
        ]
        root = np.sqrt(min(member.least["permeability"] for member in porous.members))
        thick = [layer for layer in layers if layer.fault or layer.is_far_too_thick(root)]
        if chosen is None and (unfit := thick or [each for each in layers if _drawback(each)]):
            porous.sharp = True
            effect = "be far thicker than √K" if thick else _drawback(unfit[0])
            effect = unfit[0].fault.effect if unfit[0].fault else effect
            reason = f"a layer of its cells ({unfit[0].width:.2g}) would {effect}"
            gap = min(layer.narrowest for layer in layers)
            made_sharp.append(_Sharp(porous, porous.members, reason, gap))
            continue
        for layer in layers:
            _extend(layer, porous, root)
            if chosen is None:
                notes.append(_kept_note(layer, porous, root))
    return notes + _choose_slip(made_sharp, fluids, porous_bodies)


def _drawback(layer: _Layer) -> str:
    """What speaks against a layer of any thickness, in words that follow "it would"; or nothing."""
    if layer.fluid.moves:
        return "change its thickness with the shape"
    if layer.fluid.is_periodic:
        return "have to be periodic too"
    if any(member.physics._traits.drag for member in layer.fluid.members):
        return "carry the fluid's drag into it"
    return ""


def _kept_note(layer: _Layer, porous: Body, root: float) -> str:
    """The note on a default layer: its thickness w, and the α = √K/w from ``root`` = √K up."""
    roots = (root, max(root, _greatest_root(porous, porous.members)))
    alphas = " to ".join(dict.fromkeys(f"{each / layer.width:.2g}" for each in roots))
    return (
        f"{layer.fluid.name} reaches one layer of cells ({layer.width:.2g}) into {porous.name}, "
        f"which stands for a slip with α = √K/w = {alphas}. To choose α, give slip=."
    )


def _sharp_by_neighbours(
    porous: Body, fluids: list[Body], contacts: dict[Body, Array]
) -> list[_Sharp]:
    """The members that touch a fluid and are sharp only because another member asked for it."""
    unset = [member for member in porous.members if not member.physics._surface().sharp]
    touched, gaps = [np.empty(0, dtype=int)], []
    for fluid in fluids if unset else ():
        if fluid in contacts:
            sides, cells = contacts[fluid], fluid.across(contacts[fluid])
        else:
            sides, cells = _contact_across_meshes(fluid, porous)
        if len(sides):
            points, normals = _centres(fluid, sides[:: 1 + len(sides) // _MOST_PROBES])
            gaps.append(_gaps(fluid, points, -normals).min())
            touched.append(cells)
    members = [each for each in unset if np.isin(np.concatenate(touched), each.cells).any()]
    reason = "it is joined to a porous region that has one"
    return [_Sharp(porous, members, reason, min(gaps))] if members else []


def _choose_slip(surfaces: list[_Sharp], fluids: list[Body], bodies: list[Body]) -> list[str]:
    """Give sharp surfaces α = 1 where it matters and is affordable, and a note on each."""
    shares = {each: _greatest_root(each.porous, each.members) / each.gap for each in surfaces}
    # A shape may narrow the gap, and its build has the permeability's parameters anyway.
    moves = any(each.moves for each in bodies)
    slipping = [each for each in surfaces if moves or shares[each] > _NEGLIGIBLE]
    notes, affordable = [], moves or _can_afford_slip(fluids, bodies, slipping)
    for surface in surfaces:
        slips = affordable and surface in slipping
        for member in surface.members:
            member.slip = 1 if slips else None
        name = " + ".join(member.physics.name for member in surface.members)
        notes.append(
            f"{name} has a sharp interface with {'slip=1' if slips else 'no slip'}, as "
            f"{surface.reason}."
        )
        if not slips and shares[surface] > 3 * _NEGLIGIBLE:
            warnings.warn(
                f"{notes[-1]} At the greatest permeability, a slip length of √K would raise the "
                f"flow through the narrowest gap by up to {3 * shares[surface]:.0%}. To include "
                "it, give slip=1, which puts the permeability's parameters into the fluid too.",
                AccuracyWarning,
                stacklevel=7,
            )
    return notes


def _chosen_layers(porous: Body, fluids: list[Body]) -> int | None:
    """Apply what the user asked for, and give the number of layers if that was given."""
    surfaces = [member.physics._surface() for member in porous.members]
    counts = [each.layers for each in surfaces if each.layers is not None]
    porous.sharp = any(each.sharp for each in surfaces) and not any(counts)
    for member, surface in zip(porous.members, surfaces, strict=True):
        if surface.slip is None:
            continue
        member.slip = surface.slip
        if any(counts) or any(np.isin(member.cells, f.region_cells).any() for f in fluids):
            raise InputError(
                f"{member.physics.name} has slip=, which needs a sharp interface, but the fluid "
                f"reaches into {porous.name}. Make the regions disjoint, and give no part of it "
                "fluid_layers."
            )
    return max(counts, default=None)


def _contact(fluid: Body, porous: Body) -> Array:
    """The fluid's open sides against those pieces of a porous body that it does not overlap."""
    topology = fluid.topology
    sides = topology.boundary(fluid.region_cells)
    sides = sides[porous.marked(porous.cells)[fluid.across(sides)]]
    walled = [np.isin(fluid.facets(sides), body.named_facets()) for body in (fluid, porous)]
    if (walled[0] != walled[1]).any():
        where = fluid.geometry._describe_facets(fluid.facets(sides[walled[0] != walled[1]]))
        raise InputError(
            f"A condition is given on the interface of {fluid.name} and {porous.name}: {where}. "
            "Leave the interface out of bcs; or, for a wall between them, give both a condition."
        )
    return sides[~walled[0] & np.isin(fluid.across(sides), _not_overlapped(fluid, porous))]


def _contact_across_meshes(fluid: Body, porous: Body) -> tuple[Array, Array]:
    """The fluid's sides against a porous body on another mesh, and that body's cells there."""
    sides = fluid.topology.boundary(fluid.region_cells)
    points = _centres(fluid, sides)[0]
    steps = NUDGE * (points - fluid.topology.midpoints(sides[:, 0]))
    beyond, within = (porous.locator.find(points + each)[0] for each in (steps, -steps))
    against = (beyond >= 0) & (within < 0)
    return sides[against], porous.cells[beyond[against]]


def _not_overlapped(fluid: Body, porous: Body) -> Array:
    """The cells of those connected pieces of a porous body that the fluid does not overlap."""
    overlapped = fluid.marked(fluid.region_cells)
    pieces = [
        each for each in fluid.topology.components(porous.cells) if not overlapped[each].any()
    ]
    return np.concatenate([np.empty(0, dtype=int), *pieces])


def _layer(fluid: Body, porous: Body, sides: Array, count: int) -> _Layer:
    """Grow ``count`` layers of cells from a fluid's sides into a porous body, and measure them."""
    topology, before = fluid.topology, fluid.cells
    free, cells = np.setdiff1d(_not_overlapped(fluid, porous), before), []
    for member in fluid.members:
        seeds = np.intersect1d(sides[:, 0], member.cells)
        cells.append(np.intersect1d(topology.grow(seeds, count, free), free))
        free = np.setdiff1d(free, cells[-1])
    strip = np.concatenate(cells)
    fault = _fault(fluid, porous, strip, count)
    probes = sides[:: 1 + len(sides) // _MOST_PROBES]
    points, normals = _centres(fluid, probes)
    gaps = _gaps(fluid, points, -normals)
    # The layer's mean thickness, scaled by how deep the first cell is at each place.
    mesh, first = fluid.whole_mesh, fluid.across(probes)
    mean = mesh.on(strip).quadrature(2)[1].sum() / mesh.facet_rule(sides, 2).weights.sum()
    corners = topology.vertex_points[topology.cell_vertices[first]]
    depths = np.einsum("pvi,pi->pv", corners - points[:, None], normals).max(axis=1)
    widths = depths if count == 1 else mean * depths / depths.mean()
    worst = (widths / gaps).argmax()
    return _Layer(fluid, cells, fault, widths[worst], gaps[worst], place(points[worst]), gaps.min())


def _fault(fluid: Body, porous: Body, strip: Array, count: int) -> _Fault | None:
    """What is wrong if a fluid takes ``strip``: ``count`` layers of a porous body's cells."""
    topology, walls = fluid.topology, fluid.named_facets()
    core = np.setdiff1d(porous.cells, strip)
    thin = np.setdiff1d(strip, topology.grow(core, count + 2, strip))
    if len(thin) == 0:
        pieces = topology.components(fluid.cells, walls)
        if len(topology.components(np.append(fluid.cells, strip), walls)) == len(pieces):
            return None
        bridges = _bridges(fluid, pieces, strip, walls)
        # A bridge under a wall has the porous medium below it; one through a membrane has none.
        if len(bridges) and np.isin(bridges, topology.grow(core, count, strip)).all():
            where = place(topology.midpoints(bridges[:1])[0])
            return _Fault(
                "pass under a wall",
                f"The fluid reaches {count} layer(s) into {porous.name}, so it would pass under "
                f"the wall near {where} and join the fluid on the other side. Give that region "
                "slip=1 or fluid_layers='sharp'.",
            )
        thin = bridges if len(bridges) else strip
    return _Fault(
        "leave no porous medium",
        f"{porous.name} is too few cells thick near {place(topology.midpoints(thin[:1])[0])}: the "
        f"fluid reaches {count} layer(s) into it, which would leave no porous medium there. "
        "Refine the mesh there, or give it slip=1 or fluid_layers='sharp'.",
    )


def _bridges(fluid: Body, pieces: list[Array], strip: Array, walls: Array) -> Array:
    """The cells of ``strip`` in which separate pieces of fluid meet, as they spread through it."""
    labels, in_strip = np.full(len(fluid.marked(strip)), -1), fluid.marked(strip)
    for number, cells in enumerate(pieces):
        labels[cells] = number
    pairs = np.delete(fluid.topology.facet_cells, walls, axis=0)
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    cells, neighbours = pairs[in_strip[pairs[:, 0]]].T
    while (front := (labels[cells] < 0) & (labels[neighbours] >= 0)).any():
        labels[cells[front]] = labels[neighbours[front]]
    return np.unique(cells[(labels[neighbours] >= 0) & (labels[neighbours] != labels[cells])])


def _centres(body: Body, sides: Array) -> tuple[Array, Array]:
    """The midpoint and the outward normal of each side."""
    rule = body.whole_mesh.facet_rule(sides, 0)
    shares = (rule.weights / rule.weights.sum(axis=1, keepdims=True))[..., None]
    return (shares * rule.points).sum(axis=1), (shares * rule.normals).sum(axis=1)


def _gaps(fluid: Body, points: Array, inward: Array) -> Array:
    """From each point of a surface, the distance across the fluid to the boundary that faces it."""
    cells = fluid.region_cells
    sides = np.vstack([fluid.topology.boundary(cells), fluid.sides(fluid.named_facets(), cells)])
    targets, outward = _centres(fluid, sides)
    gaps = np.full(len(points), np.ptp(targets, axis=0).max())
    for index, (point, direction) in enumerate(zip(points, inward, strict=True)):
        ahead = (targets - point) @ direction
        distances = np.linalg.norm(targets - point, axis=1)
        facing = (outward @ direction > 0.5) & (ahead > 0.3 * distances)
        if facing.any():
            gaps[index] = ahead[facing][distances[facing].argmin()]
    return gaps


def _extend(layer: _Layer, porous: Body, root: float) -> None:
    """Give a layer's cells to its fluid. Warn if it is far thicker than ``root``, which is √K."""
    if layer.fault:
        raise InputError(layer.fault.message)
    for member, cells in zip(layer.fluid.members, layer.cells, strict=True):
        member.cells = np.union1d(member.cells, cells).astype(np.int32)
    if layer.is_far_too_thick(root):
        warnings.warn(
            f"The fluid reaches {layer.width:.2g} into {porous.name}, which acts as the slip "
            f"length, but the least permeability asks for about √K = {root:.2g}. That raises the "
            f"flow through the gap of {layer.gap:.2g} at {layer.where} by up to "
            f"{layer.excess(root):.1%}. Put a thinner layer of cells along the interface, or "
            "give slip=1 in place of fluid_layers.",
            AccuracyWarning,
            stacklevel=7,
        )


def _greatest_root(porous: Body, members: list[Member]) -> float:
    """The greatest √K over the cells of some members and over the parameters."""
    references = inner_points(porous.whole_mesh.nodes.cell)[:1]

    def greatest(permeability: Any, cells: Array) -> float:
        values = point_values(permeability, porous.window(cells), cells, references)
        box = Box(values.ranges)
        return max(values.at(box, each).max() for each in box.cover(8, seed=0))

    found = []
    for member in members:
        found += porous.in_batches(member.cells, partial(greatest, member.positive["permeability"]))
    return float(np.sqrt(max(found)))


def _can_afford_slip(fluids: list[Body], porous_bodies: list[Body], surfaces: list[_Sharp]) -> bool:
    """Whether the fluids' operators could still be tabulated if some more surfaces slip."""
    added = [ranges_in(each.positive["permeability"]) for s in surfaces for each in s.members]
    viscosities = [
        member.physics._positive(fluid.scope)["viscosity"]
        for fluid in fluids
        for member in fluid.members
    ]
    # One uniform viscosity only scales the operator.
    only_scales = all(is_uniform(each) and each == viscosities[0] for each in viscosities)
    own = [] if only_scales else [ranges_in(each) for each in viscosities]
    own += [
        ranges_in(member.positive["permeability"])
        for porous in porous_bodies
        for member in porous.members
        if member.slip is not None
    ]
    return len(union(*added, *own)) <= max(_MOST_SLIP_PARAMETERS, len(union(*own)))
