"""Whether the arrays of a file fit together. Every size must be backed by data in the file."""

from collections.abc import Sequence, Set

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.cells import CELLS
from dolfinx_ddpgd.core.mesh.nodal import Nodes
from dolfinx_ddpgd.core.parametric.ranges import Range
from dolfinx_ddpgd.core.parametric.tensor_train import Train
from dolfinx_ddpgd.core.parametric.weights import WeightTable

from .batches import mixed_numbers
from .local import LocalField, LocalModel
from .motion import MovingPatch
from .network import Copies, Network
from .patches import Patch
from .readout import with_readings
from .surrogate import Surrogate, check_names
from .validity import require, require_indices, require_numbers
from .walls import STATISTICS, WallOutput, is_on_wall


def check_surrogate(surrogate: Surrogate, with_bases: bool) -> None:
    """Raise ValueError if any query could go astray."""
    network, ranges, served = surrogate.network, surrogate.parameters, surrogate.served
    outputs = (*surrogate.outputs, *(each.name for each in network.walls))
    check_distinct(ranges, outputs, surrogate.patches)
    _check_network(network, ranges, len(surrogate.outputs))
    require(served.kept.dtype == bool and served.kept.shape == (network.size,), "served unknowns")
    if served.vectors is not None:
        require(served.vectors.shape[0] == served.kept.sum() >= served.vectors.shape[1], "vectors")
    for group, modes in zip(network.groups, served.modes, strict=True):
        require(min(1, group.local.modes) <= modes <= group.local.modes, "served modes")
        check_local(group.local, surrogate.patches, with_bases, walls=group.copies == 1)
        for field in group.local.fields:
            require(surrogate.patches[field.patch].copies == group.copies, "copies")
    fields = [field for _, field in network.fields]
    check_patches(surrogate.patches, [each for each in fields if each.vectors is None])
    _check_walls(surrogate)
    for patch in surrogate.patches:
        if isinstance(patch, MovingPatch):
            _check_parameters(patch.weights, patch.parameters, ranges, patch.fixed)
    names = {*surrogate.outputs, *(each.name for each in fields)}
    require(set(surrogate.report.rich_errors) == names, "field names")
    require(set(surrogate.report.floor_errors) == set(surrogate.outputs), "output names")
    require(0 < surrogate.report.ksp_rtol <= 1e-6, "tolerances")
    if surrogate.condensed is not None:
        count = sum(network.groups[i].copies * each.width for i, each in network.fields)
        readings = len(surrogate.outputs) + sum(f.width for f in fields if f.vectors is not None)
        tables = (surrogate.condensed.outputs, surrogate.condensed.coefficients)
        for train, size in zip(tables, (readings, count), strict=True):
            if train is not None:
                _check_train(train, set(ranges))
                require(train.ranges == ranges and train.size == size, "condensed tables")


def check_cost(surrogate: Surrogate, file_bytes: int) -> None:
    """Raise ValueError if a query would need memory out of all proportion to the file.

    A layout of c copies of an r × r response stores r² + c·r numbers and works with c·r², so the
    work of a true model grows at most as the power 1.5 of its file's size.
    """
    network, served = surrogate.network, surrogate.served
    most, work = 2**22 + (file_bytes / 8) ** 1.5, sum(map(_work, network.groups))
    if served.vectors is not None:
        # Each connection to an unknown becomes one to each of its vectors.
        counts = np.ones(max(network.shape))
        counts[np.flatnonzero(served.kept)] = np.diff(served.vectors.indptr)
        wirings = (each for group in network.groups for each in (group.takes, group.offers))
        work += sum(counts[each.indices].sum() for each in wirings)
    for index, field in network.fields:  # a wall field's core is padded to all terms
        work += (field.vectors is not None) * network.groups[index].local.terms * field.core[0].size
    if work <= most:  # copies that are wired alike may be served differently
        work += sum(map(mixed_numbers, with_readings(served.of(network)).groups))
    # Only a small or a well filled interface matrix is made dense, along with the outputs' rows.
    readings = len(surrogate.outputs) + sum(each.width for each in network.wall_readers)
    work += readings * min(network.size, 300 + 2 * work**0.5)
    if work > most:
        raise ValueError(f"a query would take {work:.1e} numbers, too many for so small a file")


def check_distinct(
    ranges: Sequence[Range], outputs: Sequence[str], patches: Sequence[Patch]
) -> None:
    """Raise ValueError unless the parameters and the outputs have usable names of their own."""
    names = [each.name for each in ranges]
    require(len({*names, *outputs}) == len(names) + len(outputs), "names")
    check_names(names, outputs, patches)


def check_local(
    local: LocalModel, patches: Sequence[Patch], with_bases: bool, walls: bool = False
) -> None:
    """Raise ValueError if a local model is not consistent, or has wall fields without ``walls``."""
    _check_table(table := local.weights)
    for each in (local.row_weights, local.column_weights):
        require_indices(each, 1, len(table.slots))
    terms, inputs = local.check_arrays()
    require_numbers(local.noise_floors, local.shape)
    for field in local.fields:
        require(field.patch < len(patches) and field.weight < len(table.slots), "fields")
        rank = field.core.shape[1]
        require(rank > 0 and is_on_wall(field.name) == (field.vectors is not None), "fields")
        require_numbers(field.noise_floors, local.shape[1:])
        for part in (field, field.level or field):
            require_numbers(part.core, (np.clip(len(part.core), 1, terms), rank, inputs))
        if field.level is not None:
            require(field.level.weight < len(table.slots), "fields")
        if field.vectors is not None:
            require(walls and field.level is None, "walls")
            continue
        space = patches[field.patch].spaces[field.name]
        require(0 < space.components <= 1000, "fields")
        require_indices(field.nodes, 1, space.count)
        if with_bases or field.basis.shape != (0,):
            require_numbers(field.basis, (len(field.nodes) * space.components, rank))


def check_patches(patches: Sequence[Patch], fields: Sequence[LocalField]) -> None:
    """Raise ValueError unless the meshes are sound and the fields cover each node once."""
    require(len(fields) > 0, "fields")
    covered: dict[tuple[int, str], list[Array]] = {}
    for field in fields:
        covered.setdefault((field.patch, field.name), []).append(field.nodes)
    components: dict[str, int] = {}
    for index, patch in enumerate(patches):
        dim = 0 if patch.mesh is None else patch.mesh.dim
        require_numbers(patch.shifts, (patch.copies, dim))
        require_numbers(patch.rotations, (patch.copies, dim, dim))
        require(patch.spaces and dim == patches[0].shifts.shape[1], "patches")
        require(is_orthogonal(patch.rotations), "rotations")
        for name, space in patch.spaces.items():
            nodes = np.concatenate(covered[index, name])
            require(len(nodes) == len(np.unique(nodes)) == space.count > 0, "nodes")
            require((space.nodes is None) == (patch.mesh is None), "nodes")
            require(components.setdefault(name, space.components) == space.components, "fields")
            if space.nodes is not None and patch.mesh is not None:
                _check_nodes(space.nodes, space.count, patch.mesh.nodes)
        if patch.mesh is not None:
            points = patch.mesh.points
            require_numbers(points, (len(points), patch.mesh.nodes.cell.dim))
            _check_nodes(patch.mesh.nodes, len(points), patch.mesh.nodes)
            require(max(abs(points).max(), abs(patch.shifts).max()) < 1e50, "coordinates")
            require(np.ptp(points[patch.mesh.nodes.cells], axis=1).min() > 0, "cells")
            require_indices(patch.labels, 2, 2**31)
            require(patch.labels.shape == (patch.copies, len(patch.mesh.nodes.cells)), "labels")
            if patch.layer is not None:
                require_indices(patch.layer, 1, len(patch.mesh.nodes.cells))
        if isinstance(patch, MovingPatch):
            _check_table(patch.weights)
            shape = () if patch.mesh is None else patch.mesh.points.shape
            require(len(shape) == 2 and len(patch.parameters) == patch.copies, "motions")
            require_numbers(patch.displacements, (len(patch.weights.slots), *shape))


def is_orthogonal(matrices: Array) -> bool:
    """Whether a square matrix, or each of a stack, only turns and mirrors."""
    products = matrices @ matrices.swapaxes(-1, -2)
    return bool((abs(products - np.eye(matrices.shape[-1])) < 1e-5).all())


def _check_network(network: Network, ranges: Sequence[Range], outputs: int) -> None:
    require_numbers(network.diagonal, (network.size,))
    require_numbers(network.output_floors, (outputs,))
    require(network.coarse.dtype == bool and network.coarse.shape == (network.size,), "levels")
    for group in network.groups:
        rows, columns = group.local.shape
        _check_parameters(group.local.weights, group.parameters, ranges, network.fixed)
        require(group.copies > 0 and rows + columns > 0, "copies")
        require(group.takes.shape == (group.copies * columns, network.size + 1), "wiring")
        require(group.offers.shape == (group.copies * rows, network.size + outputs), "wiring")


def _check_walls(surrogate: Surrogate) -> None:
    """Each wall field must belong to an output, and cover each of its points once."""
    network = surrogate.network
    places = [each.place for each in network.walls]
    count = len(surrogate.outputs) + len(places)
    require(places == sorted(set(places)) and max(places, default=-1) < count, "output places")
    on_walls = sum(field.vectors is not None for _, field in network.fields)
    require(sum(map(len, network.wall_pieces)) == on_walls, "walls")
    for wall, pieces in zip(network.walls, network.wall_pieces, strict=True):
        _check_wall(wall, surrogate)
        fields, components = [network.fields[index][1] for index in pieces], set()
        for field in fields:
            require_indices(field.nodes, 1, len(wall.shares))
            assert field.vectors is not None
            components.add(each := len(field.vectors) // max(len(field.nodes), 1))
            require_numbers(field.vectors, (each * len(field.nodes), field.width))
        require(components in ({wall.dim}, {2 * wall.dim}), "walls")
        nodes = np.concatenate([field.nodes for field in fields])
        require(len(nodes) == len(np.unique(nodes)) == len(wall.shares), "walls")


def _check_wall(wall: WallOutput, surrogate: Surrogate) -> None:
    _check_table(wall.weights)
    _check_parameters(wall.weights, wall.parameters[None], surrogate.parameters, np.empty(0))
    require(len(np.unique(wall.parameters)) == len(wall.parameters), "parameters")
    require_indices(wall.sides, 2, 2**31)
    require(wall.statistic in STATISTICS and wall.sides.shape[1] == 3, "walls")
    require(len(wall.sides) > 0 and wall.degree in range(2, 17, 2), "walls")
    for index in np.unique(wall.sides[:, 0]):
        require(index < len(surrogate.patches), "walls")
        mesh, sides = surrogate.patches[index].mesh, wall.sides[wall.sides[:, 0] == index]
        require(mesh is not None and mesh.dim == wall.dim, "walls")
        assert mesh is not None
        require_indices(sides[:, 1], 1, len(mesh.nodes.cells))
        require_indices(sides[:, 2], 1, len(mesh.nodes.cell.facets))
    points = len(wall.sides) * (wall.degree // 2 + 1) ** (wall.dim - 1)
    require_numbers(wall.shares, (points,))
    require_numbers(wall.viscosities, (max(len(wall.weights.slots) - 1, 1), points))
    require(len(wall.weights.slots) > 1, "weights")


def _check_table(table: WeightTable) -> None:
    check_distinct(table.parameters, (), ())
    for train in table.trains:
        _check_train(train, set(table.parameters))
    atoms = 1 + len(table.parameters) + sum(train.size for train in table.trains)
    require_indices(table.slots, 2, atoms)
    require_numbers(table.powers, table.slots.shape)
    require(table.slots.size > 0, "weights")


def _check_parameters(
    table: WeightTable, places: Array, ranges: Sequence[Range], fixed: Array
) -> None:
    """Each row of places in (query, fixed values) must give a table values that it was made for."""
    require_numbers(fixed, (len(fixed),))
    given = np.vstack([_ends(ranges), np.c_[fixed, fixed]])
    require_indices(places, 2, len(given))
    trained, asked = _ends(table.parameters), given[places]
    require(places.shape[1] == len(trained), "parameters")
    require(((trained[:, :1] <= asked) & (asked <= trained[:, 1:])).all(), "ranges")


def _ends(ranges: Sequence[Range]) -> Array:
    return np.reshape([(each.low, each.high) for each in ranges], (-1, 2))


def _work(group: Copies) -> float:
    """The numbers that a query makes for all copies: matrix entries, weights and fields."""
    local, table = group.local, group.local.weights
    rows, columns = local.shape
    atoms = 1 + len(table.parameters) + sum(train.size for train in table.trains)
    each = rows * columns + local.memory + table.slots.size
    each += (1 + len(table.parameters)) * (atoms + len(table.slots))
    for train in table.trains:
        each += sum(axis.core.shape[1] * axis.core.shape[2] for axis in train.axes)
    each += sum(len(field.core) * field.width + len(field.nodes) for field in local.fields)
    return mixed_numbers(group) + group.copies * each


def _check_train(train: Train, ranges: Set[Range]) -> None:
    rank = len(train.head)
    require_numbers(train.head, (rank,))
    for axis in train.axes:
        panels, order, _, columns = axis.core.shape
        require_numbers(axis.core, (panels, order, rank, columns))
        require_numbers(axis.edges, (panels + 1,))
        rising = axis.edges[0] == 0 and axis.edges[-1] == 1 and (np.diff(axis.edges) > 0).all()
        require(rising and 1 < order <= 64 and rank > 0 and axis.parameter in ranges, "tables")
        rank = columns


def _check_nodes(nodes: Nodes, count: int, geometry: Nodes) -> None:
    require(nodes.cell_type == geometry.cell_type and nodes.cell_type in CELLS, "cell types")
    require_numbers(nodes.reference, (nodes.cells.shape[1], nodes.cell.dim))
    require_indices(nodes.cells, 2, count)
    require(len(nodes.cells) == len(geometry.cells) > 0 and nodes.count == count, "cells")
    require((nodes.cell.excess(nodes.reference) < 1e-9).all(), "elements")
    require(nodes.basis.degree >= (nodes is geometry), "elements")
