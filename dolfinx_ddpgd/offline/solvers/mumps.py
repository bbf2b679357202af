"""Sparse direct solves by MUMPS through PETSc, on one rank or on a group."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, ClassVar
from weakref import WeakSet

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import MissingDependencyError, SolverError
from dolfinx_ddpgd.core.runtime.petsc import LOCK, petsc
from dolfinx_ddpgd.core.runtime.ranks import Ranks

# No weighted matching and no pairing of pivots: the matrices are scaled already, pairs double the
# fill of Stokes, and the matching takes a hundred times the factorisation of Darcy.
_CONTROLS = {6: 0, 12: 1}
# Each instance takes five MPI communicators. MPICH has 2,048, and MUMPS crashes if it gets none.
_MOST_ALIVE = 300
_BLOCK = 128  # right-hand sides in one MatMatSolve
_SPARSE = 0.1  # the share of rows up to which right-hand sides count as sparse
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)


class SingularMatrix(SolverError):
    """MUMPS met a zero pivot."""


class Factorisation:
    """The LU or LDLᵀ factors of a matrix, of which each of some ranks holds a slab of rows.

    MUMPS's analysis is reused for as long as the pattern of the matrix stays the same.
    """

    _alive: ClassVar[WeakSet["Factorisation"]] = WeakSet()

    @classmethod
    def is_available(cls) -> bool:
        """Whether this process can hold one more, with room left for interface systems."""
        return len(cls._alive) < _MOST_ALIVE

    def __init__(
        self,
        ranks: Ranks | None = None,
        controls: Mapping[int, int] = _CONTROLS,
        with_determinant: bool = False,
    ) -> None:
        self._controls = {**controls, 33: int(with_determinant)}
        self._petsc = petsc()
        if not self._petsc.Sys.hasExternalPackage("mumps"):
            raise MissingDependencyError("This PETSc has no MUMPS. Install one that has.")
        self._ranks = ranks or Ranks()
        self._comm = self._ranks.comm or self._petsc.COMM_SELF
        self._stack = ExitStack()
        self._pattern: tuple[Any, ...] | None = None

    @property
    def is_factorised(self) -> bool:
        """Whether it holds the factors of some matrix."""
        return self._pattern is not None

    @property
    def determinant_sign(self) -> float:
        """The sign of the matrix's determinant, if that was asked for."""
        return float(np.sign(self._factors.getMumpsRinfog(12)))

    def factorise(self, rows: sparse.csr_array, symmetric: bool) -> int:
        """Factorise, and give the bytes that the factors take on this rank."""
        index = self._petsc.IntType
        starts, columns = rows.indptr.astype(index), rows.indices.astype(index)
        pattern: tuple[Any, ...] = (starts, columns, symmetric)
        pairs = zip(pattern, self._pattern or (None,) * 3, strict=True)
        same = all(np.array_equal(*pair) for pair in pairs)
        with LOCK:
            if all(self._ranks.exchange(same)):
                self._matrix.setValuesCSR(starts, columns, rows.data)
                self._matrix.assemble()
            else:
                self._create(rows, pattern)
            for relaxation in (60, 300, 3000):
                self._factors.setMumpsIcntl(14, relaxation)
                self._preconditioner.setUp()
                code = self._factors.getMumpsInfog(1)
                if code not in _SHORT_OF_WORKSPACE:
                    break
                self._create(rows, pattern)
            if code < 0 or self._preconditioner.getFailedReason():
                self.destroy()
                kind = SingularMatrix if code in _SINGULAR else SolverError
                raise kind(f"The factorisation failed. MUMPS (error {code}) {_cause(code)}.")
            return self._factors.getMumpsInfo(16) * 10**6 + 24 * rows.nnz

    def solve(self, rhs: Array) -> Array:
        """Solve for columns, of which this rank gives and gets its rows."""
        self._ranks.exchange(None)  # a rank that has failed must not be waited for in MUMPS
        result = np.empty(rhs.shape, order="F")
        for start in range(0, rhs.shape[1], _BLOCK):
            block = rhs[:, start : start + _BLOCK]
            with LOCK, ExitStack() as stack:
                answer = self._dense(result[:, start : start + _BLOCK], stack)
                self._factors.matSolve(self._load(block, stack), answer)
        return result

    def destroy(self) -> None:
        """Free the PETSc objects now; the garbage collector would do it out of step."""
        with LOCK:
            self._stack.close()
            self._alive.discard(self)
        self._pattern = None

    def _load(self, columns: Array, stack: ExitStack) -> Any:
        """Right-hand sides as a PETSc matrix.

        A trace loads only the dofs along its interface. Given as a sparse matrix, it spares MUMPS
        most of the forward substitution.
        """
        used = np.flatnonzero(columns.any(axis=1)) if self._ranks.size == 1 else None
        if used is None or not 0 < len(used) < _SPARSE * len(columns):
            return self._dense(np.array(columns, order="F"), stack)
        index, rows = self._petsc.IntType, columns.T[:, used]
        starts = np.arange(0, rows.size + 1, len(used), dtype=index)
        arrays = (starts, np.tile(used.astype(index), len(rows)), rows.ravel())
        transposed = self._petsc.Mat().createAIJ(columns.T.shape, csr=arrays, comm=self._comm)
        stack.callback(transposed.destroy)
        load = self._petsc.Mat().createTranspose(transposed)
        stack.callback(load.destroy)
        return load

    def _dense(self, columns: Array, stack: ExitStack) -> Any:
        """A PETSc matrix on the memory of this rank's rows, which are in Fortran's order."""
        sizes = (self._matrix.getSizes()[0], (None, columns.shape[1]))
        matrix = self._petsc.Mat().createDense(sizes, array=columns, comm=self._comm)
        stack.callback(matrix.destroy)
        matrix.assemble()
        return matrix

    def _create(self, rows: sparse.csr_array, pattern: tuple[Any, ...]) -> None:
        self.destroy()
        starts, columns, symmetric = self._pattern = pattern
        self._alive.add(self)
        self._matrix = self._petsc.Mat().createAIJ(
            (rows.shape, rows.shape), csr=(starts, columns, rows.data.copy()), comm=self._comm
        )
        self._stack.callback(self._matrix.destroy)
        self._matrix.setOption(self._petsc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(self._petsc.Mat.Option.SYMMETRY_ETERNAL, symmetric)
        self._preconditioner = self._petsc.PC().create(self._comm)
        self._stack.callback(self._preconditioner.destroy)
        self._preconditioner.setOperators(self._matrix)
        self._preconditioner.setType("cholesky" if symmetric else "lu")
        self._preconditioner.setFactorSolverType("mumps")
        self._preconditioner.setFactorSetUpSolverType()
        self._factors = self._preconditioner.getFactorMatrix()
        self._stack.callback(self._factors.destroy)
        # Minimum fill orders a small 2D problem as well as METIS, in a tenth of the time.
        planar = rows.shape[1] < 4e5 and np.diff(starts).max(initial=0) < 120
        for control in ({7: 2 if planar else 7} | dict(self._controls)).items():
            self._factors.setMumpsIcntl(*control)


def _cause(code: int) -> str:
    """What MUMPS's INFOG(1) means for the user."""
    if code in _OUT_OF_MEMORY + _SHORT_OF_WORKSPACE:
        return "ran out of memory: cut the region into more parts, or use more ranks"
    if code in _SINGULAR:
        return "found the matrix singular: the conditions must fix a unique solution"
    return "stopped: its manual lists the cause under INFOG(1)"
