"""Interpolate a collection of snapshots, measure the error, and make a local model of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.polynomials import Interpolation, Learner, as_weights
from dolfinx_ddpgd.core.parametric.weights import Weight, WeightTable
from dolfinx_ddpgd.model.local import Level, LocalField
from dolfinx_ddpgd.model.separated import SeparatedModel
from dolfinx_ddpgd.offline.wiring import PortModel

from .collection import Collection
from .quantities import Quantity
from .snapshots import Label, Snapshots

# A port or an output with the weight of its rows; or a field by its number, and whether its level.
Key = tuple[int, Weight] | tuple[int, bool]
# The noise floor of what never vanishes, as a share of its least size.
FLOOR = 1e-3


def quantities_of(collection: Collection, source: Snapshots) -> dict[Key, Quantity]:
    """All that is interpolated: the blocks of the response's rows, the flows, and the levels."""
    box, points, found = source.box, collection.points, dict[Key, Quantity]()
    blocks = [(source.labels[key].port, source.labels[key].weight) for key in collection.columns]
    numbers = np.array([blocks.index(each) for each in blocks])
    alike = 1.0 * (numbers == numbers[:, None])
    # Only without a power law is a constant exact, as the flux and the level at a port must be.
    is_closed = not source.centre.ports
    for key, rows in _row_blocks(collection, source.labels).items():
        found[key] = Quantity.of(collection.response(rows), box, points, alike, is_closed)
    for index in range(len(collection.bases)):
        found[index, False] = Quantity.of(collection.flow(index), box, points, alike, True)
        if (level := collection.level(index)).values.any():
            found[index, True] = Quantity.of(level, box, points, alike, may_scale=False)
    return found


@dataclass(frozen=True, eq=False)
class Fit:
    """The interpolation of a collection as it was at one time.

    Attributes:
        quantities: What was interpolated.
    """

    interpolation: Interpolation
    quantities: dict[Key, Quantity]

    @staticmethod
    def of(collection: Collection, source: Snapshots, learner: Learner, loss: float) -> "Fit":
        """Fit all snapshots, and leave out terms that add up to a relative ``loss``."""
        quantities = quantities_of(collection, source)
        values = np.hstack([each.relative() for each in quantities.values()])
        places = 2 * source.box.to_unit(collection.points) - 1
        return Fit(learner.fit(places, values, loss), quantities)

    def errors(self, collection: Collection, source: Snapshots) -> dict[Key, Array]:
        """Each quantity's relative error at each point that the collection has got since."""
        new = collection.points[self.interpolation.matrix.shape[1] :]
        shares = self.interpolation.at(2 * source.box.to_unit(new) - 1)
        return {key: q.errors(shares) for key, q in quantities_of(collection, source).items()}

    def model(self, collection: Collection, source: Snapshots) -> PortModel:
        """The local model. The collection may have grown since the fit."""
        subdomain, right = source.centre.subdomain, source.centre.factored.right
        places: dict[Weight, int] = {}

        def placed(weights: Any) -> Array:
            return np.array([places.setdefault(each, len(places)) for each in weights], dtype=int)

        modes = placed(as_weights(self.interpolation.degrees, source.box))
        count = next(iter(self.quantities.values())).values.shape[2]
        columns = [source.labels[key] for key in list(collection.columns)[:count]]
        rows, weights, blocks = [], [], [np.empty((len(modes), 0, count))]
        floors = [np.empty((0, count))]
        for (port, weight), quantity in self.quantities.items():
            if isinstance(weight, Weight):
                size = quantity.values.shape[1]
                rows += [(port, number) for number in range(size)]
                weights += [weight * quantity.weight] * size
                blocks.append(self._coefficients(quantity))
                floors.append(np.tile(_floors(quantity, source), (size, 1)))

        fields = []
        for index, sampler in enumerate(subdomain.samplers):
            (flow, levels), quantity = subdomain.apart(sampler), self.quantities[index, False]
            core, level = self._coefficients(quantity), None
            if (index, True) in self.quantities:
                own = placed([right[subdomain.fields[levels[0]]] ** -1]).item()
                level = Level(own, _leading(self._coefficients(self.quantities[index, True])))
            scale = right[subdomain.fields[flow.matrix.indices[0]]] ** -1 * quantity.weight
            basis = collection.bases[index].vectors[:, : core.shape[1]] / sampler.root_mass[:, None]
            if core.shape[1] == 0:  # a field that is zero still has one vector
                core, basis = np.zeros((1, 1, count)), np.zeros((len(basis), 1))
            place = (sampler.name, sampler.patch, sampler.nodes, placed([scale]).item())
            fields.append(LocalField(*place, core, _floors(quantity, source), basis, level))

        by_row, by_column = placed(weights), placed(each.weight for each in columns)
        common = (subdomain.name, WeightTable.of(list(places)), by_row, by_column)
        responses = np.concatenate(blocks, axis=1)
        local = SeparatedModel(*common, np.vstack(floors), tuple(fields), modes, responses)
        labels = np.array([(each.port, each.number) for each in columns])
        return PortModel(local, np.array(rows, dtype=int).reshape(-1, 2), labels)

    def _coefficients(self, quantity: Quantity) -> Array:
        return np.tensordot(self.interpolation.matrix, quantity.values, 1)


def _row_blocks(collection: Collection, labels: Mapping[str, Label]) -> dict[Key, list[str]]:
    blocks: dict[Key, list[str]] = {}
    for key in collection.rows:
        blocks.setdefault((labels[key].port, labels[key].weight), []).append(key)
    return blocks


def _floors(quantity: Quantity, source: Snapshots) -> Array:
    """For each column, the size below which it counts as zero.

    With ports the floors are provisional, since only the network can tell what cancels.
    """
    if source.centre.ports:
        return quantity.floors
    return quantity.sizes.min(axis=0) * (1 if quantity.vanishes.any() else FLOOR)


def _leading(core: Array) -> Array:
    """A core without the last terms, if they are only rounding. A level has few others."""
    sizes = np.linalg.norm(core, axis=1)
    return core[: 1 + np.flatnonzero((sizes > 1e-13 * sizes.max(axis=0)).any(axis=1)).max()].copy()
