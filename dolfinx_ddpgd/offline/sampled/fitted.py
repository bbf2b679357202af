"""Interpolate a collection of snapshots, measure the error, and make a local model of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.polynomials import Interpolation
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, WeightTable
from dolfinx_ddpgd.model.local import Level, LocalField
from dolfinx_ddpgd.model.separated import SeparatedModel
from dolfinx_ddpgd.offline.wiring import PortModel

from .collection import Collection, Table
from .quantities import Laws, Quantity, are_independent, power_laws
from .scales import ScaledLearner, modes_of, places_in
from .snapshots import Label, Snapshots

# A port or an output with the weight of its rows; or a field by its number, and whether its level.
Key = tuple[int, Weight] | tuple[int, bool]
# The noise floor of what never vanishes, as a share of its least size.
FLOOR = 1e-3


def quantities_of(
    collection: Collection, source: Snapshots, like: Mapping[Key, Quantity] | None = None
) -> dict[Key, Quantity]:
    """All that is interpolated: the blocks of the response's rows, the flows, and the levels.

    Those that are in ``like`` keep the power laws that they have there.
    """
    box, points, found = source.given, collection.points, dict[Key, Quantity]()
    blocks = [(source.labels[key].port, source.labels[key].weight) for key in collection.columns]
    numbers = np.array([blocks.index(each) for each in blocks])
    alike = 1.0 * (numbers == numbers[:, None])
    # Only without a power law is a constant exact, as the flux and the level at a port must be.
    is_closed = not source.centre.ports
    flows = [collection.flow(index) for index in range(len(collection.bases))]
    apart = is_closed and are_independent(flows)

    def add(key: Key, table: Table, choose: Laws | None) -> None:
        if like and key in like:
            choose = partial(_kept, like[key].laws)
        found[key] = Quantity.of(table, box, points, alike, choose or partial(_kept, [ONE]))

    for key, rows in _row_blocks(collection, source.labels).items():
        laws = power_laws(box, points, apart, free=False) if is_closed else None
        add(key, collection.response(rows), laws)
    for index, flow in enumerate(flows):
        add((index, False), flow, power_laws(box, points, apart, free=is_closed))
        if (level := collection.level(index)).values.any():
            add((index, True), level, None)
    return found


@dataclass(frozen=True, eq=False)
class Fit:
    """The interpolation of a collection as it was at one time.

    Attributes:
        quantities: What was interpolated.
        box: The parameters, on the scales of the interpolation.
    """

    interpolation: Interpolation
    quantities: dict[Key, Quantity]
    box: Box

    @staticmethod
    def of(collection: Collection, source: Snapshots, learner: ScaledLearner, loss: float) -> "Fit":
        """Fit all snapshots, and leave out terms that add up to a relative ``loss``."""
        quantities = quantities_of(collection, source)
        values = np.hstack([each.relative() for each in quantities.values()])
        return Fit(learner.fit(collection.points, values, loss), quantities, learner.box)

    def shares(self, points: Array) -> Array:
        """The matrix from the snapshots to the interpolant at rows of points."""
        return self.interpolation.at(places_in(self.box, points))

    def errors(self, collection: Collection, source: Snapshots) -> dict[Key, Array]:
        """Each quantity's relative error at each point that the collection has got since."""
        new = collection.points[self.interpolation.matrix.shape[1] :]
        shares = self.shares(new)
        quantities = quantities_of(collection, source, self.quantities)
        return {key: each.errors(shares) for key, each in quantities.items()}

    def model(self, collection: Collection, source: Snapshots) -> PortModel:
        """The local model. The collection may have grown since the fit."""
        subdomain, right = source.centre.subdomain, source.centre.factored.right
        places: dict[Weight, int] = {}

        def placed(weights: Any) -> Array:
            return np.array([places.setdefault(each, len(places)) for each in weights], dtype=int)

        modes = placed(modes_of(self.interpolation.degrees, self.box, source.given))
        columns = _Columns(self.quantities.values())
        count, keys = len(columns.pairs), list(collection.columns)
        rows, weights, blocks = [], [], [np.empty((len(modes), 0, count))]
        floors = [np.empty((0, count))]

        def coefficients(quantity: Quantity) -> Array:
            return columns.spread(
                quantity, np.tensordot(self.interpolation.matrix, quantity.values, 1)
            )

        for (port, weight), quantity in self.quantities.items():
            if isinstance(weight, Weight):
                size = quantity.values.shape[1]
                rows += [(port, number) for number in range(size)]
                weights += [weight * quantity.laws[0]] * size
                blocks.append(coefficients(quantity))
                floors.append(
                    np.tile(columns.spread(quantity, _floors(quantity, source)), (size, 1))
                )

        fields = []
        for index, sampler in enumerate(subdomain.samplers):
            (flow, levels), quantity = subdomain.apart(sampler), self.quantities[index, False]
            core, level = coefficients(quantity), None
            if (index, True) in self.quantities:
                own = placed([right[subdomain.fields[levels[0]]] ** -1]).item()
                level = Level(own, _leading(coefficients(self.quantities[index, True])))
            scale = right[subdomain.fields[flow.matrix.indices[0]]] ** -1 * quantity.laws[0]
            basis = collection.bases[index].vectors[:, : core.shape[1]] / sampler.root_mass[:, None]
            if core.shape[1] == 0:  # a field that is zero still has one vector
                core, basis = np.zeros((1, 1, count)), np.zeros((len(basis), 1))
            place = (sampler.name, sampler.patch, sampler.nodes, placed([scale]).item())
            least = columns.spread(quantity, _floors(quantity, source))
            fields.append(LocalField(*place, core, least, basis, level))

        labels = [(source.labels[keys[column]], law) for column, law in columns.pairs]
        by_row, by_column = placed(weights), placed(each.weight * law for each, law in labels)
        common = (subdomain.name, WeightTable.of(list(places)), by_row, by_column)
        responses = np.concatenate(blocks, axis=1)
        local = SeparatedModel(*common, np.vstack(floors), tuple(fields), modes, responses)
        inputs = np.array([(each.port, each.number) for each, _ in labels])
        return PortModel(local, np.array(rows, dtype=int).reshape(-1, 2), inputs)


class _Columns:
    """The model's columns. A snapshot's column is there once for each power law that it has.

    Attributes:
        pairs: For each, the snapshot's column, and its law over that of a quantity's first column.
    """

    def __init__(self, quantities: Iterable[Quantity]) -> None:
        pairs = dict.fromkeys(pair for each in quantities for pair in self._pairs_of(each))
        self.pairs = {pair: index for index, pair in enumerate(pairs)}

    def spread(self, quantity: Quantity, values: Array) -> Array:
        """Some values along a quantity's columns, among zeros along those of the model."""
        result = np.zeros((*values.shape[:-1], len(self.pairs)))
        result[..., [self.pairs[each] for each in self._pairs_of(quantity)]] = values
        return result

    @staticmethod
    def _pairs_of(quantity: Quantity) -> list[tuple[int, Weight]]:
        return list(enumerate(law * quantity.laws[0] ** -1 for law in quantity.laws))


def _kept(laws: Sequence[Weight], _: Array, columns: Array) -> list[Weight]:
    """Some laws, with the first for any further columns."""
    return [*laws, *[laws[0]] * (len(columns) - len(laws))]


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
