"""Make the queries of a validated network faster: tabulate it, and let GMRES stop early."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import SolverError
from dolfinx_ddpgd.core.parametric.cross_interpolation import Measured, TooCostly, tabulate
from dolfinx_ddpgd.core.parametric.ranges import Box, Range
from dolfinx_ddpgd.core.parametric.tensor_train import Train
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.model import direct, krylov
from dolfinx_ddpgd.model.accuracy import output_sizes
from dolfinx_ddpgd.model.condensed import Condensed
from dolfinx_ddpgd.model.network import Network
from dolfinx_ddpgd.model.readout import with_readings
from dolfinx_ddpgd.model.state import State
from dolfinx_ddpgd.model.walls import wall_field_name
from dolfinx_ddpgd.offline.budget import QueryBudget
from dolfinx_ddpgd.offline.parallel.shared_network import solved

_MOST_PARAMETERS = 4
_MOST_COEFFICIENTS = 5000
# Each table may take about this many operations: some seconds.
_OPERATIONS = 2e11


def loosest_rtol(network: Network, ranges: Sequence[Range], budget: QueryBudget) -> float:
    """The paper's GMRES tolerance of 1e-6, or one that is tight enough for the budget."""
    points = Box(ranges).cover(4, seed=8)
    references = [direct.solve(network, point[None]).reference() for point in points]
    for rtol in (1e-6, 1e-7, 1e-8, 1e-9):
        errors: list[Array] = []
        with suppress(SolverError):
            for point, reference in zip(points, references, strict=True):
                state = krylov.solve(network, network.assembler, point, {"ksp_rtol": rtol}, Ranks())
                errors += reference.errors(state.outputs, state.coefficients, strict=True).values()
            if np.max(errors) <= budget.gmres:
                return rtol
    return 1e-10


def condense(network: Network, ranges: Sequence[Range], budget: QueryBudget) -> Condensed | None:
    """Tensor trains of a network's outputs and fields, if they are accurate and cheap to make.

    The outputs and the fields' coefficients are each tabulated as functions of the parameters, by
    cross interpolation of direct solves. Gives None beyond four parameters, or if the table of the
    outputs is too costly or misses the budget.
    """
    count = sum(network.groups[i].copies * field.width for i, field in network.fields)
    if len(ranges) > _MOST_PARAMETERS:
        return None
    network = with_readings(network)
    work = sum(group.copies * group.local.operations for group in network.groups)
    elimination = min(network.size**3, 1000 * len(network.assembler.rows))
    most_points = min(1e5, _OPERATIONS / (elimination + 50 * work + 1))
    if most_points < 300 * len(ranges) ** 2:
        return None
    known: dict[bytes, State] = {}
    aim = budget.field_table

    def state_at(points: Array) -> State:
        key = points.tobytes()  # both tables ask for many of the same batches
        if key not in known:
            known[key] = solved(network, points)
        return known[key]

    def outputs(points: Array) -> tuple[Array, Array]:
        if len(network.output_floors) == 0:
            return np.empty((len(points), 0)), np.empty((len(points), 0))
        state = state_at(points)
        return state.outputs, _reading_sizes(state)

    def coefficients(points: Array) -> tuple[Array, Array]:
        state = known.pop(points.tobytes(), None) or solved(network, points)
        reference = state.reference()
        whole, flow = (reference.field_sizes(True, each) for each in (True, False))
        values, sizes = [], []
        for (_, field), own in zip(network.fields, state.coefficients, strict=True):
            key, size = (field.name, field.patch), np.empty(own.shape)
            # Levels differ by as little as the flow's pressures, so they get all digits there are.
            size[:] = np.maximum(flow[key], min(1.0, 1e-13 / aim) * whole[key])[:, None, None]
            field.flow(size)[:] = flow[key][:, None, None]
            values.append(own.reshape(len(points), -1))
            sizes.append(size.reshape(len(points), -1))
        return np.hstack(values), np.hstack(sizes)

    def table(function: Measured, aim: float) -> Train | None:
        with suppress(TooCostly):
            train, error = tabulate(function, network.box(ranges), aim, most_points)
            return train if error < budget.worst_table else None
        return None

    first = table(outputs, budget.output_table)
    if first is None:
        return None
    return Condensed(first, table(coefficients, aim) if count <= _MOST_COEFFICIENTS else None)


def _reading_sizes(state: State) -> Array:
    """What the error of each reading is relative to: an output's size, or its wall field's."""
    network, sizes = state.network, output_sizes(state.outputs, state.output_floors)
    if network.walls:
        of_fields = state.reference().field_sizes(strict=False)
        own = np.column_stack([of_fields[wall_field_name(each.name)] for each in network.walls])
        own = own.repeat([each.width for each in network.wall_readers], axis=1)
        sizes[:, -own.shape[1] :] = own
    return sizes
