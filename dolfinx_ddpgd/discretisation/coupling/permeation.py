"""A membrane's law u·n = L (p − p₀), as a term of the operator.

The normal stress on the membrane is p₀ + u·n/L, so the weak form gains ∫ (u·n)(v·n)/L. Between two
fluids, the velocity is continuous and the pressure jumps, and the same term counts once.

Other conditions hold the nodes on a membrane's rim, which would close a share of each cell there.
So the term is ∫ (u·n)(v·n)/(L w), where w is the normal part of a discrete velocity that is zero at
the held nodes, one away from them, and has ∫ w = ∫ 1. A uniform p − p₀ then gives
u·n = L (p − p₀) w, and so the exact flow rate on any mesh.
"""

from functools import partial

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import FacetRule
from dolfinx_ddpgd.discretisation.conditions.surfaces import WallNodes
from dolfinx_ddpgd.discretisation.conditions.velocity_conditions import Wanted
from dolfinx_ddpgd.discretisation.forms.point_values import side_values_inside
from dolfinx_ddpgd.discretisation.pressure.levels import Levels

from .coupled import Coupled

# The least w that is divided by. It is zero on a facet whose nodes are all held.
_NEARLY_CLOSED = 1e-3


def add_membranes(coupled: Coupled, essentials: Wanted, levels: Levels) -> None:
    """Add the terms of a fluid's membranes. No port may have fixed any of its dofs yet."""
    space, body = coupled.space, coupled.body
    for essential, every in essentials:
        if essential.kind != "permeable" or len(sides := space.within(every)) == 0:
            continue
        rule, is_inner = space.rule(sides), body.inside[body.across(sides)]
        shares = np.where(is_inner, 0.5, 1.0)  # an inner face is there with both its sides
        fluxes = space.point_fluxes("velocity", rule) @ coupled.constraints.basis
        profile = np.maximum(_profile(coupled, sides, shares, rule), _NEARLY_CLOSED)
        factors = shares[:, None] / (rule.weights * profile)
        resistances = side_values_inside(1 / essential.value, space, sides)
        coupled.operators.append(resistances.map(partial(_matrix, fluxes, factors)))
        coupled.push(rule, _level_steps(coupled, sides, rule, levels), levels)


def _matrix(fluxes: sparse.csr_array, factors: Array, resistances: Array) -> sparse.csr_array:
    return sparse.csr_array(fluxes.T @ sparse.diags(factors.ravel() * resistances.ravel()) @ fluxes)


def _profile(coupled: Coupled, sides: Array, shares: Array, rule: FacetRule) -> Array:
    """w at the points of a rule: what each side lacks of its area goes to its own free nodes."""
    space, constraints = coupled.space, coupled.constraints
    field = space.fields["velocity"]
    wall, count = WallNodes.on(space, field, sides), field.nodes.count
    # A node of a membrane has at most one free direction, which is about its normal.
    free = (field.sampler @ (constraints.axes @ (1.0 * ~constraints.fixed))).reshape(count, -1)
    signs = np.sign((free[wall.nodes] * wall.unit_normals).sum(axis=1))
    fluxes = shares[wall.sides] * signs * (free[wall.nodes] * wall.fluxes).sum(axis=1)
    lacking = shares * rule.weights.sum(axis=1) - np.bincount(wall.sides, fluxes)
    carries = wall.carries * abs(signs)
    areas = np.bincount(wall.sides, carries * wall.totals(fluxes, count)[wall.nodes])
    steps = np.divide(lacking, areas, out=np.zeros_like(areas), where=areas > 0)
    speeds = 1 + wall.totals(carries * steps[wall.sides], count)
    outward = (signs * speeds[wall.nodes])[:, None] * free[wall.nodes]
    outward = outward.reshape(len(sides), -1, space.mesh.dim)
    return (rule.side_shapes(field.nodes, sides[:, 1]) @ outward * rule.normals).sum(axis=2)


def _level_steps(
    coupled: Coupled, sides: Array, rule: FacetRule, levels: Levels
) -> sparse.csr_array:
    """From the amplitudes to what the level P adds to the pressure on each point of a rule.

    On an inner face that is half the jump of P for each side. On an outer one it is −P, of which
    the load has all but the gauges' share already.
    """
    body, count = coupled.body, rule.weights.shape[1]
    points, own = rule.points.reshape(-1, body.geometry.dim), sides[:, 0].repeat(count)
    beyond = body.across(sides).repeat(count)
    is_inner = body.inside[beyond]
    here = levels.at(body, own, points)
    jumps = levels.at(body, np.where(is_inner, beyond, own), points) - here
    is_port = np.array([isinstance(each, int) for each in levels.amplitudes])
    outer = sparse.diags(1.0 * ~is_inner) @ here @ sparse.diags(1.0 * is_port)
    return sparse.csr_array(jumps / 2 - outer)
