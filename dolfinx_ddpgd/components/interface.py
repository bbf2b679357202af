"""The interface system of a layout: velocities on the faces, and the balance of forces there."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.weights import Weight
from dolfinx_ddpgd.physics import conditions as bc
from dolfinx_ddpgd.physics.outputs import Flux, MeanPressure, Output
from dolfinx_ddpgd.physics.splitting import uniform_terms

from .placement import Placement, Side, transfer

_ACCEPTED = (
    bc.Velocity,
    bc.NormalVelocity,
    bc.FlowRate,
    bc.NoSlip,
    bc.Slip,
    bc.Pressure,
    bc.Traction,
)


class Interface:
    """Unknowns, each with one equation, and how the ports of all copies connect to them.

    Attributes:
        degrees: The degree of each unknown's polynomial; -1 for a pressure level or the force.
        families: Equal for the same polynomial on the same port of copies of one component.
        joints: For each kind of `Placement.joint`, the unknowns of each face of that kind.
        given: Whether its equation gives its value. The others balance forces, or mass.
        units: Rows of the unit of the unknown, and of its equation.
        spread: From the unknowns to the port values of all copies.
        sliding: The outer sides that the fluid slides along.
        data: For each weight, what the conditions add to the equations.
    """

    def __init__(
        self,
        placement: Placement,
        bcs: Mapping[Any, bc.Condition],
        default: bc.Condition | None,
        force: Any,
    ) -> None:
        self._placement = placement
        self._blocks: list[tuple[int, int, Array]] = []
        self._unknowns: list[Array] = []
        self._size = 0
        self.families: list[int] = []
        self._data: list[tuple[Weight, int, Array]] = []
        for kind, start in zip(placement.kinds, placement.starts, strict=False):
            for level in range(kind.levels):
                self._add(np.full(1, -1), kind.units[level], [(start + level, np.eye(1))])
        self.joints: dict[Hashable, list[range]] = {}
        # With one matrix for each kind, copies are wired alike to the last bit, and form batches.
        transfers: dict[Hashable, Array] = {}
        for first, second in placement.pairs:
            joint = placement.joint(first, second)
            if joint not in transfers:
                transfers[joint] = transfer(first, second)
            matrix = transfers[joint]
            self.joints.setdefault(joint, []).append(range(self._size, self._size + len(matrix)))
            joined = [(first.start, np.eye(len(matrix))), (second.start, matrix)]
            self._add(first.basis.degrees[: len(matrix)], self._units(first), joined)
        keys = [_key(side, bcs, default) for side in placement.outer]
        conditions: list[Any] = [bcs.get(key, default) for key in keys]
        for predicate in bcs:
            if not any(side.chosen_by(predicate) for side in placement.outer):
                raise InputError("A predicate in bcs holds on no whole outer face of the layout.")
        inlets: dict[Any, Side] = {}
        for side, key, condition in zip(placement.outer, keys, conditions, strict=True):
            if isinstance(condition, bc.FlowRate):
                self._add_inlet(side, inlets.get(key), condition)
                inlets[key] = side
            else:
                self._add_outer(side, condition)
        self._check_drained(conditions)
        pairs = zip(placement.outer, conditions, strict=True)
        self.sliding = [
            side for side, each in pairs if isinstance(each, bc.Slip | bc.NormalVelocity)
        ]
        if force is not None:
            self._add_force(force)
        table = np.vstack(self._unknowns)
        self.degrees, self.given, self.units = table[:, 0], table[:, 1] > 0, table[:, 2:]
        self.units[self.given, 1] = self.units[self.given, 0]
        blocks = [(row, column, sparse.coo_array(each)) for row, column, each in self._blocks]
        entries = [
            np.concatenate(each)
            for each in zip(*((b.data, b.row + r, b.col + c) for r, c, b in blocks), strict=True)
        ]
        self.spread = sparse.csr_array(
            (entries[0], entries[1:]), (placement.starts[-1], self._size)
        )
        self.data: dict[Weight, Array] = {}
        for weight, start, values in self._data:
            self.data.setdefault(weight, np.zeros(self._size))[start : start + len(values)] += (
                values
            )

    def functional(self, name: str, output: Output) -> tuple[Array, Array]:
        """An output, as vectors over all copies' port values and over the forces they offer."""
        placement = self._placement
        velocities, forces = np.zeros((2, placement.starts[-1]))
        for factor, term in output._terms() if isinstance(output, Output) else [(1, output)]:
            if not isinstance(term, Flux | MeanPressure) or not isinstance(factor, Real):
                raise InputError(
                    f"The output {name!r} of a layout must be made of Flux, MeanPressure, "
                    "PressureDrop and numbers. Give any other to the Component."
                )
            sides = [side for side in placement.outer if side.chosen_by(term.boundary)]
            for pair in (pair for pair in placement.pairs if pair[0].chosen_by(term.boundary)):
                sides.append(
                    pair[0] if isinstance(term, MeanPressure) else _upstream(name, term, pair)
                )
            if not sides:
                raise InputError(f"The output {name!r} chooses no whole face of the layout.")
            area = sum(side.basis.area for side in sides)
            for side in sides:
                if isinstance(term, Flux):
                    velocities[side.start] += float(factor) * side.basis.area
                else:
                    forces[side.start] -= float(factor) / area
        return velocities, forces

    def _units(self, side: Side) -> Array:
        return self._placement.kinds[side.copy].units[side.port]

    def _add(
        self, degrees: Array, units: Array, ports: list[tuple[int, Array]], given: Any = False
    ) -> None:
        self._blocks += [(start, self._size, matrix) for start, matrix in ports]
        self._unknowns.append(np.transpose(np.broadcast_arrays(degrees, given, *units)))
        self._size += len(degrees)
        placement, start = self._placement, ports[0][0]
        copy = np.searchsorted(placement.starts, start, side="right") - 1
        eldest = placement.members[placement.copies[copy].component][0]
        first = start - placement.starts[copy] + placement.starts[eldest]
        # Outer faces differ from inner ones.
        self.families += list(2 * (first + np.arange(len(degrees))) + len(ports) - 1)

    def _add_outer(self, side: Side, condition: Any) -> None:
        face = side.basis
        dim = len(face.frame)
        normal = np.arange(len(face.degrees)) % dim == 0
        given = {bc.Velocity: True, bc.NoSlip: True, bc.Traction: False, bc.Pressure: ~normal}.get(
            type(condition), normal
        )
        if not isinstance(condition, bc.NoSlip | bc.Slip):
            vector = isinstance(condition, bc.Velocity | bc.Traction)
            factor = {bc.Traction: -face.area, bc.Pressure: face.area}.get(type(condition), 1.0)
            varies = _is_function(condition.value)
            moments = face.moments() if varies else np.eye(len(face.mixing), 1)
            for point, shares in zip(face.points, moments.T, strict=False):
                value = condition.value(point.tolist()) if varies else condition.value
                for weight, numbers in uniform_terms(
                    value, f"the condition on {side}", (dim,) * vector, expand=varies
                ).items():
                    turned = face.frame @ numbers if vector else numbers * np.eye(dim)[0]
                    self._data.append((weight, self._size, factor * np.kron(shares, turned)))
        self._add(face.degrees, self._units(side), [(side.start, np.eye(len(normal)))], given)

    def _add_inlet(self, side: Side, previous: Side | None, rate: bc.FlowRate) -> None:
        """A face at a uniform pressure. The first takes the rate; each next, a share of that."""
        face, units = side.basis, self._units(side)
        mean = [(side.start, np.eye(1))]
        if previous is None:
            if _is_function(rate.value):
                raise InputError("A FlowRate is one number for its inlet, not a function of x.")
            for weight, number in uniform_terms(rate.value, f"the rate on {side}", ()).items():
                self._data.append((weight, self._size, -np.ravel(number) / face.area))
        else:
            # The balance of forces on this exchange makes the two pressures equal.
            mean.append((previous.start, -np.eye(1) * face.area / previous.basis.area))
        self._add(face.degrees[:1], units, mean, given=previous is None)
        tangential = np.arange(1, len(face.degrees)) % len(face.frame) > 0
        self._add(face.degrees[1:], units, [(side.start + 1, np.eye(len(tangential)))], tangential)

    def _add_force(self, force: Any) -> None:
        """The device's uniform force, which each copy takes in its own frame."""
        placement, dim = self._placement, self._placement.rotations.shape[1]
        for copy, kind in zip(placement.copies, placement.kinds, strict=True):
            if not kind.takes_force:
                raise InputError(
                    f"The component {copy.component!r} comes from a file of format 1, which cannot "
                    "take a layout's force. Train it again."
                )
        for weight, numbers in uniform_terms(force, "the force of a layout", (dim,)).items():
            self._data.append((weight, self._size, numbers))
        turned = zip(placement.starts[1:] - dim, placement.rotations.swapaxes(1, 2), strict=True)
        self._add(np.full(dim, -1), placement.kinds[0].units[-1], list(turned), given=True)

    def name(self, unknown: int) -> str:
        """Where an unknown lies, for a message."""
        port = self.spread[:, [unknown]].nonzero()[0][0]
        return f"faces of copy {np.searchsorted(self._placement.starts, port, side='right') - 1}"

    def _check_drained(self, conditions: list[bc.Condition]) -> None:
        placement = self._placement
        count = len(placement.copies)
        ends = np.reshape([(a.copy, b.copy) for a, b in placement.pairs], (-1, 2)).astype(int).T
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
        labels = connected_components(graph, directed=False)[1]
        pairs = zip(placement.outer, conditions, strict=True)
        drained = [side.copy for side, each in pairs if isinstance(each, bc.Pressure | bc.Traction)]
        drained += [index for index, kind in enumerate(placement.kinds) if kind.levels == 0]
        for copy in np.flatnonzero(~np.isin(labels, labels[drained]))[:1]:
            raise InputError(
                f"Copy {copy} is in a part of the layout that has no outlet. Give one of that "
                "part's outer faces a Pressure or a Traction."
            )


def _is_function(value: Any) -> bool:
    """Whether a value is a function of x. UFL's expressions are callable too."""
    return callable(value) and not hasattr(value, "ufl_shape")


def _key(side: Side, bcs: Mapping[Any, bc.Condition], default: bc.Condition | None) -> Any:
    """The key in ``bcs`` of an outer face's one condition, or None for the default."""
    chosen = [predicate for predicate in bcs if side.chosen_by(predicate)]
    chosen = chosen or ([] if default is None else [None])
    if len(chosen) != 1:
        fault = "no condition" if not chosen else "two conditions"
        raise InputError(f"There is {fault} on {side}. Give it one, in bcs or by a default.")
    if not isinstance(condition := bcs.get(chosen[0], default), _ACCEPTED):
        names = ", ".join(kind.__name__ for kind in _ACCEPTED)
        raise InputError(f"A layout cannot take {condition!r:.60}. Its conditions are {names}.")
    return chosen[0]


def _upstream(name: str, flux: Flux, pair: tuple[Side, Side]) -> Side:
    found = [side for side in pair if flux.out_of and side.chosen_by(flux.out_of, step=-1e-3)]
    if len(found) != 1:
        raise InputError(
            f"The output {name!r} includes {pair[0]}, which is inside the layout. Give out_of, a "
            "predicate that holds on just one side of it."
        )
    return found[0]
