"""Sparse direct solves by SciPy's SuperLU, for when a rank can have no more of MUMPS's."""

from typing import Any

from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import SolverError

from .mumps import SingularMatrix


class SuperLU:
    """The LU factors of a matrix that one rank holds whole. It is used like a `Factorisation`."""

    def __init__(self) -> None:
        self._factors: Any = None

    def factorise(self, rows: sparse.csr_array, symmetric: bool) -> int:
        """Factorise, and give about the bytes that the factors take. Symmetry is not used."""
        try:
            self._factors = splu(sparse.csc_array(rows))
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise SingularMatrix("The factorisation failed: the matrix is singular.") from None
            raise SolverError("The factorisation ran out of memory. Use more ranks.") from None
        return 16 * self._factors.nnz

    def solve(self, rhs: Array) -> Array:
        """Solve for columns."""
        return self._factors.solve(rhs)

    def destroy(self) -> None:
        """Free the factors."""
        self._factors = None
