"""Join local models at their ports into a network, for subdomains and for components alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.model.local import LocalModel
from dolfinx_ddpgd.model.network import Copies, Network
from dolfinx_ddpgd.model.walls import is_on_wall, with_vectors

from .solvers.solver import Traces
from .system import System


@dataclass(frozen=True, eq=False)
class PortModel:
    """A local model that knows which port each of its rows and columns belongs to.

    Attributes:
        rows: For each row, its port and its number there. Outputs count as ports after the last.
        columns: The same for each column. The port −1 stands for the constant 1.
    """

    local: LocalModel
    rows: Array
    columns: Array

    def without_bases(self) -> "PortModel":
        """The model less the spatial bases of its fields, which are most of its memory."""
        local = self.with_wall_vectors().local
        return replace(self, local=local.with_bases([np.empty(0)] * len(local.fields)))

    def with_wall_vectors(self) -> "PortModel":
        """The model with the bases of its wall fields kept where outputs can always read them."""
        fields = (with_vectors(f) if is_on_wall(f.name) else f for f in self.local.fields)
        return replace(self, local=replace(self.local, fields=tuple(fields)))


@dataclass(frozen=True, eq=False)
class Connections:
    """How the values on all ports relate to a network's unknowns and equations.

    Attributes:
        takes: From (unknowns, 1) to (port values, 1).
        offers: From (equations, outputs) to (port values, outputs).
    """

    takes: sparse.csr_array
    offers: sparse.csr_array

    def copies(self, model: PortModel, starts: Array, outputs: Array, parameters: Array) -> Copies:
        """Wire in the copies of one model. Each array has a row for each copy.

        Args:
            model: What is copied.
            starts: Where each of its ports begins among the port values.
            outputs: The network's number for each of its outputs, or −1 for one that is not wanted.
            parameters: As for `Copies`.
        """
        total = self.takes.shape[0] - 1
        column_starts = np.c_[starts, np.full(len(starts), total)]
        row_starts = np.c_[starts, np.where(outputs < 0, -1, total + outputs)]
        columns = (column_starts[:, model.columns[:, 0]] + model.columns[:, 1]).ravel()
        rows = (row_starts[:, model.rows[:, 0]] + model.rows[:, 1]).ravel()
        offers = sparse.csr_array(_diagonal(rows >= 0) @ self.offers[rows])
        return Copies(model.local, parameters, self.takes[columns], offers)


class TraceNumbering:
    """The coordinates on some ports of a system as one vector, each divided by its port's unit.

    Attributes:
        counts: The number of coordinates on each of those ports.
        size: Their sum.
        diagonal: For each, 1 if its equation gives its value, and 0 if that is a constraint.
    """

    def __init__(
        self,
        system: System,
        ports: Sequence[int],
        counts: Sequence[int],
        units: tuple[Array, Array],
    ) -> None:
        self._system = system
        self.counts = np.array(counts, dtype=int)
        self._starts = np.append(0, np.cumsum(self.counts))
        self.size = int(self._starts[-1])
        spans = (slice(*pair) for pair in pairwise(self._starts.tolist()))
        self._spans = dict(zip(ports, spans, strict=True))
        self._spread_units = [self.spread(each[np.array(ports, dtype=int)]) for each in units]
        self.diagonal = self.spread([not system.ports[k].constraint for k in ports]).astype(float)

    def spread(self, values: Sequence[object] | Array) -> Array:
        """One value for each port, repeated for each of its coordinates."""
        return np.repeat(np.asarray(values), self.counts)

    def leading(self, counts: Sequence[int]) -> Array:
        """Marks some number of the first unknowns of each port."""
        return np.arange(self.size) < self.spread(self._starts[:-1] + np.array(counts, dtype=int))

    def split(self, unknowns: Array, ports: Iterable[int] | None = None) -> Traces:
        """From unknowns, along the last axis, to the coordinates of all ports, or of some."""
        coordinates = unknowns * self._spread_units[0]
        chosen = self._spans if ports is None else ports
        return {port: coordinates[..., self._spans[port]] for port in chosen}

    def join(self, traces: Traces, equations: bool = False) -> Array:
        """From some ports' coordinates, or residuals, along the last axis, to the unknowns."""
        rows = next((each.shape[:-1] for each in traces.values()), ())
        joined = np.zeros((*rows, self.size))
        for port, values in traces.items():
            joined[..., self._spans[port]] = values
        return joined / self._spread_units[equations]

    def norms(self, unknowns: Array) -> Array:
        """The norm on each port of each row of unknowns."""
        entries = (np.ones(self.size), np.arange(self.size), self._starts)
        members = sparse.csr_array(entries, shape=(len(self.counts), self.size))
        return np.sqrt(members @ unknowns.T**2).T

    def network(self, models: Sequence[PortModel]) -> Network:
        """The network of some subdomains' local models. The numbering must be that of all ports."""
        outputs = np.arange(len(self._system.outputs))
        takes = np.append(self._spread_units[0], 1.0)
        offers = np.append(1 / self._spread_units[1], np.ones(len(outputs)))
        connections = Connections(_diagonal(takes), _diagonal(offers))
        groups = []
        for model in models:
            parameters = self._system.box.indices(model.local.weights.parameters)
            rows = (self._starts[None, :-1], outputs[None], parameters[None])
            groups.append(connections.copies(model.with_wall_vectors(), *rows))
        coarse = np.zeros(self.size, dtype=bool)
        walls = tuple(each.tabulated(self._system.box) for each in self._system.walls)
        floors = np.ones(len(outputs))
        return Network(tuple(groups), np.empty(0), self.diagonal, coarse, floors, walls=walls)


def _diagonal(entries: Array) -> sparse.csr_array:
    every = np.arange(len(entries) + 1)
    return sparse.csr_array((entries.astype(float), every[:-1], every), shape=(len(entries),) * 2)
