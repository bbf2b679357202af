"""The values of a solution's fields at their nodes, whole or a few at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError

from .local import LocalField
from .patches import Patch


class NodalValues(Protocol):
    """A solution's fields as arrays (nodes, components), over all copies of a patch."""

    def whole(self, patch: int, name: str) -> Array:
        """The values of one field of a patch at all its nodes."""

    def at(self, patch: int, name: str, nodes: Array) -> Array:
        """The values of one field of a patch at some of its nodes."""


@dataclass
class StoredValues:
    """Values that a full-order solve has computed."""

    arrays: dict[tuple[int, str], Array]

    def whole(self, patch: int, name: str) -> Array:
        """The stored values of one field of a patch at all its nodes."""
        return self.arrays[patch, name]

    def at(self, patch: int, name: str, nodes: Array) -> Array:
        """The stored values of one field of a patch at some of its nodes."""
        return self.arrays[patch, name][nodes]


@dataclass
class SelectedValues:
    """The values on some of the patches, which are numbered anew in the order of ``patches``."""

    values: NodalValues
    patches: Sequence[int]

    def whole(self, patch: int, name: str) -> Array:
        """The values of one field of a selected patch at all its nodes."""
        return self.values.whole(self.patches[patch], name)

    def at(self, patch: int, name: str, nodes: Array) -> Array:
        """The values of one field of a selected patch at some of its nodes."""
        return self.values.at(self.patches[patch], name, nodes)


class FieldPieces:
    """The local fields that together cover one field of one patch."""

    def __init__(self, patch: Patch, name: str, fields: dict[int, LocalField]) -> None:
        self.patch, self.space, self.fields = patch, patch.spaces[name], fields
        self.turns = patch.rotated and self.space.components == patch.shifts.shape[1]

    @cached_property
    def order(self) -> Array:
        """For each node, its place in the nodes of all pieces, one piece after another."""
        if any(field.basis.ndim != 2 for field in self.fields.values()):
            raise InputError(
                "This rank does not hold the model's fields: they were not loaded, or were too "
                "large to copy to all ranks. Load the saved model, with fields=True."
            )
        return np.argsort(np.concatenate([field.nodes for field in self.fields.values()]))

    @cached_property
    def in_order(self) -> bool:
        """Whether one piece holds all nodes, in their own order."""
        return len(self.fields) == 1 and bool((np.diff(self.order) == 1).all())

    def joined(self, index: int, directions: Array) -> "FieldPieces":
        """One piece, whose basis holds some combinations of the vectors of all pieces."""
        order, fields = self.order, list(self.fields.values())
        turns = np.split(directions, np.cumsum([field.basis.shape[1] for field in fields])[:-1])
        basis = np.vstack([field.basis @ turn for field, turn in zip(fields, turns, strict=True)])
        basis = basis.reshape(len(order), -1)[order].reshape(basis.shape)
        # With few columns, a product is faster down the columns than along the rows.
        nodes, basis = np.arange(len(order)), np.asfortranarray(basis)
        whole = replace(fields[0], nodes=nodes, basis=basis, level=None)
        return FieldPieces(self.patch, whole.name, {index: whole})


@dataclass
class ReducedValues:
    """Values from the coefficients of each local field, each of shape (copies, width)."""

    pieces: dict[tuple[int, str], FieldPieces]
    coefficients: Sequence[Array]

    def whole(self, patch: int, name: str) -> Array:
        """One field of a patch at all its nodes: each local basis times its coefficients."""
        pieces = self.pieces[patch, name]
        order, components = pieces.order, pieces.space.components
        parts = [f.whole(self.coefficients[i]).dot(f.basis.T) for i, f in pieces.fields.items()]
        shape = (-1, len(order), components)
        if pieces.in_order:
            values = parts[0].reshape(shape)
        else:
            values = np.concatenate(parts, axis=1).reshape(shape).take(order, 1)
        if pieces.turns:
            values = values @ pieces.patch.rotations.swapaxes(1, 2)
        return values.reshape(-1, components)

    def at(self, patch: int, name: str, nodes: Array) -> Array:
        """One field of a patch at some nodes, at a cost that does not grow with the mesh."""
        pieces = self.pieces[patch, name]
        components = pieces.space.components
        copies, own = np.divmod(nodes, pieces.space.count)
        places = pieces.order[own]
        values = np.empty((len(nodes), components))
        for index, field in pieces.fields.items():
            here = (places >= 0) & (places < len(field.nodes))
            rows = field.basis[places[here, None] * components + np.arange(components)]
            values[here] = (rows @ field.whole(self.coefficients[index])[copies[here], :, None])[
                ..., 0
            ]
            places = places - len(field.nodes)
        if pieces.turns:
            values = (pieces.patch.rotations[copies] @ values[..., None])[..., 0]
        return values
