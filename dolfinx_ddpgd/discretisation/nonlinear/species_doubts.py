"""Warn where a species' solution shows that its conditions, outputs or mesh do not fit the flow."""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Concentration, NoFlux, Outflow, Uptake
from dolfinx_ddpgd.physics.outputs import SpeciesFlux

from .advection import Carried
from .species_outputs import Reading, is_one_way, section
from .species_resolution import diffusivities, misfits, misplaced, unresolved, wall_nodes

# The share of all flow that may go the wrong way through a condition.
_WRONG_WAY = 0.02
# A cell's Péclet number, below which a flow does not count.
_SLIGHT = 1e-5
# The share of the species that the balance may miss.
_IMBALANCE = 1e-5
# How far c may fall below zero, as a share of the greatest given value.
_DEFICIT = 0.01
# The share by which a flux may grow each time that the cells shrink by the factor e.
_GROWTH = 0.01


def doubts_of(carried: Carried, dofs: Array, at: str, is_exact: bool) -> dict[str, str]:
    """A message for each fault, by its kind.

    Args:
        carried: The species in its flow.
        dofs: Its solution.
        at: Names the parameter values.
        is_exact: Whether flow and species are solved to rounding, so that they must balance.
    """
    name, found = carried.advection.space.body.name, _conditions(carried)
    found |= _used_up(carried, dofs)
    # A uniform c has only rounding to show.
    if np.ptp(dofs) > 1e-7 * abs(dofs).max():
        fluxes = carried.fluxes(dofs)
        for reading in carried.advection.terms.readings:
            is_flux = isinstance(reading.output, SpeciesFlux)
            found |= _jump(reading, carried, dofs, fluxes) if is_flux else _mean(reading, carried)
        if message := unresolved(carried, dofs, fluxes):
            found["coarse"] = message
        if is_exact:
            found |= _balance(carried, dofs, fluxes)
    if is_exact and (message := misplaced(carried)):  # too costly for every snapshot
        found["reaction"] = message
    return {f"{kind} {name}": f"{name}{at}: {message}" for kind, message in found.items()}


def _conditions(carried: Carried) -> dict[str, str]:
    walls, body, found = carried.walls, carried.advection.space.body, {}
    flows = (carried.faces.weights * carried.flow.speeds).sum(axis=1)
    least = (
        _WRONG_WAY * abs(flows).sum() / 2
        + 1e-9 * abs(carried.flow.velocity).max() * carried.faces.weights.sum()
    )
    # A flow this far below diffusion, as from the rounding of equal pressures, brings nothing in.
    slight = _SLIGHT * np.median(carried.operator.diagonal())
    for number, wall in enumerate(walls.walls):
        own = (walls.numbers == number) & walls.is_open
        entering, leaving = own & (flows < 0), own & ~walls.is_membrane & (flows > 0)
        if isinstance(wall.conditions[0], Outflow) and -flows[entering].sum() > least + slight:
            where = body.geometry._describe_facets(body.facets(walls.sides[entering]))
            found["inflow"] = (
                f"fluid enters through an Outflow, on {where}, so nothing says what it carries. "
                "Give an inlet a Concentration, or move the outlet further downstream."
            )
        is_default = isinstance(wall.conditions[0], NoFlux | Uptake) and wall.key is None
        if is_default and flows[leaving].sum() > 1e-7 * least:
            where = body.geometry._describe_facets(body.facets(walls.sides[leaving]))
            found["outflow"] = (
                f"fluid leaves through {where}, where the default condition holds the species "
                "back. Give that Outflow(); or Rejection(1), if it is meant to."
            )
    return found


def _used_up(carried: Carried, dofs: Array) -> dict[str, str]:
    """A sink of a fixed strength goes on taking where nothing is left."""
    given = carried.at(carried.walls.given)
    is_supplied = given.size and given.min() >= 0 and given.max() > 0
    if not is_supplied or carried.source.sum() >= 0 or dofs.min() >= -_DEFICIT * given.max():
        return {}
    return {
        "used up": f"the negative source takes more than arrives, so c falls to {dofs.min():.3g}. "
        "A real uptake stops at zero. Narrow the ranges, or give the uptake as decay=, which "
        "fades with c."
    }


def _balance(carried: Carried, dofs: Array, fluxes: Array) -> dict[str, str]:
    """Rounding breaks the balance where c grows as exp(Pe) against a dead end."""
    made, lost = carried.source, carried.operator @ dofs
    borne = (
        carried.faces.weights * abs(carried.flow.speeds * carried.at(carried.walls.given))
    ).sum()
    gross = abs(fluxes).sum() + abs(made).sum() + abs(lost.sum()) + borne
    missing = abs(fluxes.sum() - made.sum() + lost.sum())
    # A wall's flux is the small difference of large diffusive terms, each with its rounding.
    rounding = 1e-15 * abs(carried.operator).sum() * abs(carried.faces.of(dofs)).min()
    if missing <= _IMBALANCE * gross + rounding:
        return {}
    return {
        "balance": f"the balance misses {missing / gross:.1e} of what enters and leaves. The "
        "species may pile up without limit where fluid leaves and it cannot, or the flow may lose "
        "mass. Check the conditions at the outlets."
    }


def _mean(reading: Reading, carried: Carried) -> dict[str, str]:
    flows = section(reading, carried)[2]
    if is_one_way(flows) or not flows.any():
        return {}
    return {
        f"both ways {reading.name}": f"fluid crosses the faces of the output {reading.name!r} both "
        "ways, so it is weighted by area and not by flow. Choose faces that it crosses one way."
    }


def _jump(reading: Reading, carried: Carried, dofs: Array, fluxes: Array) -> dict[str, str]:
    """Where given values jump by Δ at a corner, the flux grows as (2/π) D Δ ln(1/h) for ever."""
    faces, is_given = carried.faces, carried.walls.having(Concentration)
    gaps, nodes = misfits(carried, dofs), wall_nodes(carried)
    counts = np.isin(np.arange(len(gaps)), reading.places)
    rim = np.intersect1d(nodes[is_given & counts], nodes[is_given & ~counts])
    beside = np.isin(nodes, rim).any(axis=1) & (gaps > 0)
    if not beside.any():
        return {}
    # The gap at the nearest point of the rule is about 2Δ/π, and an area over a size is the rim.
    sizes = np.linalg.norm(np.ptp(faces.rule.points, axis=1), axis=1) / 0.8
    normals, spread = faces.rule.normals, diffusivities(carried, faces.sides)
    across = np.einsum("spi,spij,spj->sp", normals, spread, normals)
    growth = beside * gaps * (faces.weights * across).sum(axis=1) / sizes
    if growth.sum() <= _GROWTH * abs(fluxes[reading.places]).sum():
        return {}
    where = place(faces.rule.points[growth.argmax()].mean(axis=0))
    return {
        f"jump {reading.name}": f"the output {reading.name!r} grows without limit as the mesh is "
        f"refined, since two different Concentrations meet near {where}. Leave a stretch of NoFlux "
        "between them, or make one an Uptake."
    }
