"""Fluid whose own conditions leave its pressure free up to a constant.

One pressure dof is then set by a port, and its continuity equation is dropped. Behind a porous
medium that drains, the port's value is whatever balances the fluid's mass. In a wholly enclosed
flow it is whatever gives the pressure a zero mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.errors import InputError
from ..core.ranges import Array, Box, union
from ..offline.system import Port, Take
from ..physics.conditions import Face, Pressure, Traction
from ..physics.flow import Darcy, Flow, Stokes
from .body import Body
from .links import Coupled

# The net flux, as a share of ∫|u| on the boundary, that interpolating the data may explain.
_IMBALANCE = 1e-3


@dataclass(frozen=True, eq=False)
class _Piece:
    """A connected part of a body."""

    coupled: Coupled
    cells: Array
    owned: Array

    def among(self, sides: Array, owned: bool = False) -> Array:
        return sides[np.isin(sides[:, 0], self.owned if owned else self.cells)]

    def has(self, *kinds: type) -> bool:
        return len(self.among(self.coupled.boundary.sides(*kinds))) > 0


def add_gauges(coupled: list[Coupled], owned: dict[Body, Array], ports: list[Port]) -> list[int]:
    """Add their ports. Gives those that a component leaves to its layout."""
    pieces = [
        _Piece(each, cells, np.intersect1d(cells, owned[each.body]))
        for each in coupled
        if isinstance(each.body.physics, Flow)
        for cells in each.body.topology.components(each.body.cells)
    ]
    if not pieces:
        return []
    links = _links(pieces)
    fluid = np.array([isinstance(piece.coupled.body.physics, Stokes) for piece in pieces])
    groups = connected_components(links, directed=False)[1]
    clusters = connected_components(links & fluid & fluid[:, None], directed=False)[1]
    drained = np.array([piece.has(Traction, Pressure) for piece in pieces])
    left_open = []
    for group in np.unique(groups):
        members = [pieces[index] for index in np.flatnonzero(groups == group)]
        level_is_free = not drained[groups == group].any()
        floating = [
            c
            for c in np.unique(clusters[(groups == group) & fluid])
            if not drained[clusters == c].any()
        ]
        # A porous body by itself floats as the fluid does.
        for cluster in floating or (
            np.unique(clusters[groups == group])[:1] if level_is_free else []
        ):
            own = [pieces[index] for index in np.flatnonzero(clusters == cluster)]
            in_component = any(piece.has(Face) for piece in members)
            if level_is_free and in_component:
                left_open.append(len(ports))
            if level_is_free and not in_component:
                _check_net_flux(members)
            _add_gauge(own, ports, enclosed=level_is_free and not in_component)
            level_is_free = False
    return left_open


def _links(pieces: list[_Piece]) -> Array:
    """Which pieces take traces from which."""
    labels = {piece.coupled.body: np.full(len(piece.coupled.body.position), -1) for piece in pieces}
    for index, piece in enumerate(pieces):
        labels[piece.coupled.body][piece.cells] = index
    links = np.zeros((len(pieces), len(pieces)), dtype=bool)
    for each in {piece.coupled: None for piece in pieces}:
        for other, sides in each.boundary.interfaces.items():
            if other in labels:
                rule = each.body.rule(sides, 0)
                cells = other.locator.find(each.body.stepped(rule, 1))[0]
                takers = np.repeat(labels[each.body][sides[:, 0]], rule.weights.shape[1])
                links[takers[cells >= 0], labels[other][other.cells[cells[cells >= 0]]]] = True
    return links


def _add_gauge(pieces: list[_Piece], ports: list[Port], enclosed: bool) -> None:
    first = pieces[0].coupled
    dofs = first.body.cell_dofs[pieces[0].cells, first.body.fields["pressure"].columns].ravel()
    dofs = dofs[~first.constraints.fixed[dofs]]
    gauge = len(ports)
    first.fix(gauge, dofs[[len(dofs) // 2]])
    ports.append(
        Port(f"pressure level {gauge} of {first.body.name}", 1, "pressure", constraint=True)
    )
    integrals = [_pressure_integral(piece.coupled.body, piece.owned) for piece in pieces]
    volume = sum(each.sum() for each in integrals)
    for piece, integral in zip(pieces, integrals, strict=True):
        coupled, body = piece.coupled, piece.coupled.body
        porous = [
            s
            for other, s in coupled.boundary.interfaces.items()
            if isinstance(other.physics, Darcy)
        ]
        sides = piece.among(np.vstack([coupled.boundary.sides(), *porous]), owned=True)
        flux = sparse.csr_array(body.flux("velocity", sides)[None])
        coupled.offer(gauge, sparse.csr_array(integral[None]) if enclosed else flux)
        if enclosed:
            # What interpolation leaves of the net flux is spread evenly, not put at one node.
            coupled.offer(gauge + 1, flux)
            source = -_pressure_integral(body, piece.cells) / volume
            coupled.takes.append(Take(gauge + 1, sparse.csr_array(source[:, None]), as_load=True))
    if enclosed:
        ports.append(Port(f"net flux {gauge} of {first.body.name}", 1, "net flux"))


def _pressure_integral(body: Body, cells: Array) -> Array:
    field, positions = body.fields["pressure"], body.position[cells]
    degree = field.nodes.basis.degree + body.mesh.dim * body.mesh.nodes.basis.degree
    references, weights = body.mesh.on(positions).quadrature(degree)
    shares = (weights @ field.nodes.basis.values(references)).ravel()
    return (
        np.bincount(field.nodes.cells[positions].ravel(), shares, field.nodes.count) @ field.sampler
    )


def _check_net_flux(pieces: list[_Piece]) -> None:
    traces = []
    for piece in pieces:
        body, constraints = piece.coupled.body, piece.coupled.constraints
        sides = piece.among(piece.coupled.boundary.sides(), owned=True)
        if len(sides):
            rule = body.rule(sides)
            matrix = body.values("velocity", rule.cells, rule.references)
            traces.append((rule, matrix @ constraints.rotation, constraints.values))
    box = Box(union(*(values.ranges for _, _, values in traces)))
    for point in box.cover(16, seed=0):
        net = gross = 0.0
        for rule, matrix, values in traces:
            velocity = (matrix @ values.at(box, point)).reshape(rule.normals.shape)
            net += (rule.weights * (velocity * rule.normals).sum(axis=2)).sum()
            gross += (rule.weights * np.linalg.norm(velocity, axis=2)).sum()
        if abs(net) > _IMBALANCE * gross:
            raise InputError(
                f"The flow in {pieces[0].coupled.body.name} is enclosed, but its conditions give a "
                f"net outflow of {net:.3g}{' at ' * bool(box.ranges)}{box.describe(point)}. Make "
                "them balance, or give an outlet a Pressure or Traction."
            )
