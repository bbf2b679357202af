"""Snapshots of a nonlinear problem. Nothing adds up, so all that drives it is in one column."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Range, union
from dolfinx_ddpgd.core.parametric.weights import ONE
from dolfinx_ddpgd.offline.sampled.snapshots import NewTerm, Snapshot, Snapshots
from dolfinx_ddpgd.offline.system import Subdomain, System

from .newton import NoSteadySolution
from .steady import EXACT, Steady, located, with_slots

_BISECTIONS = 5


class SteadySnapshots(Snapshots):
    """`Snapshots` by nonlinear solves. Only a parameter of the pressure level stays a weight."""

    _steady: Steady | None = None

    def settle(self, inside: tuple[Range, ...]) -> None:
        system = self._systems(self._all.named(self._all.centre), False)
        assert system.nonlinear is not None
        whole = system.recipes[0].assemble()
        acting = (system.nonlinear.ranges, whole.operator.ranges, _drives(whole))
        super().settle(union(inside, *acting))
        self.close()
        self._steady, self.fronts = Steady(self.centre), system.nonlinear.fronts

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
        return (self._found(*pair, tol / 3) for pair in zip(points, guesses, strict=True))

    def _found(self, point: Array, guesses: Mapping[str, Array] | None, tol: float) -> Snapshot:
        try:
            return self._solved(point, guesses, tol)
        except NoSteadySolution as error:
            raise located(error, self.box.describe(point), self._advice(point)) from None

    def _solved(self, point: Array, guesses: Mapping[str, Array] | None, tol: float) -> Snapshot:
        posed, units = self._posed(point, audited=guesses is None), self.centre.units
        assert posed.system.nonlinear and self._steady
        terms, dofs = posed.system.nonlinear.at(self._all.named(posed.point)), posed.lifts.copy()
        column = [self.labels[key].weight for key in posed.columns].index(ONE)
        guess, start = (guesses or {}).get(posed.columns[column]), dofs[:, column]
        if is_guess := guess is not None and guess.any():
            start = np.where(posed.subdomain.fixed, start, guess * units)
        equations = (posed.subdomain, posed.matrix, start, posed.loads[:, column], terms)
        dofs[:, column] = self._steady.solve(*equations, bool(is_guess), tol)
        snapshot = self._snapshot(posed, dofs, units)
        return replace(snapshot, defects=snapshot.defects | terms.doubts(dofs[:, column]))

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
        """Raise if the flow jumps between two points, by more than ``least`` of its size."""
        ends = [
            (self.box.to_unit(each), self.exact(each).flows[0].values) for each in (first, second)
        ]

        def gap(one: tuple[Array, Array], other: tuple[Array, Array]) -> float:
            return float(np.linalg.norm(one[1] - other[1]) / (np.linalg.norm(one[1]) + 1e-300))

        start = gap(*ends)
        for step in range(8):
            unit = (ends[0][0] + ends[1][0]) / 2
            middle = unit, self.exact(self.box.from_unit(unit)).flows[0].values
            ends = max([ends[0], middle], [middle, ends[1]], key=lambda pair: gap(*pair))
            if gap(*ends) < max(least, start * 0.7 ** (step + 1)):
                return
        here, there = (self.box.describe(self.box.from_unit(unit)) for unit, _ in ends)
        raise NoSteadySolution(
            f"The steady flow jumps from one branch to another, by {gap(*ends):.1%}, between "
            f"{here} and {there}. No model can fit across that. Keep the ranges on one side of it."
        )


def _drives(subdomain: Subdomain) -> tuple[Range, ...]:
    """The parameters of all loads and given values, but for those of a level alone."""
    is_flow = ~np.isin(np.arange(subdomain.size), subdomain.levels)
    return union(subdomain.load.ranges, subdomain.values.map(partial(np.multiply, is_flow)).ranges)


def _last_good(works: Callable[[float], bool], good: float, bad: float) -> float:
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good
