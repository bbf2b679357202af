"""Solve A w + λ N(w) = b for λ = 1 by PETSc's SNES, on the branch that starts at λ = 0.

Newton's method takes full steps, and gives up unless they shrink quickly (Deuflhard, Newton Methods
for Nonlinear Problems, 2004). Then λ is raised in smaller steps. So a solution is never far from
its start, and does not change branch. The Jacobian's determinant changes its sign where another
branch crosses or this one turns back. No step is taken from where it has the wrong sign: from a
nearly straight jet that should bend one way, such a step may throw it to the other.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import SolverError
from dolfinx_ddpgd.core.runtime.petsc import LOCK, PREFIX, options_set, petsc
from dolfinx_ddpgd.offline.solvers.mumps import Factorisation, SingularMatrix

# The greatest relative change of the velocities in a first step, and ratio of two steps.
_REACH = 0.5
_CONTRACTION = 0.7
# A guess may lie between two branches, unless its second step is less than this share of its first.
_SURE = 0.1
# Old factors serve for as long as the steps are this small, and shrink by this ratio.
_NEAR = 0.03
_FAST = 0.2
# Steps that no longer shrink are rounding, if they are below this.
_ROUNDING = 1e-7
# A field this much smaller than the whole solution is measured against that.
_SMALL_FIELD = 1e-6
_MOST_STEPS = 40
# The error that is left in a solution for λ < 1.
_ON_THE_WAY = 1e-3
# Continuation ends when it must raise λ by less than this share.
_LEAST_RISE = 5e-3
# Marks an entry of a pattern, since SciPy's sums drop zeros.
_FILLER = 1e-200


class NoSteadySolution(SolverError):
    """The branch of steady solutions from rest ends before the wanted flow."""


class _WrongSign(Exception):
    """The Jacobian's determinant does not have the sign that it has on the branch."""


@dataclass(frozen=True, eq=False)
class Scaled:
    """The equations of a stage in its free dofs, scaled to unit energy.

    Attributes:
        matrix: A, and ``load`` b.
        term: N(w), and ``jacobian`` its derivative.
        fields: The number of each dof's field.
        velocities: Marks the dofs by which the distance between two solutions is measured.
        given: The norm of the velocities that are fixed.
    """

    matrix: sparse.csr_array
    load: Array
    term: Callable[[Array], Array]
    jacobian: Callable[[Array], sparse.csr_array]
    fields: Array
    velocities: Array
    given: float


@dataclass(eq=False)
class Newton:
    """Solves one set of equations after another, and keeps MUMPS's analysis between them.

    Attributes:
        sign: That of the Jacobian's determinant on the branch from rest; 0 until that is known.
    """

    factors: Factorisation
    sign: float = 0
    _steps: list[tuple[float, float]] = field(default_factory=list)
    _pattern: sparse.csr_array | None = None
    _matrix: sparse.csr_array | None = None

    def solve(self, equations: Scaled, guess: Array | None, tol: float) -> Array:
        """The solution, to a relative ``tol`` in each field. Raises `NoSteadySolution`."""
        # If only the load has changed, as with the salt at a membrane, the last factors may serve.
        ages = (True, False) if equations.matrix is self._matrix else (False,)
        self._matrix = equations.matrix
        for is_old in ages:
            if guess is None or not self.sign:
                break
            found = self._corrected(equations, 1, guess, tol, self.sign, is_old)
            first, second, *_ = [*(moved for moved, _ in self._steps), 0.0]
            if found is not None and second <= max(_SURE * first, _ROUNDING):
                return found
        self._factorise(equations.matrix)
        self.sign = self.factors.determinant_sign
        path = [(0.0, self.factors.solve(equations.load[:, None])[:, 0])]
        rise = 1.0
        while (share := path[-1][0]) < 1:
            wanted = min(share + rise, 1.0)
            start = _extrapolated(path, wanted)
            own_tol = tol if wanted == 1 else _ON_THE_WAY
            found = self._corrected(equations, wanted, start, own_tol, self.sign)
            if found is not None:
                path.append((wanted, found))
                rise *= 2 if self._steps[0][0] < _REACH / 3 else 1.2
                continue
            rise = (wanted - share) * np.clip(0.7 * _REACH / (self._steps[0][0] + 1e-9), 0.1, 0.4)
            if rise < _LEAST_RISE * share + 1e-9:
                # Only a branch that crosses another goes on, and it has the other sign there.
                later = 1.05 * share
                beyond = self._corrected(equations, later, path[-1][1], _ON_THE_WAY, -self.sign)
                raise NoSteadySolution(_failure(share, beyond is not None))
        return path[-1][1]

    def _corrected(
        self,
        equations: Scaled,
        share: float,
        start: Array,
        tol: float,
        sign: float,
        is_old: bool = False,
    ) -> Array | None:
        """The solution for λ = ``share`` near a start, if there is one with that determinant.

        If ``is_old``, the first step is on the factors that there are.
        """
        self._steps, PETSc = [], petsc()
        dofs = start.copy()

        def residual(_: Any, unknowns: Any, result: Any) -> None:
            if self._is_over(tol) is None:  # else SNES only wants a norm to print
                own = unknowns.array_r
                result.array[:] = (
                    equations.matrix @ own + share * equations.term(own) - equations.load
                )

        def jacobian(_: Any, unknowns: Any, *matrices: Any) -> None:
            sizes = [moved for moved, _ in self._steps[-2:]]
            is_slow = len(sizes) == 2 and sizes[1] > max(_FAST * sizes[0], _ROUNDING)
            if (sizes[-1] > _NEAR or is_slow) if sizes else not is_old:
                self._factorise(equations.matrix + share * equations.jacobian(unknowns.array_r))
                if self.factors.determinant_sign != sign:
                    raise _WrongSign

        def step(rest: Array) -> Array:
            nonlocal dofs
            change = self.factors.solve(rest[:, None])[:, 0]
            dofs = dofs - change
            self._steps.append(_sizes(equations, change, dofs))
            return change

        def converged(*_: Any) -> int:
            reasons = PETSc.SNES.ConvergedReason
            if (verdict := self._is_over(tol)) is None:
                return reasons.ITERATING
            return reasons.CONVERGED_SNORM_RELATIVE if verdict else reasons.DIVERGED_LOCAL_MIN

        try:
            _run_snes(start, residual, jacobian, step, converged)
        except (SingularMatrix, _WrongSign):
            self._steps.append((_REACH, np.inf))
            return None
        self._steps = self._steps or [(np.inf, np.inf)]
        return dofs if self._is_over(tol) else None

    def _factorise(self, matrix: sparse.csr_array) -> None:
        """Factorise in the union of all patterns so far, since entries that cancel come and go."""
        matrix.sort_indices()
        if self._pattern is not None and self._pattern.shape == matrix.shape:
            matrix = matrix + self._pattern
            matrix.data[matrix.data == _FILLER] = 0
        arrays = (np.full(matrix.nnz, _FILLER), matrix.indices, matrix.indptr)
        self._pattern = sparse.csr_array(arrays, shape=matrix.shape)
        self.factors.factorise(matrix, symmetric=False)

    def _is_over(self, tol: float) -> bool | None:
        """True once the steps so far have converged, False if they will not, and else None."""
        if not self._steps:
            return None
        *earlier, (moved, worst) = self._steps
        if worst <= tol:
            return True
        if not earlier:
            return None if moved <= _REACH else False
        # What is left is about the next step.
        if worst <= _FAST * earlier[-1][1] and 3 * worst**2 / earlier[-1][1] <= tol:
            return True
        if worst > _CONTRACTION * earlier[-1][1] and worst < _ROUNDING:
            return True
        is_shrinking = moved <= max(_CONTRACTION * earlier[-1][0], _ROUNDING)
        return None if is_shrinking and len(earlier) < _MOST_STEPS else False


def _sizes(equations: Scaled, change: Array, dofs: Array) -> tuple[float, float]:
    """The relative size of a step: in the velocities, and in the field that it changes most."""
    changes, norms = (np.sqrt(np.bincount(equations.fields, each**2)) for each in (change, dofs))
    whole = np.hypot(np.linalg.norm(norms), equations.given) + 1e-300
    own = equations.velocities
    speed = max(np.hypot(np.linalg.norm(dofs[own]), equations.given), _SMALL_FIELD * whole)
    worst = (changes / np.maximum(norms, _SMALL_FIELD * whole)).max()
    sizes = np.nan_to_num([np.linalg.norm(change[own]) / speed, worst], nan=np.inf)
    return float(sizes[0]), float(sizes[1])


def _extrapolated(path: list[tuple[float, Array]], share: float) -> Array:
    """The secant through the last two solutions of a path, at a λ."""
    if len(path) == 1:
        return path[0][1]
    (first, old), (second, new) = path[-2:]
    return new + (share - second) / (second - first) * (new - old)


def _failure(share: float, is_crossing: bool) -> str:
    if is_crossing:
        return (
            f"The steady flow branches at {share:.1%} of this inertia, as when a symmetric jet "
            "bends to one side, so beyond that it is not unique."
        )
    return (
        f"No steady flow was found beyond {share:.1%} of this inertia. There its branch ends, the "
        "mesh is too coarse, or too much flows back through an outlet."
    )


def _run_snes(
    start: Array,
    residual: Callable[..., None],
    jacobian: Callable[..., None],
    step: Callable[[Array], Array],
    converged: Callable[..., int],
) -> None:
    """Run SNES's Newton method with full steps, where ``step`` applies the inverse Jacobian."""
    PETSc = petsc()

    class Inverse:
        def apply(self, _: Any, rest: Any, result: Any) -> None:
            result.array[:] = step(rest.array_r)

    with LOCK, ExitStack() as stack:
        unknowns = PETSc.Vec().createWithArray(start.copy(), comm=PETSc.COMM_SELF)
        rest, snes = unknowns.duplicate(), PETSc.SNES().create(PETSc.COMM_SELF)
        shell = PETSc.Mat().createPython((len(start),) * 2, comm=PETSc.COMM_SELF)
        for each in (unknowns, rest, shell, snes):
            stack.callback(each.destroy)
        snes.setType("newtonls")
        snes.setFunction(residual, rest)
        snes.setJacobian(jacobian, shell)
        snes.setConvergenceTest(converged)
        snes.setTolerances(max_it=_MOST_STEPS + 2)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(Inverse())
        snes.setOptionsPrefix(PREFIX)
        with options_set({"snes_linesearch_type": "basic"}, None):
            snes.setFromOptions()
        try:
            snes.solve(None, unknowns)
        except PETSc.Error as error:  # petsc4py wraps what a callback raised
            raise (error.__cause__ or error) from None
