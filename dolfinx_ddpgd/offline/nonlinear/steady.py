"""Solve the stages of a nonlinear problem in turn, and again while a later one feeds back."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import SolverError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.offline.solvers.mumps import Factorisation, SingularMatrix
from dolfinx_ddpgd.offline.solvers.recycling import FreeDofs, recycled, together
from dolfinx_ddpgd.offline.solvers.shared_factors import FactorCache
from dolfinx_ddpgd.offline.solvers.solver import SubdomainSolver
from dolfinx_ddpgd.offline.system import Recipe, Subdomain, System, padded

from .fixed_point import fixed_point
from .newton import Newton, NoSteadySolution, Scaled
from .stages import Nonlinear, Stage

# The relative error of a solution that is to serve as the truth.
EXACT = 1e-11
# A factorisation costs about this many iterations on old factors.
_MOST_ITERATIONS = 12


class Steady(ExitStack):
    """Solves a subdomain with nonlinear terms at one point after another. Close it to free it.

    Args:
        solver: The subdomain at any point. It gives the scales of the dofs and of the equations.
    """

    def __init__(self, solver: SubdomainSolver) -> None:
        super().__init__()
        self.solver, self._methods = solver, dict[int, Newton]()
        self._is_balanced = False

    def solve(
        self,
        subdomain: Subdomain,
        matrix: sparse.csr_array,
        start: Array,
        load: Array,
        terms: Nonlinear,
        is_guess: bool,
        tol: float,
    ) -> Array:
        """The dofs, with the nonlinear part of each output in its place (see `with_slots`).

        Args:
            subdomain: Gives the fields, and which dofs are fixed.
            matrix: A.
            start: Dofs, with the fixed ones as they are to be.
            load: b.
            terms: N.
            is_guess: Whether the free dofs of the start are near the solution.
            tol: The relative error that may be left in each field.
        """
        dofs = start.copy()
        stages = [
            _StageSolver(self.solver, self._method(index), stage, subdomain, matrix, load)
            for index, stage in enumerate(terms.stages)
        ]

        def swept(fed: Array) -> Array:
            nonlocal is_guess
            dofs[terms.feedback] = fed
            for each in stages:
                each.solve(dofs, is_guess, tol)
            is_guess = True
            return dofs[terms.feedback]

        if len(terms.feedback) == 0:
            swept(dofs[terms.feedback])
        else:
            for stage in terms.stages[1:] if not is_guess else ():  # as if the feed were everywhere
                dofs[stage.dofs[~subdomain.fixed[stage.dofs]]] = dofs[stage.dofs].max()
            fixed_point(swept, dofs[terms.feedback], tol)
        if not self._is_balanced:
            self._balance(dofs, terms.stages, subdomain.levels)
        extras = terms.outputs(dofs)
        dofs[len(dofs) - len(extras) :] = [extras[index] for index in sorted(extras)]
        return dofs

    def _balance(self, dofs: Array, stages: tuple[Stage, ...], levels: Array) -> None:
        """Rescale the units of later stages, so that each has the energy of the first.

        A species may come in any unit, and noise is judged by the energy of the whole.
        """
        scaled, self._is_balanced = dofs / self.solver.units, True
        scaled[levels] = 0
        first, *others = (np.linalg.norm(scaled[each.dofs]) for each in stages)
        for stage, norm in zip(stages[1:], others, strict=True):
            factor = 2 ** np.round(np.log2(norm / first)) if first and norm else 1
            self.solver.units[stage.dofs] *= factor
            self.solver.row_scale[stage.dofs] /= factor

    def _method(self, index: int) -> Newton:
        if index not in self._methods:
            self._methods[index] = Newton(factors := Factorisation(with_determinant=True))
            self.callback(factors.destroy)
        return self._methods[index]


class _StageSolver:
    """One stage at one point, in its scaled free dofs."""

    def __init__(
        self,
        scales: SubdomainSolver,
        method: Newton,
        stage: Stage,
        subdomain: Subdomain,
        matrix: sparse.csr_array,
        load: Array,
    ) -> None:
        self._stage, self._method, self._is_factorised = stage, method, False
        self._places = np.flatnonzero(~subdomain.fixed[stage.dofs])
        self._free, self._all_units = stage.dofs[self._places], scales.units
        self._units, self._scales = scales.units[self._free], scales.row_scale[self._free]
        self._rows, self._load = sparse.csr_array(matrix[self._free]), load[self._free]
        self._matrix = self._scaled(self._rows[:, self._free])
        self._fields = subdomain.fields[self._free]
        self._is_like_first = np.array_equal(subdomain.fixed, scales.subdomain.fixed)

    def solve(self, dofs: Array, is_guess: bool, tol: float) -> None:
        """Put the stage's solution into ``dofs``, given the others there."""
        stage, places, guess = self._stage, self._places, dofs[self._free] / self._units
        added, source = stage.linear(dofs)
        dofs[self._free] = 0
        load, matrix = self._load - self._rows @ dofs, self._matrix
        load += np.broadcast_to(source, len(stage.dofs))[places]
        if added is not None:
            load -= (added @ dofs[stage.dofs])[places]
            matrix = matrix + self._inner(added)
        load *= self._scales
        if stage.inertia is None:
            may_iterate = is_guess and added is None and not self._is_factorised and tol > EXACT
            found = self._iterated(matrix, load, guess, tol) if may_iterate else None
            found = self._solved(matrix, load, added is not None) if found is None else found
        else:
            found = self._method.solve(
                self._equations(matrix, load, dofs), guess if is_guess else None, tol
            )
        dofs[self._free] = found * self._units

    def _equations(self, matrix: sparse.csr_array, load: Array, dofs: Array) -> Scaled:
        stage = self._stage
        assert stage.inertia and stage.jacobian and stage.velocities is not None
        inertia, jacobian = stage.inertia, stage.jacobian

        def whole(scaled: Array) -> Array:
            dofs[self._free] = scaled * self._units
            return dofs

        return Scaled(
            matrix,
            load,
            lambda scaled: self._scales * inertia(whole(scaled))[self._places],
            lambda scaled: self._inner(jacobian(whole(scaled))),
            self._fields,
            np.isin(self._places, stage.velocities),
            float(np.linalg.norm((dofs / self._all_units)[stage.dofs[stage.velocities]])),
        )

    def _iterated(
        self, matrix: sparse.csr_array, load: Array, guess: Array, tol: float
    ) -> Array | None:
        """A linear solve by iterations on the factors of an earlier point; None if too slow."""
        factors, ones = self._method.factors, np.ones(len(load))
        if not (factors.is_factorised and self._is_like_first):
            return None
        free = FreeDofs(np.arange(len(load)), self._fields, ones, ones)
        equations = (matrix, guess[:, None], load[:, None], sparse.csr_array((0, len(load))))
        (found,) = together([recycled(free, *equations, tol, _MOST_ITERATIONS)], factors.solve)
        return None if found is None else found[:, 0]

    def _solved(self, matrix: sparse.csr_array, load: Array, is_new: bool) -> Array:
        """A linear solve, with a step of refinement."""
        factors = self._method.factors
        try:
            if is_new or not self._is_factorised:
                matrix.sort_indices()
                probe = np.cos(np.arange(len(load)))
                skew = abs(matrix @ probe - matrix.T @ probe).max(initial=0)
                factors.factorise(matrix, symmetric=bool(skew <= 1e-13))
        except SingularMatrix:
            raise SolverError(
                f"The equations of {self._stage.name} are singular. The conditions must fix a "
                "unique solution in every connected piece."
            ) from None
        self._is_factorised, found = True, factors.solve(load[:, None])[:, 0]
        return found + factors.solve((load - matrix @ found)[:, None])[:, 0]

    def _inner(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return self._scaled(matrix[self._places][:, self._places])

    def _scaled(self, matrix: Any) -> sparse.csr_array:
        matrix = sparse.csr_array(matrix)
        matrix.data *= np.repeat(self._scales, np.diff(matrix.indptr)) * self._units[matrix.indices]
        return matrix


def with_slots(subdomain: Subdomain, outputs: tuple[int, ...]) -> Subdomain:
    """The subdomain with one more dof for each of some outputs, to hold its nonlinear part."""
    if not outputs:
        return subdomain
    wider, slots = padded(subdomain, len(outputs), fixed=True), np.arange(len(outputs))
    added, nothing = dict(wider.outputs), Affine.of(np.zeros(wider.size))
    for index, slot in zip(sorted(outputs), subdomain.size + slots, strict=True):
        added[index] = added.get(index, nothing) + Affine.of(1.0 * (np.arange(wider.size) == slot))
    units = None if wider.units is None else np.append(wider.units, np.ones(len(slots)))
    levels = np.append(wider.levels, subdomain.size + slots)
    return replace(wider, outputs=added, units=units, levels=levels)


def solved(system: System, values: Mapping[str, float], ranks: Ranks) -> tuple[System, list[str]]:
    """A merged system with all dofs fixed at its steady solution, and the warnings about that.

    All ranks must call. The first solves.
    """
    assert system.nonlinear is not None
    nonlinear, box = system.nonlinear, system.box
    with ranks.guard():
        whole = with_slots(system.recipes[0].assemble(), nonlinear.outputs)

    def solve() -> tuple[Array, Array | None, list[str]]:
        subdomain, point = replace(whole, operator=whole.operator.pinned(values)), box.point(values)
        factors, terms = FactorCache(Ranks(), False, 0), nonlinear.at(values)
        with Steady(solver := SubdomainSolver(subdomain, system, factors)) as steady:
            steady.callback(factors.destroy)
            if not nonlinear.fronts:  # this says best where a flow is singular
                solver.inverse_at(solver.exact, point)
                factors.destroy()
            data = [each.at(box, point) for each in (subdomain.operator, whole.values, whole.load)]
            try:
                dofs = steady.solve(subdomain, data[0], data[1], data[2], terms, False, EXACT)
            except NoSteadySolution as error:
                raise located(error, box.describe(point)) from None
        units = None if whole.units is None else solver.units
        return dofs, units, list(terms.doubts(dofs, True).values())

    dofs, units, doubts = ranks.on_root(solve)
    given = replace(
        whole, fixed=np.ones(whole.size, dtype=bool), values=Affine.of(dofs), units=units
    )
    return replace(system, recipes=[Recipe(whole.size, lambda: given)], nonlinear=None), doubts


def located(error: NoSteadySolution, where: str, advice: str = "") -> NoSteadySolution:
    """The error with the values of the parameters, and what to do."""
    cure = advice or "Lower the speed, refine the mesh, or lengthen the outlet."
    return NoSteadySolution(f"{f'At {where}: ' if where else ''}{error} {cure}")
