"""Spread the net flux through a component's faces over its fluid, and not put it at one node.

The velocity on one face alone does not balance. Where the layout settles the pressure level, one
equation of continuity is dropped, so all of that flux leaves at one node. The pressure of such a
sink grows without bound as the mesh is refined, and would hide the errors of the real flow. With

    div u = s / |Ω|,    s = ∮ u·n,

each column is a smooth flow of an ordinary size. A layout makes s vanish, so it is unchanged.

Only components that morph need this. A rigid one's errors are as true with the sink as without.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.weights import ONE
from dolfinx_ddpgd.discretisation.subdomains import Assembly
from dolfinx_ddpgd.offline.system import Subdomain, padded, selection


def open_nodes(fluid: Assembly) -> list[Array]:
    """For each pressure level that is left to the layout, a mask of the pressure's nodes in it."""
    nodes, cells = fluid.patch.spaces["pressure"].nodes, fluid.survey.bodies[fluid.number].shown
    assert nodes is not None
    masks = []
    for gauge in (each for each in fluid.survey.levels.gauges if each.is_open):
        own = np.isin(cells, np.concatenate([piece.cells for piece in gauge.pieces]))
        masks.append(np.isin(np.arange(nodes.count), nodes.cells[own]))
    return masks


def with_spread_flux(subdomain: Subdomain, masks: Sequence[Array]) -> Subdomain:
    """The subdomain with an unknown s for each of its first ports, given their `open_nodes`."""
    if not masks:
        return subdomain
    assert subdomain.units is not None
    wider = padded(subdomain, len(masks), fixed=False)
    pressure = wider.apart(next(each for each in wider.samplers if each.name == "pressure"))[0]
    shares = np.array([mask * pressure.mass / pressure.mass[mask].sum() for mask in masks])
    sources = sparse.csr_array((shares @ pressure.matrix) * ~wider.fixed)
    offered = ([o.matrix for o in wider.offers if o.port == port] for port in range(len(masks)))
    fluxes = sparse.csr_array(sparse.vstack([sum(own[1:], own[0]) for own in offered]))
    new = selection(np.arange(subdomain.size, wider.size), wider.size)
    border = sparse.csr_array(sources.T @ new + new.T @ (new - fluxes))
    units = np.sqrt(fluxes.power(2)[:, : subdomain.size] @ subdomain.units**2)
    operator = wider.operator + Affine({ONE: border})
    return replace(wider, operator=operator, units=np.append(subdomain.units, units))
