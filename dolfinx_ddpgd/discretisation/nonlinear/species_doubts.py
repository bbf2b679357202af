"""Warn where a species' solution shows that its mesh or its conditions do not fit the flow."""

import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Concentration, NoFlux, Outflow

from .advection import Carried

# How far c may leave its bounds, as a share of its range.
_OVERSHOOT = 0.03
# The share that the scheme itself may have in the decay of the variance of c.
_NUMERICAL = 0.1
# The share of all flow that may go the wrong way through a condition.
_WRONG_WAY = 0.02


def doubts_of(carried: Carried, dofs: Array, at: str) -> dict[str, str]:
    """A message for each fault, by its kind; ``at`` names the parameter values."""
    name, found = carried.advection.space.body.name, _conditions(carried)
    # A uniform c has only rounding to show.
    if np.ptp(dofs) > 1e-7 * abs(dofs).max():
        found |= _bounds(carried, dofs) or _numerical_diffusion(carried, dofs)
    return {f"{kind} {name}": f"{name}{at}: {message}" for kind, message in found.items()}


def _conditions(carried: Carried) -> dict[str, str]:
    walls, body, found = carried.walls, carried.advection.space.body, {}
    flows = (carried.faces.weights * carried.flow.speeds).sum(axis=1)
    least = (
        _WRONG_WAY * abs(flows).sum() / 2
        + 1e-9 * abs(carried.flow.velocity).max() * carried.faces.weights.sum()
    )
    for number, wall in enumerate(walls.walls):
        own = (walls.numbers == number) & walls.is_open
        entering, leaving = own & (flows < 0), own & walls.is_opening & (flows > 0)
        if isinstance(wall.conditions[0], Outflow) and -flows[entering].sum() > least:
            where = body.geometry._describe_facets(body.facets(walls.sides[entering]))
            found["inflow"] = (
                f"fluid enters through an Outflow, on {where}, so nothing says what it carries. "
                "Give an inlet a Concentration, or move the outlet further downstream."
            )
        is_default = isinstance(wall.conditions[0], NoFlux) and wall.key is None
        if is_default and flows[leaving].sum() > 1e-7 * least:
            where = body.geometry._describe_facets(body.facets(walls.sides[leaving]))
            found["outflow"] = (
                f"fluid leaves through {where}, where the default NoFlux holds the species back. "
                "Give that Outflow(); or Rejection(1), if it is meant to."
            )
    return found


def _bounds(carried: Carried, dofs: Array) -> dict[str, str]:
    """The maximum principle: c stays between its given values, unless something adds or takes."""
    space, walls, own = carried.advection.space, carried.walls, carried.advection.terms.coefficients
    given = walls.sides[walls.having(Concentration)]
    on_given = dofs[space.fields[carried.advection.name].sampler.indices]
    on_given = on_given[space.fields[carried.advection.name].nodes.on_sides(space.local(given))]
    held_back = carried.rejections * carried.flow.speeds
    noise = 1e-9 * abs(carried.flow.velocity).max()
    is_lost = carried.uptakes.any() or not isinstance(own.decay, ufl.classes.Zero)
    ends = np.append(on_given, np.zeros(int(is_lost or held_back.min() < -noise or not len(given))))
    low, high, source = ends.min(), ends.max(), carried.source
    if held_back.max() > noise:
        low, high = (low if low >= 0 else -np.inf), (high if high <= 0 else np.inf)
    # The load of a quadratic element's vertex can be slightly negative for a positive source.
    margin = 0.3 * abs(source).max()
    low, high = (
        (-np.inf if source.min() < -margin else low),
        (np.inf if source.max() > margin else high),
    )
    excess = np.maximum(low - dofs, dofs - high)[space.cell_dofs].max(axis=1)
    # Beside a jump in the given values no mesh is fine enough, and the wiggle does little harm.
    jumps = given[np.ptp(on_given, axis=1) > 0.5 * np.ptp(dofs), 0]
    excess[space.position(space.body.topology.grow(jumps, 2, space.body.inside))] = 0
    if (share := excess.max() / np.ptp(dofs)) <= _OVERSHOOT:
        return {}
    where = place(space.body.topology.midpoints(space.cells[[excess.argmax()]])[0])
    return {
        "coarse": f"the concentration leaves its physical bounds by {share:.0%} of its range, as "
        f"the mesh cannot resolve a layer or a front. Refine it around {where}, and upstream."
    }


def _numerical_diffusion(carried: Carried, dofs: Array) -> dict[str, str]:
    """Test with c itself: exact advection only carries c²/2 out, and diffusion takes ∫ D|∇c|²."""
    space, faces, flow, centred = (
        carried.advection.space,
        carried.faces,
        carried.flow,
        dofs - dofs.mean(),
    )
    carried_out = (faces.weights * flow.speeds * faces.of(centred) ** 2).sum() / 2
    numerical = centred @ (flow.within @ dofs - flow.load) - carried_out
    share = abs(numerical) / (abs(numerical) + centred @ (carried.operator @ centred))
    throughput = (faces.weights * abs(flow.speeds)).sum() / 2 * np.ptp(dofs) ** 2
    if share <= _NUMERICAL or abs(numerical) < 1e-5 * throughput:
        return {}
    speeds = np.linalg.norm(flow.velocity, axis=2).mean(axis=1)
    worst = (np.ptp(dofs[space.cell_dofs], axis=1) ** 2 * speeds).argmax()
    where = place(space.body.topology.midpoints(space.cells[[worst]])[0])
    return {
        "coarse": f"numerical diffusion does {share:.0%} of the mixing, as the mesh cannot resolve "
        f"a layer or a front. Refine it around {where}, and downstream."
    }
