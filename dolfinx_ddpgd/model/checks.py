"""Whether the arrays of a file fit together. Every size must be backed by data in the file."""

from collections.abc import Sequence

import numpy as np

from ..core.cells import CELLS
from ..core.nodal import Nodes
from ..core.ranges import Array, Range, check_name
from ..core.trains import Train
from .local import Local, LocalField
from .network import Network
from .patches import Patch
from .surrogate import Surrogate


def check_surrogate(surrogate: Surrogate, with_bases: bool) -> None:
    """Raise ValueError if any query could go astray."""
    network, ranges, served = surrogate.network, surrogate.parameters, surrogate.served
    names = [each.name for each in ranges] + list(surrogate.outputs)
    require(len(set(names)) == len(names), "names")
    for name in surrogate.outputs:
        check_name("output", name)
    _check_network(network, len(ranges), len(surrogate.outputs))
    require(served.kept.dtype == bool and served.kept.shape == (network.size,), "served unknowns")
    for group, modes in zip(network.groups, served.modes, strict=True):
        require(0 < modes <= len(group.local.response), "served modes")
        check_local(group.local, surrogate.patches, with_bases)
        for field in group.local.fields:
            require(surrogate.patches[field.patch].copies == group.copies, "copies")
    fields = [field for _, field in network.fields]
    check_patches(surrogate.patches, fields)
    require(set(surrogate.report.richer_errors) == {each.name for each in fields}, "field names")
    if surrogate.condensed is not None:
        count = sum(network.groups[i].copies * each.core.shape[1] for i, each in network.fields)
        tables = (surrogate.condensed.outputs, surrogate.condensed.coefficients)
        for train, size in zip(tables, (len(surrogate.outputs), count), strict=True):
            _check_train(train, ranges)
            require(train.ranges == ranges and train.size == size, "condensed tables")


def check_local(local: Local, patches: Sequence[Patch], with_bases: bool) -> None:
    """Raise ValueError if a local surrogate is not consistent."""
    table = local.weights
    for train in table.trains:
        _check_train(train, table.parameters)
    atoms = 1 + len(table.parameters) + sum(train.size for train in table.trains)
    _indices(table.slots, 2, atoms)
    _numbers(table.powers, table.slots.shape)
    indices = (local.mode_weights, local.row_weights, local.column_weights)
    for each in indices:
        _indices(each, 1, len(table.slots))
    modes, rows, columns = map(len, indices)
    _numbers(local.response, (modes, rows, columns))
    _numbers(local.floors, (rows, columns))
    for field in local.fields:
        require(0 <= field.patch < len(patches) and 0 <= field.weight < len(table.slots), "fields")
        space, rank = patches[field.patch].spaces[field.name], field.core.shape[1]
        require(rank > 0 and space.components > 0, "fields")
        _indices(field.nodes, 1, space.count)
        _numbers(field.core, (modes, rank, columns))
        _numbers(field.floors, (columns,))
        if with_bases:
            _numbers(field.basis, (len(field.nodes) * space.components, rank))


def check_patches(patches: Sequence[Patch], fields: Sequence[LocalField]) -> None:
    """Raise ValueError unless the meshes are sound and the fields cover each node once."""
    require(len(fields) > 0, "fields")
    for index, patch in enumerate(patches):
        dim = 0 if patch.mesh is None else patch.mesh.dim
        _numbers(patch.shifts, (patch.copies, dim))
        _numbers(patch.rotations, (patch.copies, dim, dim))
        for name, space in patch.spaces.items():
            nodes = np.concatenate([f.nodes for f in fields if (f.patch, f.name) == (index, name)])
            require(len(nodes) == len(np.unique(nodes)) == space.count, "nodes")
            require((space.nodes is None) == (patch.mesh is None), "nodes")
            if space.nodes is not None and patch.mesh is not None:
                _check_nodes(space.nodes, space.count, patch.mesh.nodes)
        if patch.mesh is not None:
            _numbers(patch.mesh.points, (len(patch.mesh.points), patch.mesh.nodes.cell.dim))
            _check_nodes(patch.mesh.nodes, len(patch.mesh.points), patch.mesh.nodes)
            _indices(patch.labels, 2, 2**31)
            require(patch.labels.shape == (patch.copies, len(patch.mesh.nodes.cells)), "labels")


def require(condition: object, what: str) -> None:
    """Raise ValueError, naming ``what``, unless the condition holds."""
    if not condition:
        raise ValueError(f"inconsistent {what}")


def _check_network(network: Network, parameters: int, outputs: int) -> None:
    _numbers(network.diagonal, (network.size,))
    _numbers(network.fixed, (len(network.fixed),))
    require(network.coarse.dtype == bool and network.coarse.shape == (network.size,), "levels")
    for group in network.groups:
        _, rows, columns = group.local.response.shape
        _indices(group.parameters, 2, parameters + len(network.fixed))
        require(group.parameters.shape[1] == len(group.local.weights.parameters), "parameters")
        require(group.copies > 0 and rows + columns > 0, "copies")
        require(group.takes.shape == (group.copies * columns, network.size + 1), "wiring")
        require(group.offers.shape == (group.copies * rows, network.size + outputs), "wiring")


def _check_train(train: Train, ranges: Sequence[Range]) -> None:
    rank = len(train.head)
    _numbers(train.head, (rank,))
    for axis in train.axes:
        panels, order, _, columns = axis.core.shape
        _numbers(axis.core, (panels, order, rank, columns))
        _numbers(axis.edges, (panels + 1,))
        rising = axis.edges[0] == 0 and axis.edges[-1] == 1 and (np.diff(axis.edges) > 0).all()
        require(rising and 1 < order <= 64 and rank > 0 and axis.parameter in ranges, "tables")
        rank = columns


def _check_nodes(nodes: Nodes, count: int, geometry: Nodes) -> None:
    require(nodes.cell_type == geometry.cell_type and nodes.cell_type in CELLS, "cell types")
    _numbers(nodes.reference, (nodes.cells.shape[1], nodes.cell.dim))
    _indices(nodes.cells, 2, count)
    require(len(nodes.cells) == len(geometry.cells) > 0 and nodes.count == count, "cells")
    require(nodes.basis.degree >= 0, "elements")


def _numbers(array: Array, shape: tuple[int, ...]) -> None:
    require(array.dtype == float and array.shape == shape, "array shapes")


def _indices(array: Array, ndim: int, count: int) -> None:
    require(array.dtype.kind == "i" and array.ndim == ndim, "index arrays")
    require(((array >= 0) & (array < count)).all(), "indices")
