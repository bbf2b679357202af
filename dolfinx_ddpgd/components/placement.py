"""Copies of components in space, and which of their faces meet."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing, unknown_name
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.model.patches import Patch

from .trained import FaceBasis, TrainedComponent

# Faces meet if their centres are this near, as a share of their width.
_CONTACT = 1e-6


@dataclass(frozen=True, eq=False)
class Copy:
    """One placement of a component: first turned about the origin, then shifted.

    Args:
        component: Its name in the `Components`.
        shift: A vector.
        rotation: In 2D an anticlockwise angle in radians; or an orthogonal matrix. Forces and
            tensors in the component turn with it, so give gravity to `Components.arrange`.
        parameters: For each of the component's parameters, a number, or the name that it has in
            the model. Those not listed keep their names, and so are shared among copies.
        outputs: For those of the component's outputs that are wanted, the name in the model.
            Copies that give one name are added up.
    """

    component: str
    shift: ArrayLike
    _: KW_ONLY
    rotation: ArrayLike = 0.0
    parameters: Mapping[str, str | float] = field(default_factory=dict)
    outputs: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Side:
    """One face of one copy.

    Attributes:
        start: Where the face's values begin among those of all ports of all copies.
        port: The face's number among its component's ports.
    """

    copy: int
    port: int
    start: int
    basis: FaceBasis

    def chosen_by(self, predicate: Callable[[Array], Any], step: float = 0.0) -> bool:
        """Whether a predicate holds all over the face, or a little outside it or inside."""
        if not callable(predicate):
            raise InputError(f"A layout chooses faces by predicates of x, not by {predicate!r}.")
        points = self.basis.points + step * self.basis.width * self.basis.frame[0]
        return bool(np.all(predicate(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T)))

    def __str__(self) -> str:
        return f"the face of copy {self.copy} at ({listing(self.basis.centre.round(12).tolist())})"


class Placement:
    """Copies with their faces in space.

    Attributes:
        members: For each component that is used, the numbers of its copies.
        starts: Where each copy's port values begin among all, and where the last ends.
        rotations: The matrix that turns each copy.
        pairs: The sides that meet.
        outer: The others.
    """

    def __init__(self, library: Mapping[str, TrainedComponent], copies: Sequence[Copy]) -> None:
        self.copies = copies = list(copies)
        if not copies or not all(isinstance(each, Copy) for each in copies):
            raise InputError("Give a list of Copy, one for each placement of a component.")
        self.members: dict[str, list[int]] = {}
        for index, each in enumerate(copies):
            if each.component not in library:
                raise unknown_name("component", each.component, library)
            self.members.setdefault(each.component, []).append(index)
        self.kinds = [library[each.component] for each in copies]
        self.starts = np.cumsum([0, *(kind.starts[-1] for kind in self.kinds)])
        dim = len(self.kinds[0].faces[0].frame)
        if any(len(kind.faces[0].frame) != dim for kind in self.kinds):
            raise InputError("The components of a layout must all be 2D or all be 3D.")
        motions = [_motion(each, dim) for each in copies]
        rotations, shifts = (np.array([each[part] for each in motions]) for part in (0, 1))
        self.rotations, self._shifts = rotations, shifts
        sides = [
            Side(
                index,
                port,
                self.starts[index] + kind.starts[port],
                replace(face, frame=face.frame @ turn.T, points=face.points @ turn.T + shift),
            )
            for index, (kind, (turn, shift)) in enumerate(zip(self.kinds, motions, strict=True))
            for port, face in enumerate(kind.faces, kind.levels)
        ]
        near = _CONTACT * min(side.basis.width for side in sides)
        found = sorted(KDTree([side.basis.centre for side in sides]).query_pairs(near))
        # Alike pairs get alike first sides, in whichever order the copies were listed.
        names = [(copies[side.copy].component, side.port) for side in sides]
        ordered = (sorted(pair, key=names.__getitem__) for pair in found)
        self.pairs = [(sides[first], sides[second]) for first, second in ordered]
        met = np.bincount(np.ravel(found).astype(int), minlength=len(sides))
        self.outer = [side for side, count in zip(sides, met, strict=True) if count == 0]
        for first, second in self.pairs:
            if first.basis.frame[0] @ second.basis.frame[0] > _CONTACT - 1:
                raise InputError(
                    f"Copy {second.copy} overlaps {first}. Check the shifts and rotations."
                )
        self._check_outer()

    def placed(self, name: str, patch: Patch) -> Patch:
        """A patch of one component, in the places of all its copies."""
        own = self.members[name]
        labels = np.repeat(np.array(own, dtype=np.int32)[:, None], patch.labels.shape[1], 1)
        rotations, shifts = self.rotations[own], self._shifts[own]
        return replace(patch, labels=labels, rotations=rotations, shifts=shifts)

    def joint(self, first: Side, second: Side) -> Hashable:
        """What pairs of sides have in common that join the same faces in the same way."""
        turn = self.rotations[first.copy].T @ self.rotations[second.copy]
        faces = [(self.copies[side.copy].component, side.port) for side in (first, second)]
        return *faces, tuple(turn.round(12).ravel())

    def _check_outer(self) -> None:
        """A face that narrowly misses its neighbour must not turn into a wall unnoticed."""
        if not self.outer:
            return
        steps = [s.basis.points + 1e-2 * s.basis.width * s.basis.frame[0] for s in self.outer]
        owners = np.repeat(np.arange(len(steps)), [len(each) for each in steps])
        kinds = {name: self.kinds[own[0]] for name, own in self.members.items()}
        for patch in (
            self.placed(name, each.at(Box(kind.parameters).centre))
            for name, kind in kinds.items()
            for each in kind.patches
        ):
            cells = patch.placed.locator.find(np.vstack(steps))[0]
            for index in np.flatnonzero(cells >= 0)[:1]:
                raise InputError(
                    f"Copy {patch.placed.labels[cells[index]]} lies against "
                    f"{self.outer[owners[index]]}, but has no face in the same place. "
                    "Check the shifts and rotations."
                )


def transfer(first: Side, second: Side) -> Array:
    """The orthogonal matrix from the port values of one side to those of the side that it meets."""
    ours, theirs = first.basis, second.basis
    change = theirs.moments() @ ours.values(theirs.points - theirs.centre + ours.centre)
    common = min(change.shape)
    square = change[:common, :common]
    if (
        abs(theirs.area / ours.area - 1) > 1e-6
        or abs(square @ square.T - np.eye(common)).max() > 1e-5
    ):
        raise InputError(f"Copy {second.copy} meets {first} with a face of another shape or size.")
    matrix = np.kron(square, theirs.frame @ ours.frame.T)
    return np.where(abs(matrix) > 1e-9, matrix, 0.0)


def _motion(copy: Copy, dim: int) -> tuple[Array, Array]:
    try:
        turn, shift = (np.asarray(each, dtype=float) for each in (copy.rotation, copy.shift))
    except (TypeError, ValueError):
        turn = shift = np.empty(0)
    if turn.ndim == 0 and dim == 2:
        turn = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    elif turn.ndim == 0 and turn == 0:
        turn = np.eye(dim)
    shapes_fit = (turn.shape, shift.shape) == ((dim, dim), (dim,))
    if not (
        shapes_fit and np.isfinite(shift).all() and abs(turn @ turn.T - np.eye(dim)).max() < 1e-9
    ):
        raise InputError(
            f"A copy of {copy.component!r} needs a shift of {dim} numbers, and as its rotation "
            f"{'an angle or ' * (dim == 2)}an orthogonal {dim} × {dim} matrix."
        )
    return turn, shift
