"""Snapshots of a nonlinear problem. Nothing adds up, so all that drives it is in one column."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box, Range, union
from dolfinx_ddpgd.core.parametric.weights import ONE, Atom, Weight
from dolfinx_ddpgd.offline.sampled.snapshots import Label, NewTerm, Snapshot, Snapshots, Systems
from dolfinx_ddpgd.offline.solvers.shared_factors import FactorCache
from dolfinx_ddpgd.offline.system import Family, Recipe, Subdomain, System

from .newton import NoSteadySolution
from .stages import Nonlinear
from .steady import EXACT, Steady, located, with_slots

_BISECTIONS = 5
# Where a jump is looked for, on a line on which two suspect points are at 0 and 1.
_ALONG = (-64, -16, -4, -1, 0, 1, 2, 5, 17, 65)
# A flow is divided by its amplitude, which is therefore kept this share of its range from zero.
_LEAST_AMPLITUDE = 1e-10
# A flow that has just begun to move is about this share of the ranges from rest.
_DRIFT = 1e-6
# A drive below this share of the usual one may be the rounding of two equal pressures.
_NO_DRIVE = 1e-8
# The logarithm of a field's norm is about this great in SI units.
_LOG_UNIT = 10


class SteadySnapshots(Snapshots):
    """`Snapshots` by nonlinear solves. Only a parameter of the pressure level stays a weight.

    If everything is at rest where one parameter is zero, that is the *amplitude*. The flow is
    divided by it, and has a column with that weight. So the model is exact at rest, and as accurate
    for the slowest flow as for the fastest.
    """

    _steady: Steady | None = None
    _amplitude: Range | None = None
    _least_drive: Array | float = 0

    def __init__(self, systems: Systems, box: Box, family: Family, factors: FactorCache) -> None:
        super().__init__(_keeping_the_last(systems, family), box, family, factors)

    def settle(self, inside: tuple[Range, ...]) -> None:
        system = self._systems(self._all.named(self._all.centre), False)
        assert system.nonlinear is not None
        whole = system.recipes[0].assemble()
        acting = (system.nonlinear.ranges, whole.operator.ranges, _drives(whole))
        super().settle(union(inside, *acting))
        self.close()
        self._steady, self.fronts = Steady(self.centre), system.nonlinear.fronts
        self._amplitude = next(filter(self._stops_all, self.given.ranges), None)
        if self.fronts:
            with suppress(NewTerm):
                posed = self._posed(self.box.sample(1, seed=0)[0], audited=False)
                assert posed.system.nonlinear
                terms = posed.system.nonlinear.at(self._all.named(posed.point))
                self._least_drive = _NO_DRIVE * _drive(posed, terms)

    def _stops_all(self, parameter: Range) -> bool:
        """Whether all drives vanish where a parameter is zero, and set in smoothly from there."""
        if self.fronts or not parameter.low <= 0 <= parameter.high:
            return False
        point, index = self.box.sample(1, seed=0)[0], self.box.indices([parameter])

        def drive(value: float) -> Array:
            point[index] = value
            posed = self._posed(point, audited=False)
            return np.append(posed.loads, np.delete(posed.lifts, posed.subdomain.levels, 0))

        ends = sorted(filter(None, (parameter.low, parameter.high)), key=abs)
        try:
            if drive(0).any():
                return False
            # A root, a kink or lost digits would not survive the division by the amplitude.
            values = (ends[-1], _LEAST_AMPLITUDE * ends[-1], 100 * _LEAST_AMPLITUDE * ends[0])
            far, near, other = (drive(each) / each for each in values)
        except NewTerm:  # the first snapshot meets it again
            return False
        return bool(np.linalg.norm(near - other) <= 1e-6 * np.linalg.norm(far))

    def close(self) -> None:
        if self._steady:
            self._steady.close()

    def _prepare(self) -> None:
        """Each solve has factors of its own."""

    def _assembled(self, system: System, values: Mapping[str, float]) -> Subdomain:
        assert system.nonlinear is not None
        subdomain = super()._assembled(system, values)
        if not set(drives := _drives(subdomain)) <= set(self._inside):
            raise NewTerm(union(self._inside, drives))
        return with_slots(subdomain, system.nonlinear.outputs)

    def exact(self, point: Array) -> Snapshot:
        return self._found(point, None, EXACT)

    def near(
        self, points: Array, guesses: Sequence[Mapping[str, Array]], tol: float
    ) -> Iterator[Snapshot]:
        # Points of one shape, as on the faces of the box, then share its assembly.
        shapes = points[:, self.box.indices(self.family.ranges)].tolist()
        order = sorted(range(len(points)), key=shapes.__getitem__)
        found = {index: self._found(points[index], guesses[index], tol / 3) for index in order}
        return (found[index] for index in range(len(points)))

    def _found(self, point: Array, guesses: Mapping[str, Array] | None, tol: float) -> Snapshot:
        try:
            return self._solved(point, guesses, tol)
        except NoSteadySolution as error:
            raise located(error, self.box.describe(point), self._advice(point)) from None

    def _solved(self, point: Array, guesses: Mapping[str, Array] | None, tol: float) -> Snapshot:
        point, weight, size = self._off_rest(point)
        posed, units = self._posed(point, audited=guesses is None), self.centre.units
        assert posed.system.nonlinear and self._steady
        terms, dofs = posed.system.nonlinear.at(self._all.named(posed.point)), posed.lifts.copy()
        column = [self.labels[key].weight for key in posed.columns].index(ONE)
        label: Label = replace(self.labels[posed.columns[column]], weight=weight)
        guess, start = (guesses or {}).get(label.key), dofs[:, column]
        fields = posed.subdomain.fields
        if is_guess := guess is not None and _is_sound(guess, fields):
            guess = size * units * _from_polar(guess, fields)
            start = np.where(posed.subdomain.fixed, start, guess)
        equations = (posed.subdomain, posed.matrix, start, posed.loads[:, column], terms)
        if self.fronts and (_drive(posed, terms) <= self._least_drive).all():
            self._drift(point, terms)
        flow = self._steady.solve(*equations, bool(is_guess), tol)
        if weight == ONE:
            dofs[:, column] = flow
        else:  # only the level stays in the constant column
            dofs[:, column] *= np.isin(np.arange(len(flow)), posed.subdomain.levels)
            dofs = np.column_stack([dofs, (flow - dofs[:, column]) / size])
            self.labels[label.key] = label
            posed = replace(posed, columns=(*posed.columns, label.key))
        snapshot, is_exact = self._snapshot(posed, dofs, units), tol == EXACT
        # What an iteration leaves undone would pass for a leak.
        defects = (snapshot.defects if is_exact else {}) | terms.doubts(flow, is_exact)
        return replace(snapshot, dofs=_polar(snapshot.dofs, fields), defects=defects)

    def _drift(self, point: Array, terms: Nonlinear) -> None:
        """Give the terms at rest the flow nearby, or their flow-weighted means would jump there."""
        unit = self.box.to_unit(point)
        steps = _DRIFT * np.sqrt(np.arange(len(unit)) + 2) * np.where(unit < 0.75, 1, -1)
        nearby, shape = self.box.from_unit(unit + steps), self.box.indices(self.family.ranges)
        nearby[shape] = point[shape]
        if not len(terms.feedback) and _drive(posed := self._posed(nearby, False), terms).any():
            column = [self.labels[key].weight for key in posed.columns].index(ONE)
            data = posed.matrix, posed.lifts[:, column], posed.loads[:, column]
            flow = replace(terms, stages=terms.stages[:1], outputs=lambda _: {})
            with Steady(self.centre) as steady:
                terms.drift(steady.solve(posed.subdomain, *data, flow, False, EXACT))

    def _off_rest(self, point: Array) -> tuple[Array, Weight, float]:
        """The point at which to solve, and the amplitude there: as a weight, and its value."""
        if (amplitude := self._amplitude) is None:
            return point, ONE, 1.0
        index, point = self.box.names.index(amplitude.name), point.copy()
        least = _LEAST_AMPLITUDE * max(amplitude.low, amplitude.high, key=abs)
        point[index] = max(point[index], least, key=abs)
        return point, Weight.of(Atom(amplitude.name, (amplitude,))), float(point[index])

    def _advice(self, failed: Array) -> str:
        """The range of one parameter that works, with the others as they are at a failed point."""

        def works(index: int, unit: float) -> bool:
            point = np.where(np.arange(len(failed)) == index, ranges[index].from_unit(unit), failed)
            try:
                self._solved(point, {}, 1e-3)
            except NoSteadySolution:
                return False
            return True

        ranges, units = self.box.ranges, self.box.to_unit(failed)
        # The parameter with the widest range is most often the speed.
        order = np.argsort([-(r.high - r.low) / (abs(r.high) + abs(r.low)) for r in ranges])
        for index, end in ((index, end) for end in (0.0, 1.0) for index in order):
            if abs(units[index] - end) > 1e-9 and works(index, end):
                last = _last_good(partial(works, index), end, units[index])
                low, high = ranges[index].from_unit(np.sort([end, last]))
                others = ", with the others as they are" * (len(ranges) > 1)
                return (
                    f"It works for {ranges[index].name} from {low:.4g} to {high:.4g}{others}. "
                    "Narrow the ranges, or refine the mesh."
                )
        return ""

    def check_continuous(self, first: Array, second: Array, least: float) -> None:
        """Raise if the flow jumps on the line through two points, by over ``least`` of its size.

        Snapshots from guesses may follow a branch a little beyond a jump, so it need not lie
        between the two. These solves all start from rest.
        """

        def solved(unit: Array) -> tuple[Array, Array]:
            return unit, self.exact(self.box.from_unit(unit)).flows[0].values

        def gap(pair: Sequence[tuple[Array, Array]]) -> float:
            (_, one), (_, other) = pair
            return float(np.linalg.norm(one - other) / (np.linalg.norm(one) + 1e-300))

        def steepness(pair: Sequence[tuple[Array, Array]]) -> float:
            return gap(pair) / float(np.linalg.norm(pair[0][0] - pair[1][0])) ** 0.5

        start, end = self.box.to_unit(first), self.box.to_unit(second)
        line = np.clip(start + np.outer(_ALONG, end - start), 0, 1)
        line = line[np.append(True, np.diff(line, axis=0).any(axis=1))]
        ends = max(pairwise(map(solved, line)), key=steepness)
        gaps = [gap(ends)]
        for _ in range(10):
            middle = solved((ends[0][0] + ends[1][0]) / 2)
            ends = max((ends[0], middle), (middle, ends[1]), key=gap)
            gaps.append(gap(ends))
            if gaps[-1] < least or (len(gaps) > 2 and gaps[-1] < 0.55 * gaps[-3]):
                return
        here, there = (self.box.describe(self.box.from_unit(unit)) for unit, _ in ends)
        raise NoSteadySolution(
            f"The steady flow jumps from one branch to another, by {gaps[-1]:.1%}, between "
            f"{here} and {there}. No model can fit across that. Keep the ranges on one side of it."
        )


def _keeping_the_last(systems: Systems, family: Family) -> Systems:
    """The same systems, of which the last stays assembled for as long as the shape is the same."""
    kept: dict[tuple[float | bool, ...], System] = {}

    def system_at(values: Mapping[str, float], audited: bool) -> System:
        key = (audited and bool(family.ranges), *(values[each.name] for each in family.ranges))
        if key not in kept:
            kept.clear()
            (recipe,) = (system := systems(values, audited)).recipes
            kept[key] = replace(system, recipes=[Recipe(recipe.size, cache(recipe.assemble))])
        return kept[key]

    return system_at


def _drive(posed: Any, terms: Nonlinear) -> Array:
    """The norms of the loads and of the given values that move the flow at a point."""
    dofs = np.setdiff1d(terms.stages[0].dofs, posed.subdomain.levels)
    return np.linalg.norm([posed.loads[dofs], posed.lifts[dofs]], axis=(1, 2))


def _polar(columns: Array, fields: Array) -> Array:
    """Columns of dofs with each field divided by its norm, over the logarithms of those norms.

    Interpolated so, a slow flow is guessed as well as a fast one.
    """
    norms = np.sqrt([np.bincount(fields, each**2) for each in columns.T]).T
    norms = np.hypot(norms, 1e-4 * np.linalg.norm(norms, axis=0))
    norms[norms == 0] = 1
    return np.vstack([columns / norms[fields], np.log(norms) / _LOG_UNIT])


def _is_sound(column: Array, fields: Array) -> bool:
    """Whether an interpolated column of `_polar` can be a guess.

    A fit to few snapshots may swing wildly, and so would overflow. Its directions are then far
    longer than 1.
    """
    return bool(0 < np.bincount(fields, column[: len(fields)] ** 2).max() < 9)


def _from_polar(column: Array, fields: Array) -> Array:
    """The inverse of `_polar` for one column."""
    directions, logs = np.split(column, [len(fields)])
    return directions * np.exp(_LOG_UNIT * logs)[fields]


def _drives(subdomain: Subdomain) -> tuple[Range, ...]:
    """The parameters of all loads and given values, but for those of a level alone."""
    is_flow = ~np.isin(np.arange(subdomain.size), subdomain.levels)
    return union(subdomain.load.ranges, subdomain.values.map(partial(np.multiply, is_flow)).ranges)


def _last_good(works: Callable[[float], bool], good: float, bad: float) -> float:
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good
