"""The outputs of a network with no unknowns, with as few calls of NumPy as will do.

One separated model with no ports is a formula: outputs = Σₘ ψₘ(μ) Rₘ, with weights on its rows and
columns. The general solver would spend ten times as long on its bookkeeping.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dolfinx_ddpgd.core.arrays import Array

from .network import Network
from .separated import SeparatedModel


class Explicit:
    """Evaluates such a network at one point. Use `Explicit.of`."""

    @staticmethod
    def of(network: Network) -> "Explicit | None":
        """The evaluator of a network, or None if that is not a formula."""
        group, *others = network.groups
        if others or network.size or group.copies > 1 or len(network.fixed):
            return None
        return Explicit(network, group.local) if isinstance(group.local, SeparatedModel) else None

    def __init__(self, network: Network, local: SeparatedModel) -> None:
        table, (group,) = local.weights, network.groups
        places = dict(zip(table.parameters, group.parameters[0].tolist(), strict=True))
        is_series = [len(t.axes) == 1 and len(t.axes[0].core) == 1 for t in table.trains]
        # Chebyshev series of one parameter are evaluated all at once, so they come first.
        series = [t for t, simple in zip(table.trains, is_series, strict=True) if simple]
        others = [t for t, simple in zip(table.trains, is_series, strict=True) if not simple]
        self._places = list(places.values())
        self._series = [(each.ranges[0], places[each.ranges[0]]) for each in series]
        self._trains = [(each, [places[r] for r in each.ranges]) for each in others]
        cores = [each.head @ each.axes[0].core[0] for each in series]
        self._cores = block_diag(np.empty((0, 0)), *cores)
        self._orders = block_diag(np.empty((0, 0)), *(np.arange(len(each))[None] for each in cores))

        kinds = np.repeat(
            [0, *(2 - s for s in is_series)], [1 + len(places), *(t.size for t in table.trains)]
        )
        slots = np.argsort(np.argsort(kinds, kind="stable"))[table.slots]
        used = np.concatenate([local.mode_weights, local.row_weights, local.column_weights])
        self._slots, powers = np.ascontiguousarray(slots[used].T), table.powers[used].T.ravel()
        self._raised = np.flatnonzero(powers != 1)
        self._powers, self._shape = powers[self._raised], local.shape
        self._modes, self._responses = local.modes, local.responses.reshape(local.modes, -1)
        self._takes, self._offers = group.takes.toarray()[:, 0], group.offers.toarray()

    def outputs(self, point: list[float]) -> Array:
        """The outputs at one point."""
        units = (float(each.to_unit(point[place])) for each, place in self._series)
        angles = [math.acos(max(-1.0, min(1.0, 2 * unit - 1))) for unit in units]
        atoms: list[Any] = [[1.0, *(point[place] for place in self._places)]]
        atoms.append(np.cos(np.dot(angles, self._orders)).dot(self._cores))
        atoms += [train.at([point[place] for place in own]) for train, own in self._trains]
        factors = np.concatenate(atoms).take(self._slots)
        if len(self._raised):
            factors.flat[self._raised] **= self._powers
        weights, rows = factors.prod(axis=0), self._modes + self._shape[0]
        response = weights[: self._modes].dot(self._responses).reshape(self._shape)
        terms = response.dot(weights[rows:] * self._takes) * weights[self._modes : rows]
        return terms.dot(self._offers)
