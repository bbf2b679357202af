"""The ports between bodies, whose meshes need not match."""

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.offline.system import Port, selection
from dolfinx_ddpgd.physics.conditions import Face

from .coupled import Coupled, port_name
from .lookup import inside_sides, located, on_facets
from .projection import project_velocity, slip_mask
from .stress import load_with_stress


def link(taker: Coupled, giver: Coupled, sides: Array, ports: list[Port], levels: Levels) -> None:
    """Add the ports through which ``taker`` gets its interface data from ``giver`` on some sides.

    A porous body takes the pressure, as a load. A fluid takes a porous body's velocity: by
    interpolation if that is nodal and nothing slips, and otherwise by projection. Any other pair
    interpolates all the taker's traces.
    """
    if taker.body.traits.porous:
        load_with_stress(taker, giver, sides, ports, levels)
    elif not giver.body.traits.porous:
        for name in taker.body.physics._traces:
            _interpolate_trace(taker, giver, name, sides, ports, levels)
    elif giver.space.fields["velocity"].is_nodal and not slip_mask(taker, sides).any():
        _interpolate_trace(taker, giver, "velocity", sides, ports, levels)
    else:
        project_velocity(taker, giver, sides, ports)


def open_faces(coupled: Coupled, levels: Levels) -> None:
    """Put the pressure level back on a component's faces, where neighbours feel all of it."""
    space, sides = coupled.space, coupled.boundary.sides(Face)
    if len(sides):
        rule = space.rule(sides)
        points = rule.points.reshape(-1, space.mesh.dim)
        coupled.push(rule, -levels.at(space.body, space.cells[rule.cells.ravel()], points), levels)


def _interpolate_trace(
    taker: Coupled, giver: Coupled, name: str, sides: Array, ports: list[Port], levels: Levels
) -> None:
    """Add a port that sets the taker's field at its interface nodes to the giver's values there."""
    body, space, own = taker.body, taker.space, taker.space.fields[name]
    dofs = taker.free_dofs(name, sides)
    if len(dofs) == 0:
        return
    on_sides = own.nodes.on_sides(space.local(sides))
    nodes, first = np.unique(on_sides, return_index=True)
    points = on_facets(body, sides, own.nodes.reference[own.nodes.on_facets])[first]
    near = inside_sides(body, sides, own.nodes)[first] if len(body.baffles) else points
    cells, references = located(body, giver.space, sides, points, near)
    to_dofs = (own.sampler[own.rows(nodes)] @ taker.constraints.axes)[:, dofs].T
    to_dofs = sparse.diags(1 / to_dofs.power(2).sum(axis=1)) @ to_dofs  # the mean of tied nodes
    giver.offer(len(ports), to_dofs @ giver.space.values(name, cells, references))
    if name == "pressure":
        step = levels.at(giver.body, giver.space.cells[cells], points)
        step -= levels.at(body, sides[first // on_sides.shape[1], 0], points)
        # Each body's unknown is the pressure less its own level, so the trace steps between them.
        offset, _ = levels.separate(selection(dofs, space.size).T @ to_dofs @ step)
        taker.constraints.values += offset
    taker.fix(len(ports), dofs)
    keep = taker.conserved(name, [sides])(0, dofs)
    ports.append(Port(port_name(taker, giver, name), len(dofs), name, keep))
