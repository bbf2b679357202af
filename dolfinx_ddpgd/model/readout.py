"""A model's outputs from what is linear in its solution.

The *readings* of a solution are its linear outputs, followed by the coefficients of each wall
field. `with_readings` makes them the outputs of a network. So every solver, table and adjoint gives
them as it gives any output, and only the last step, the `Readout`, is not linear.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array

from .network import Network
from .walls import WallReader, WallStress

AnyNetwork = TypeVar("AnyNetwork", bound=Network)


def with_readings(network: AnyNetwork) -> AnyNetwork:
    """The network whose outputs are all readings."""
    if not network.walls:
        return network
    chosen = [network.fields[index] for own in network.wall_pieces for index in own]
    starts = list(accumulate((field.width for _, field in chosen), initial=0))
    groups = []
    for number, group in enumerate(network.groups):
        own = [k for k, (index, _) in enumerate(chosen) if index == number]
        places = np.array([place for k in own for place in range(*starts[k : k + 2])], dtype=int)
        entries = (np.ones(len(places)), places, np.arange(len(places) + 1))
        added = sparse.csr_array(entries, shape=(len(places), starts[-1]))
        offers = sparse.csr_array(sparse.block_diag([group.offers, added]))
        local = group.local.with_field_rows([chosen[k][1] for k in own]) if own else group.local
        groups.append(replace(group, local=local, offers=offers))
    floors = np.append(network.output_floors, np.ones(starts[-1]))
    return replace(network, groups=tuple(groups), output_floors=floors)


class Readout:
    """Turns readings into outputs.

    Args:
        linear: The names of the linear outputs.
        readers: Those of the other outputs, in the order of their coefficients.

    Attributes:
        names: Those of all outputs, in the user's order.
        linear: The place of each linear output among them.
    """

    def __init__(self, linear: Sequence[str], readers: Sequence[WallReader]) -> None:
        names = list(linear)
        for reader in readers:
            names.insert(reader.output.place, reader.output.name)
        self.names = tuple(names)
        self.linear = np.array([names.index(name) for name in linear], dtype=int)
        ends = list(accumulate((each.width for each in readers), initial=len(linear)))
        spans = (slice(*pair) for pair in pairwise(ends))
        self._walls, self._count = list(zip(readers, spans, strict=True)), ends[-1]

    def at(self, point: Array, readings: Array) -> Array:
        """The outputs for the readings at one point."""
        if not self._walls:
            return readings
        outputs = np.empty(len(self.names))
        outputs[self.linear] = readings[: len(self.linear)]
        for reader, span in self._walls:
            outputs[reader.output.place] = reader.value(point, readings[span])
        return outputs

    def outputs(self, points: Array, readings: Array) -> Array:
        """The outputs for rows of parameter values and of readings."""
        if not self._walls:
            return readings
        outputs = np.empty((len(points), len(self.names)))
        outputs[:, self.linear] = readings[:, : len(self.linear)]
        for reader, span in self._walls:
            outputs[:, reader.output.place] = reader.values(points, readings[:, span])
        return outputs

    def pulled_back(self, point: Array, readings: Array, seeds: Array) -> tuple[Array, Array]:
        """The derivatives of each row of ``seeds @ outputs``: by the readings, and by the point."""
        by_reading, by_parameter = (np.zeros((len(seeds), n)) for n in (self._count, len(point)))
        by_reading[:, : len(self.linear)] = seeds[:, self.linear]
        for reader, span in self._walls:
            if (own := seeds[:, reader.output.place, None]).any():
                of_readings, of_parameters = reader.slopes(point, readings[span])
                by_reading[:, span] = own * of_readings
                by_parameter += own * of_parameters
        return by_reading, by_parameter

    def stresses(self, point: Array, readings: Array) -> list[WallStress]:
        """The shear stress on the wall of each output that is a norm of it."""
        return [reader.stress(point, readings[span]) for reader, span in self._walls]
