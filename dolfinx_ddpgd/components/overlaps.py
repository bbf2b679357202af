"""Warn of copies that morph into each other. A layout solves them as if they were apart."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.model.patches import Patch, Placed

# How far a probe lies inside its cell, as a share of the way to the centre. Walls may touch.
_INSET = 0.02


@dataclass(frozen=True, eq=False)
class _Piece:
    """One copy of a patch, and where its shape's parameters stand in (query, fixed values)."""

    patch: Patch
    row: int
    slots: list[int]

    @property
    def copy(self) -> int:
        return int(self.patch.labels[self.row, 0])

    def at(self, point: Array) -> Placed:
        patch, own = self.patch, slice(self.row, self.row + 1)
        if isinstance(patch, MovingPatch):
            patch = replace(patch, parameters=patch.parameters[own])
        labels, rotations, shifts = patch.labels[own], patch.rotations[own], patch.shifts[own]
        alone = replace(patch, spaces={}, labels=labels, rotations=rotations, shifts=shifts)
        return alone.at(point).placed


def warn_of_overlaps(patches: Sequence[Patch], box: Box) -> None:
    """Give an `AccuracyWarning` if a copy that morphs lies in another for some point of a box."""
    for first, second in _neighbours(patches, len(box.ranges)):
        own = Box(
            box.ranges[i] for i in sorted({*first.slots, *second.slots}) if i < len(box.ranges)
        )
        for values in _shapes(own):
            point = box.centre.copy()
            point[box.indices(own.ranges)] = values
            ours, theirs = first.at(point), second.at(point)
            for place in np.vstack([_inside(ours, theirs), _inside(theirs, ours)])[:1]:
                where = ", ".join(f"{each:.4g}" for each in place)
                when = f", for {own.describe(values)}" if own.ranges else ""
                message = (
                    f"Copies {first.copy} and {second.copy} overlap at ({where}){when}. The model "
                    "treats them as apart. Narrow the ranges, or move the copies."
                )
                warnings.warn(message, AccuracyWarning, stacklevel=3)
                return


def _neighbours(patches: Sequence[Patch], free: int) -> Iterator[tuple[_Piece, _Piece]]:
    """Pieces whose bounds overlap, and of which one morphs. Of alike pairs, only the first."""
    pieces = [
        _Piece(each, row, each.parameters[row].tolist() if isinstance(each, MovingPatch) else [])
        for each in patches
        for row in range(each.copies)
    ]
    if not any(each.slots for each in pieces):
        return
    lows, highs = np.concatenate([_bounds(each) for each in patches], axis=1)
    size, seen = (highs - lows).max(), set()
    for i, j in sorted(KDTree((lows + highs) / 2).query_pairs(size, p=np.inf)):
        first, second = pieces[i], pieces[j]
        if first.copy == second.copy or not (first.slots or second.slots):
            continue
        depths = np.minimum(highs[i], highs[j]) - np.maximum(lows[i], lows[j])
        if depths.min() > 1e-9 * size and (key := _pairing(first, second, free, size)) not in seen:
            seen.add(key)
            yield first, second


def _pairing(first: _Piece, second: _Piece, free: int, size: float) -> Hashable:
    """What pairs have in common that lie alike, and share or fix their parameters alike."""
    turn, shift = first.patch.rotations[first.row], first.patch.shifts[first.row]
    gap = (second.patch.shifts[second.row] - shift) / size
    pose = turn.T @ np.c_[second.patch.rotations[second.row], gap]
    slots = first.slots + second.slots
    fixed = next(
        each.patch.fixed for each in (first, second) if isinstance(each.patch, MovingPatch)
    )
    links = [("free", slots.index(i)) if i < free else ("fixed", fixed[i - free]) for i in slots]
    return first.patch, second.patch, *pose.round(9).ravel(), *links


def _bounds(patch: Patch) -> Array:
    """The low and the high corner of a box round each copy in all its shapes: (2, copies, dim)."""
    assert patch.mesh is not None
    low = high = patch.mesh.points
    if isinstance(patch, MovingPatch):
        weights = patch.weights(_shapes(Box(patch.weights.parameters)))
        ends = [
            each[:, None, None] * patch.displacements for each in (weights.min(0), weights.max(0))
        ]
        low, high = low + np.min(ends, axis=0).sum(axis=0), high + np.max(ends, axis=0).sum(axis=0)
    corners = np.array(list(product(*zip(low.min(axis=0), high.max(axis=0), strict=True))))
    placed = corners @ patch.rotations.swapaxes(1, 2) + patch.shifts[:, None]
    return np.array([placed.min(axis=1), placed.max(axis=1)])


def _shapes(box: Box) -> Array:
    """The corners of a box, or 256 random ones; then some points within."""
    if not (size := len(box.ranges)):
        return np.empty((1, 0))
    if size <= 8:
        corners = np.array(list(product((0, 1), repeat=size)))
    else:
        corners = np.random.default_rng(0).integers(0, 2, (256, size))
    return np.vstack([box.from_unit(corners), box.sample(16, seed=0)])


def _inside(ours: Placed, theirs: Placed) -> Array:
    """Rows of points beside the nodes of one mesh that lie in another."""
    nodes, others = ours.mesh.nodes, theirs.mesh.points
    references = nodes.reference + _INSET * (nodes.cell.centre - nodes.reference)
    probes = nodes.sample(ours.mesh.points, references).reshape(-1, ours.mesh.dim)
    probes = probes[((probes > others.min(axis=0)) & (probes < others.max(axis=0))).all(axis=1)]
    return probes[theirs.locator.find(probes)[0] >= 0] if len(probes) else probes
