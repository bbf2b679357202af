"""Fix the pressure of fluid whose own conditions leave it free up to a constant.

One dof of p̃ (see `levels`) is set to zero, and its continuity equation is dropped. The gauge's
port holds the level. Behind a membrane or a porous medium that drains, that is whatever balances
the fluid's mass. In a wholly enclosed flow it is whatever gives the pressure a zero mean.
"""

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.ranges import Box, union
from dolfinx_ddpgd.discretisation.coupling.coupled import Coupled
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.offline.system import Port, Take
from dolfinx_ddpgd.physics.conditions import Role

from .levels import Gauge
from .pieces import Piece

# The net flux, as a share of ∫|u| on the boundary, that interpolating the data may explain.
IMBALANCE = 1e-3


def add_gauge(gauge: Gauge, coupled: dict[Body, Coupled], ports: list[Port]) -> None:
    """Pin a pressure dof, and offer the gauge's equation to its port."""
    pieces, first = gauge.pieces, coupled[gauge.pieces[0].body]
    dofs = first.space.dofs_in(pinned_cells(gauge))[:, first.space.fields["pressure"].columns]
    dofs = dofs[~first.constraints.fixed[dofs]]
    first.constraints.fixed[dofs[len(dofs) // 2]] = True
    volume = sum(piece.volume for piece in pieces)
    for piece in pieces:
        own = coupled[piece.body]
        sides = np.vstack([piece.boundary.sides(), piece.boundary.porous_sides()])
        flux = sparse.csr_array(own.space.flux("velocity", piece.among(sides, owned=True))[None])
        if not gauge.is_enclosed:
            own.offer(gauge.port, flux)
            continue
        mean = _pressure_integral(own.space, piece.owned) / volume
        own.offer(gauge.port, sparse.csr_array(-mean[None]))
        # What interpolation leaves of the net flux is spread evenly, not put at one node.
        own.offer(len(ports), flux)
        source = -_pressure_integral(own.space, piece.cells) / volume
        own.takes.append(Take(len(ports), sparse.csr_array(source[:, None]), as_load=True))
    if gauge.is_enclosed:
        _check_net_flux(gauge.device or [], coupled)
        ports.append(Port(f"net flux {gauge.port} of {first.body.name}", 1, "net flux"))


def pinned_cells(gauge: Gauge) -> Array:
    """A few cells of the gauge's first piece, among whose pressure dofs one is pinned."""
    piece = gauge.pieces[0]
    middle, body = piece.cells[[len(piece.cells) // 2]], piece.body
    return body.topology.grow(middle, 1, body.piece_numbers == piece.number)


def open_sides(piece: Piece) -> Array:
    """The sides of a piece's owned cells through which a condition lets fluid pass."""
    walls = [wall.sides for wall in piece.boundary.walls if not wall.has(Role.CLOSED)]
    return piece.among(np.vstack([np.empty((0, 2), dtype=int), *walls]), owned=True)


def _pressure_integral(space: BodySpace, cells: Array) -> Array:
    """The vector whose product with the dofs is ∫ p over those cells that a space has."""
    field, positions = space.fields["pressure"], space.position(space.within(cells))
    degree = field.nodes.basis.degree + space.mesh.dim * space.mesh.nodes.basis.degree
    references, weights = space.body.quadrature(space.cells[positions], degree)
    shares = (weights @ field.nodes.basis.values(references)).ravel()
    return (
        np.bincount(field.nodes.cells[positions].ravel(), shares, field.nodes.count) @ field.sampler
    )


def _check_net_flux(pieces: list[Piece], coupled: dict[Body, Coupled]) -> None:
    """Refuse an enclosed flow whose given velocities do not balance, at sampled parameters."""
    traces = []
    for piece in pieces:
        space, constraints = coupled[piece.body].space, coupled[piece.body].constraints
        if len(sides := open_sides(piece)):
            rule = space.rule(sides)
            matrix = space.values("velocity", rule.cells, rule.references)
            traces.append((rule, matrix @ constraints.basis, constraints.values))
    box = Box(union(*(values.ranges for _, _, values in traces)))
    points, pose = box.cover(16, seed=0), pieces[0].body.pose
    for column, name in zip(points.T, box.names, strict=True):
        column[:] = pose.get(name, column)
    for point in points:
        net = gross = 0.0
        for rule, matrix, values in traces:
            velocity = (matrix @ values.at(box, point)).reshape(rule.normals.shape)
            net += (rule.weights * (velocity * rule.normals).sum(axis=2)).sum()
            gross += (rule.weights * np.linalg.norm(velocity, axis=2)).sum()
        if abs(net) > IMBALANCE * gross:
            body = pieces[0].body
            where = place(body.topology.midpoints(pieces[0].cells[:1])[0])
            raise InputError(
                f"The flow in {body.name} around {where} is enclosed, but its conditions give a "
                f"net outflow of {net:.3g}{' at ' * bool(box.ranges)}{box.describe(point)}. Make "
                "them balance, or give an outlet a Pressure or Traction."
            )
