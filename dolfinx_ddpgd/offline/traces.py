"""Replace the nodal values on each interface by a few vectors.

The bases first grow by the residuals of the coupled problem at ever new parameter values, like a
block Krylov space. A POD of the solutions then orders them, and drops what only served to get
there. No full-order coupled solve is needed, and no solve for each nodal value.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from ..core.errors import SolverError
from ..core.progress import Progress
from ..core.ranges import Array
from ..model import direct
from ..model.accuracy import highest_threshold
from ..model.network import Network
from .checkpoint import Checkpoint
from .crew import Crew
from .solver import Traces, summed
from .system import Port
from .wiring import Layout, Wired

_BATCH = 32
_MOST_ROUNDS = 400
_ESSENTIAL = 1e300


@dataclass(frozen=True, eq=False)
class Bases:
    """Each port's orthonormal vectors.

    Attributes:
        importance: For each vector of each port, the largest share that it has in a solution.
        coordinates: For each port, those of the solutions at ``points``.
    """

    vectors: tuple[Array, ...]
    importance: Array
    points: Array
    coordinates: tuple[Array, ...]


class TraceTrainer:
    """Finds the bases of all ports. The workers must be prepared."""

    def __init__(self, crew: Crew, checkpoint: Checkpoint, progress: Progress) -> None:
        self._crew, self._checkpoint, self._progress = crew, checkpoint, progress
        self._ports, self._box = crew.system.ports, crew.system.box
        self._vectors = [np.empty((port.size, 0)) for port in self._ports]

    def nodal(self) -> Bases:
        """One vector for each nodal value, as in the paper."""
        vectors = tuple(np.eye(port.size) for port in self._ports)
        self._extend(vectors)
        return self._with_solutions(vectors, np.full(sum(map(len, vectors)), _ESSENTIAL))

    def compressed(self, tol: float) -> Bases:
        """Bases in which each port's values are right to ``tol``."""
        return self._checkpoint.step(
            "bases", Bases, lambda: self._ordered(self._grow(tol / 10), tol)
        )

    def _extend(self, added: tuple[Array, ...]) -> None:
        self._parts = self._crew.at_ports("extend", dict(enumerate(added)))
        self._vectors = [np.hstack(pair) for pair in zip(self._vectors, added, strict=True)]

    def _grow(self, tol: float) -> list[int]:
        """Grow the bases, and give the number of vectors that each started with."""
        added = tuple(_first_vectors(port) for port in self._ports)
        essential = [each.shape[1] for each in added]
        quiet = 0
        for seed in range(_MOST_ROUNDS):
            if seed == 0 or not quiet:
                self._extend(added)
            step = self._checkpoint.given(self._vectors, seed).step
            added = step("round", tuple[Array, ...], lambda seed=seed: self._missing(seed, tol))  # type: ignore[misc]
            quiet = 0 if any(each.size for each in added) else quiet + 1
            if quiet == 2:
                break
        return essential

    def _solved(
        self, parts: list[Wired], counts: list[int], points: Array
    ) -> tuple[Layout, Network, Array]:
        layout = Layout(self._crew.system, counts, self._crew.units)
        network = layout.network(parts)
        try:
            return layout, network, direct.solve(network, points).unknowns[:, :-1]
        except (
            SolverError
        ):  # a basis that is still too small; any nearby system shows what it lacks
            nearby = replace(network, diagonal=network.diagonal + 1e-8)
            return layout, network, direct.solve(nearby, points).unknowns[:, :-1]

    def _sample(self, points: Array) -> tuple[Traces, Traces, Traces]:
        """At each point, every port's coordinates, what is offered to it, and its floor."""
        counts = [each.shape[1] for each in self._vectors]
        layout, _, unknowns = self._solved(self._parts, counts, points)
        coordinates = layout.split(unknowns)
        offers = summed(self._crew.at_ports("offered", coordinates, points))
        rows = [
            offers.get(i, np.zeros((len(points), port.size + 1)))
            for i, port in enumerate(self._ports)
        ]
        return (
            coordinates,
            dict(enumerate(r[:, :-1] for r in rows)),
            dict(enumerate(r[:, -1] for r in rows)),
        )

    def _missing(self, seed: int, tol: float) -> tuple[Array, ...]:
        """For each port, the main directions of what its basis misses."""
        _, offers, floors = self._sample(self._box.cover(_BATCH, seed + 100))
        added, worst = [], 0.0
        for port, basis in enumerate(self._vectors):
            sizes = np.maximum(np.linalg.norm(offers[port], axis=1), floors[port])
            allowed = np.maximum(tol * sizes, 1e-6 * floors[port]) + 1e-300
            missed = (offers[port] - offers[port] @ basis @ basis.T) / allowed[:, None]
            shares, values, directions = np.linalg.svd(missed, full_matrices=False)
            excess = abs(shares * values).max(axis=0)
            room = basis.shape[0] - basis.shape[1]
            new = directions[excess > max(0.5, 0.01 * excess.max())][:room].T
            for _ in range(2):
                new = np.linalg.qr(new - basis @ (basis.T @ new))[0] if new.size else new
            added.append(new)
            worst = max(worst, excess.max() * tol if room else 0.0)
        count = sum(each.shape[1] for each in self._vectors)
        self._progress.hint(f"Interface bases: {count} vectors, residual {worst:.1e}")
        return tuple(added)

    def _ordered(self, essential: list[int], tol: float) -> Bases:
        counts = [each.shape[1] for each in self._vectors]
        if not counts:
            return self._with_solutions((), np.empty(0))
        rotations, importance = {}, []
        coordinates, sizes = self._scaled_sample(max(64, 3 * max(counts)), seed=1)[1:]
        for port, first in enumerate(essential):
            shares = (coordinates[port] / sizes[port])[:, first:]
            rotations[port] = np.eye(counts[port])
            rotations[port][first:, first:] = np.linalg.svd(shares)[2].T if shares.size else 0
            largest = abs(shares @ rotations[port][first:, first:]).max(axis=0)
            importance += [np.full(first, _ESSENTIAL), np.maximum.accumulate(largest[::-1])[::-1]]
        ranking = np.concatenate(importance)
        points, truth, sizes = self._scaled_sample(64, seed=2)
        layout, network, _ = self._solved(
            self._crew.at_ports("rotated", rotations), counts, points[:1]
        )

        def suffices(threshold: float) -> bool:
            kept = ranking > threshold
            unknowns = np.zeros((len(points), layout.size))
            modes = [len(group.local.response) for group in network.groups]
            try:
                unknowns[:, kept] = direct.solve(network.truncated(kept, modes), points).unknowns[
                    :, :-1
                ]
            except SolverError:
                return False
            return all(
                (
                    np.linalg.norm((rows - truth[port] @ rotations[port]) / sizes[port], axis=1)
                    <= tol
                ).all()
                for port, rows in layout.split(unknowns).items()
            )

        kept = ranking > highest_threshold(ranking[ranking < tol], suffices)
        chosen = np.split(kept, np.cumsum(counts)[:-1])
        triples = zip(self._vectors, rotations.values(), chosen, strict=True)
        vectors = tuple(old @ turn[:, keep] for old, turn, keep in triples)
        return self._with_solutions(vectors, ranking[kept])

    def _scaled_sample(self, count: int, seed: int) -> tuple[Array, Traces, Traces]:
        """Points, each port's coordinates at them, and columns of the sizes to measure those by."""
        points = self._box.cover(count, seed)
        coordinates, _, floors = self._sample(points)
        sizes = {}
        for port, rows in coordinates.items():
            # A constraint's unknown is judged through the ports that it acts on.
            floor = np.inf if self._ports[port].constraint else floors[port] + 1e-300
            sizes[port] = np.maximum(np.linalg.norm(rows, axis=1), floor)[:, None]
        return points, coordinates, sizes

    def _with_solutions(self, vectors: tuple[Array, ...], importance: Array) -> Bases:
        points = self._box.cover(128, seed=3)
        pairs = zip(self._sample(points)[0].values(), self._vectors, vectors, strict=True)
        return Bases(vectors, importance, points, tuple(x @ (old.T @ new) for x, old, new in pairs))


def _first_vectors(port: Port) -> Array:
    if port.size <= 2 or port.constraint:
        return np.eye(port.size)
    return (
        np.empty((port.size, 0))
        if port.keep is None
        else orth(port.keep / abs(port.keep).max(axis=0))
    )
