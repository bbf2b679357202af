"""Keep the level of the pressure apart from the flow.

At 50 bar, a drop of a millipascal is lost among the last digits of the pressure. So the unknown is

    p̃ = p − P,    P(x) = c + H(x),

where H is the pressure that balances gravity or a like force (see `hydrostatics`), and c is
constant in each cluster of pieces. P is at rest by itself. It leaves the equations exactly, on
curved cells too, and only its differences act: against given pressures, and between a fluid and a
porous body.

Where a pressure is given, c comes from it. If only resistors give one, c also has the r Q of the
first. Any other cluster takes the c of the neighbour on its most permeable way to such a place.
Fluid that only porous media or membranes drain adds an unknown of its own to that, a *gauge*. So
P = Σₛ aₛ Pₛ(x), where each *amplitude* aₛ is a weight θ(μ), a gauge or an r Q.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, union
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, weigh
from dolfinx_ddpgd.discretisation.conditions.boundaries import Wall
from dolfinx_ddpgd.discretisation.conditions.resistors import Resistor
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.offline.system import Port
from dolfinx_ddpgd.physics.conditions import Face, Role
from dolfinx_ddpgd.physics.splitting import is_uniform, split, uniform_value

from .hydrostatics import Hydrostatics, expanded, rounded, uniform_part
from .pieces import Piece, Pieces, remeasure

# A weight, or the number of the port of a gauge or a resistor.
Amplitude = Weight | int
_Opening = tuple[Body, Wall, Array]


@dataclass(frozen=True, eq=False)
class Gauge:
    """A cluster whose own conditions leave its pressure free up to a constant.

    Attributes:
        device: All pieces that are linked to it, if none of them has a given pressure.
        is_open: Whether it is a component's, so that the layout settles it.
    """

    port: int
    pieces: list[Piece]
    device: list[Piece] | None
    is_open: bool

    @property
    def is_enclosed(self) -> bool:
        """Whether nothing at all sets the level, which then gives the pressure a zero mean."""
        return self.device is not None and not self.is_open


class Levels:
    """The pressure level P(x) = c + H(x) in every body, as a sum Σₛ aₛ Pₛ(x).

    Attributes:
        amplitudes: The aₛ. The first is the number 1.
        hydrostatics: For each body that is a flow, its H.
        constants: For each such body, the terms of c in each of its pieces.
        resistor_ports: The port of each resistor whose r Q is an amplitude.
    """

    def __init__(self, pieces: Pieces, resistors: list[Resistor], ports: list[Port]) -> None:
        """Choose the level of every piece, and append the amplitudes' ports to ``ports``."""
        self._resistors = {wall: each for each in resistors for _, wall in each.walls}
        self.resistor_ports: dict[Resistor, int] = {}
        bodies = dict.fromkeys(piece.body for piece in pieces.pieces)
        self.hydrostatics = {body: Hydrostatics(body) for body in bodies}
        _check_drops(pieces, self.hydrostatics)
        self.constants: dict[Body, list[dict[Amplitude, float]]] = {b: [] for b in bodies}
        self.gauges: list[Gauge] = []
        by_cluster = self._cluster_levels(pieces, ports) if pieces.pieces else {}
        for piece, cluster in zip(pieces.pieces, pieces.clusters, strict=True):
            self.constants[piece.body].append(by_cluster[cluster])
        every = [*(each.weights for each in self.hydrostatics.values()), *by_cluster.values()]
        self.amplitudes: list[Amplitude] = [*dict.fromkeys([ONE, *(a for e in every for a in e)])]
        self._columns = {amplitude: index for index, amplitude in enumerate(self.amplitudes)}

    def follow(self) -> None:
        """After the mesh has moved, give P a zero mean again wherever the flow is enclosed."""
        for gauge in (each for each in self.gauges if each.is_enclosed):
            remeasure(gauge.pieces)
            constant = self._less_the_mean(gauge.pieces)
            for piece in gauge.device or ():
                self.constants[piece.body][piece.number].update(constant)

    def matrices(self, body: Body) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The matrices from the amplitudes to c in each of a body's pieces, and to H's weights."""
        weights = [{weight: 1.0} for weight in self.hydrostatics[body].weights]
        return self._matrix(self.constants[body]), self._matrix(weights)

    def at(self, body: Body, cells: Array, points: Array) -> sparse.csr_array:
        """The matrix from the amplitudes to P at points, each in a cell of the whole mesh."""
        if body not in self.hydrostatics:
            return sparse.csr_array((len(points), len(self.amplitudes)))
        constants, weights = self.matrices(body)
        rows = self.hydrostatics[body].in_cells(cells)
        terms = rows[..., 0] + (rows[..., 1:] * points).sum(axis=2)
        return sparse.csr_array(
            constants[body.piece_numbers[cells]] + sparse.csr_array(terms.T) @ weights
        )

    def separate(self, matrix: sparse.csr_array) -> tuple[Affine, dict[int, sparse.csr_array]]:
        """``matrix @ amplitudes``, as an affine vector and a column for each gauge's port."""
        columns = sparse.csc_array(matrix)
        columns.eliminate_zeros()
        terms, by_port = [], {}
        for index in np.flatnonzero(np.diff(columns.indptr)):
            amplitude, column = self.amplitudes[index], sparse.csr_array(columns[:, [index]])
            if isinstance(amplitude, Weight):
                terms.append((amplitude, column.toarray()[:, 0]))
            else:
                by_port[amplitude] = column
        return Affine.of(np.zeros(matrix.shape[0]), terms), by_port

    def force_terms(self, body: Body, force: Any) -> list[tuple[Weight, Any]]:
        """A member's force less what P balances, f − ∇H, as UFL expressions with weights."""
        return _less(force, self.hydrostatics[body].gradients(force))

    def stress_terms(self, body: Body, stress: Any, constant: dict[Any, float]) -> list[Any]:
        """A given pressure less P, or a traction plus P n, as UFL expressions with weights."""
        level = {weight: ufl.as_ufl(c) for weight, c in constant.items()}
        for weight, pressure in self.hydrostatics[body].pressures().items():
            level[weight] = level.get(weight, 0) + pressure
        return _less(
            stress, {w: -p * body.scope.n if stress.ufl_shape else p for w, p in level.items()}
        )

    def _matrix(self, rows: list[dict[Any, float]]) -> sparse.csr_array:
        values = [value for row in rows for value in row.values()]
        columns = [self._columns[amplitude] for row in rows for amplitude in row]
        starts = np.cumsum([0, *map(len, rows)])
        entries = (np.array(values, dtype=float), np.array(columns, dtype=int), starts)
        return sparse.csr_array(entries, shape=(len(rows), len(self.amplitudes)))

    def _cluster_levels(self, pieces: Pieces, ports: list[Port]) -> dict[int, dict[Any, float]]:
        """The terms of c in each cluster.

        Clusters with a given stress are roots, and so is one gauge in each device that has none:
        at an outer membrane, if there is one. The others inherit c along the paths of least Σ 1/K
        from a root, by Dijkstra's algorithm.
        """
        clusters = [pieces.chosen(pieces.clusters == n) for n in range(pieces.clusters.max() + 1)]
        levels: dict[int, dict[Any, float]] = {
            number: self._open_level(openings, ports)
            for number, own in enumerate(clusters)
            if (openings := _openings(own, Role.GIVES_STRESS))
        }
        drained = pieces.devices[np.isin(pieces.clusters, list(levels))]
        for device in np.setdiff1d(pieces.devices, drained):
            members = pieces.devices == device
            numbers = np.unique(pieces.clusters[members]).tolist()
            membranes = {n: _openings(clusters[n], Role.PERMEABLE) for n in numbers}
            root = max(
                [n for n in numbers if membranes[n]] or numbers,
                key=lambda n: (clusters[n][0].is_fluid, rounded(_volume(clusters[n]))),
            )
            if membranes[root]:
                gauge = self._add_gauge(clusters[root], None, ports)
                levels[root] = {gauge.port: 1.0} | self._given_level(membranes[root])
                continue
            gauge = self._add_gauge(clusters[root], pieces.chosen(members), ports)
            levels[root] = {gauge.port: 1.0} | self._less_the_mean(clusters[root])
        resistances = np.array([_resistance(own) for own in clusters])
        ends = np.unique(pieces.clusters[np.array([pieces.links.row, pieces.links.col])], axis=1)
        ends = ends[:, ends[0] != ends[1]].astype(np.int32)
        shape = (len(clusters),) * 2
        lengths = resistances[ends].sum(axis=0) + 1e-300  # a membrane is a link too
        graph = sparse.csr_array((lengths, tuple(ends)), shape=shape)
        _, parents, _ = dijkstra(
            graph, directed=False, indices=list(levels), return_predecessors=True, min_only=True
        )

        def level(number: int) -> dict[Any, float]:
            if number not in levels:
                levels[number] = dict(level(parents[number]))
                if clusters[number][0].is_fluid:
                    levels[number][self._add_gauge(clusters[number], None, ports).port] = 1.0
            return levels[number]

        return {number: level(number) for number in range(len(clusters))}

    def _add_gauge(self, own: list[Piece], device: list[Piece] | None, ports: list[Port]) -> Gauge:
        is_open = any(piece.touches(piece.boundary.sides(Face)) for piece in device or ())
        self.gauges.append(gauge := Gauge(len(ports), own, device, is_open))
        name = f"pressure level {gauge.port} of {own[0].body.name}"
        ports.append(Port(name, 1, "pressure", constraint=not gauge.is_enclosed))
        return gauge

    def _less_the_mean(self, own: list[Piece]) -> dict[Any, float]:
        """The terms of the c that gives P a zero mean over some pieces."""
        constant: dict[Any, float] = {}
        volume = _volume(own)
        for piece in own:
            hydrostatics = self.hydrostatics[piece.body]
            shares = hydrostatics.integrals(piece.owned) / volume
            for weight, share in zip(hydrostatics.weights, shares, strict=True):
                constant[weight] = constant.get(weight, 0.0) - share
        return constant

    def _open_level(self, openings: list[_Opening], ports: list[Port]) -> dict[Any, float]:
        """The terms of c in a cluster that has some given stresses."""
        if plain := [each for each in openings if each[1] not in self._resistors]:
            return self._given_level(plain)
        resistor = self._resistors[openings[0][1]]
        if resistor not in self.resistor_ports:
            self.resistor_ports[resistor] = len(ports)
            ports.append(Port(f"pressure level {len(ports)} at {resistor.name}", 1, "pressure"))
        return {self.resistor_ports[resistor]: 1.0} | self._given_level(openings[:1])

    def _given_level(self, openings: list[_Opening]) -> dict[Any, float]:
        """Of the levels that the given stresses on some openings suggest, the smallest."""
        candidates = []
        for body, wall, sides in openings:
            stress = wall.member.physics._given_stress(wall.conditions[0], body.scope, wall.what)
            pressure = -ufl.dot(stress, body.scope.n) if stress.ufl_shape else stress
            has_force = self.hydrostatics[body].weights
            terms = self.stress_terms(body, pressure, {}) if has_force else None
            candidates.append(uniform_part(terms or expanded(pressure), body, sides))
        box = Box(union(*(weight.ranges for each in candidates for weight in each)))
        points = box.cover(8, seed=0)
        sizes = [
            abs(weigh(each, box, points) @ np.ravel([*each.values()])).max() for each in candidates
        ]
        smallest = candidates[int(np.argmin(sizes))]
        return {weight: value.item() for weight, value in smallest.items()}


def _openings(own: list[Piece], role: Role) -> list[_Opening]:
    """The walls with a role that lead out of the body from some pieces, each with those sides."""
    found = []
    for piece in own:
        body = piece.body
        for wall in (each for each in piece.boundary.walls if each.has(role)):
            sides = piece.among(wall.sides)
            if len(sides := sides[~body.inside[body.across(sides)]]):
                found.append((body, wall, sides))
    return found


def _check_drops(pieces: Pieces, hydrostatics: dict[Body, Hydrostatics]) -> None:
    """Refuse linked bodies whose pressures fall differently along a period that both have."""
    linked = zip(pieces.links.row, pieces.links.col, strict=True)
    for first, second in {(pieces.pieces[a].body, pieces.pieces[b].body) for a, b in linked}:
        for shift in first.shifts:
            if not np.isclose(abs(second.shifts @ shift), shift @ shift, 1e-6, 0).any():
                continue
            ours, theirs = (hydrostatics[each].drop_along(shift) for each in (first, second))
            for weight in ours | theirs:
                if not np.isclose(ours.get(weight, 0), theirs.get(weight, 0), 1e-6, 0):
                    raise InputError(
                        f"{first.name} and {second.name} touch, but their Periodic conditions "
                        "differ in pressure_drop. Give both the same."
                    )


def _less(expression: Any, level: dict[Any, Any]) -> list[tuple[Weight, Any]]:
    """``expression − level`` term by term, so that what is equal cancels exactly."""
    if not level:
        return [(ONE, expression)]
    separable, mixed = split(expression, expand=True)
    for weight, term in level.items():
        separable[weight] = separable[weight] - term if weight in separable else -term
    kept = [(w, t) for w, t in separable.items() if not is_uniform(t) or uniform_value(t, {}).any()]
    return kept + list(mixed.items())


def _volume(pieces: list[Piece]) -> float:
    return sum(piece.volume for piece in pieces)


def _resistance(own: list[Piece]) -> float:
    """The greatest 1/K in a porous cluster, or zero for a fluid."""
    members = [member for piece in own for member in piece.body.members]
    return 0.0 if own[0].is_fluid else 1 / min(each.least["permeability"] for each in members)
