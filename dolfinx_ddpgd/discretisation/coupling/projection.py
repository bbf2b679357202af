"""Pass a porous body's velocity to a fluid, by a projection that keeps the flux."""

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.conditions.boundaries import slip_sides
from dolfinx_ddpgd.discretisation.conditions.surfaces import connected_pieces
from dolfinx_ddpgd.offline.system import Offer, Port, selection

from .coupled import Coupled, port_name
from .lookup import located


def project_velocity(taker: Coupled, giver: Coupled, sides: Array, ports: list[Port]) -> None:
    """Add a port that sets a fluid's interface velocity u from a porous body's velocity g.

    u minimises ∫ |u − g|², subject to ∫ (u − g)·n = 0 on each connected piece of the interface. The
    port's mass matrix is that of this saddle-point problem. Where the fluid slips, only the normal
    components count.
    """
    body, space, name = taker.body, taker.space, "velocity"
    own, rule, slipping = space.fields[name], space.rule(sides), slip_mask(taker, sides)
    normal_dofs = taker.free_dofs(name, sides[slipping])
    normal_dofs = normal_dofs[taker.constraints.normals[normal_dofs]]
    dofs = np.union1d(taker.free_dofs(name, sides[~slipping]), normal_dofs)
    points = rule.points.reshape(-1, space.mesh.dim)
    shapes = space.values(name, rule.cells, rule.references)
    traces = shapes @ taker.constraints.basis[:, dofs]
    outer = rule.normals[..., None] * rule.normals[..., None, :]
    blocks = np.where(slipping[:, None, None, None], outer, np.eye(space.mesh.dim))
    blocks = (rule.weights[..., None, None] * blocks).reshape(-1, *blocks.shape[2:])
    count = np.arange(len(blocks) + 1)
    weights = sparse.csr_array(sparse.bsr_array((blocks, count[:-1], count)))
    weights.eliminate_zeros()
    pieces = connected_pieces(own.nodes.on_sides(space.local(sides)))
    count = pieces.max() + 1
    normals = sparse.diags(rule.normals.ravel()) @ selection(
        np.repeat(pieces, rule.normals[0].size), count
    )
    fluxes = traces.T @ weights @ normals
    open_pieces = np.flatnonzero(abs(fluxes).sum(axis=0))
    if len(open_pieces) < count:
        raise InputError(
            f"Walls hold every node of a piece of the interface of {body.name} and "
            f"{giver.body.name}. Refine the mesh there."
        )
    tests = sparse.csr_array(sparse.hstack([traces, normals]).T @ weights)
    mass = sparse.csr_array(sparse.bmat([[traces.T @ weights @ traces, fluxes], [fluxes.T, None]]))
    places = located(body, giver.space, sides, points, body.stepped(rule, 1))
    giver.offer(len(ports), tests @ giver.space.values(name, *places))
    # What walls give at the rim is part of the trace too. Where a curved surface meets a wall, the
    # directions that are left free may carry a little flux, which the balance must count.
    own_trace, fixed = tests @ shapes @ taker.constraints.basis, taker.constraints.fixed
    is_free = ~fixed & ~np.isin(np.arange(space.size), dofs)
    balances = sparse.diags(1.0 * (np.arange(mass.shape[0]) >= len(dofs)))
    rest = own_trace @ sparse.diags(1.0 * fixed)
    rest += balances @ own_trace @ sparse.diags(1.0 * is_free)
    taker.offers.append(Offer(len(ports), sparse.csr_array(-rest)))
    taker.fix(len(ports), dofs)
    ports.append(Port(port_name(taker, giver, name), len(dofs), name, fluxes.toarray(), mass))


def slip_mask(fluid: Coupled, sides: Array) -> Array:
    """Marks those of a fluid's sides along which it slips on a porous body."""
    own = [fluid.body.facets(each) for *_, each in slip_sides(fluid.body, fluid.boundary)]
    return np.isin(fluid.body.facets(sides), np.concatenate([[], *own]))
