"""Sparse LU of a network's interface matrix, in an order that is found once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.ranges import Array

_SYMMETRIC = {"SymmetricMode": True}


class Elimination:
    """For matrices of one pattern, given by the row and column of each entry (maybe repeated).

    Minimum degree, except that a constraint waits for all its neighbours. Its diagonal is zero
    until then, and pivoting off the diagonal would multiply the fill.
    """

    def __init__(self, rows: Array, columns: Array, entries: Array, size: int) -> None:
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        graph = graph + graph.T
        dominant = sparse.csc_array(graph + sparse.diags(graph.sum(axis=1) + 1))
        turns = splu(dominant, permc_spec="MMD_AT_PLUS_A", options=_SYMMETRIC).perm_c.astype(float)
        latest = np.zeros(size)
        np.maximum.at(latest, rows, turns[columns])
        waits = abs(matrix.diagonal()) <= 1e-9 * abs(matrix).max(axis=1).toarray().ravel()
        self._order = np.argsort(np.where(waits, latest + 0.5, turns), kind="stable")
        self._place = np.argsort(self._order)
        places = self._place[columns] * size + self._place[rows]
        pattern, self._slots = np.unique(places, return_inverse=True)
        self._rows = (pattern % size).astype(np.int32)
        self._starts = np.searchsorted(pattern, size * np.arange(size + 1)).astype(np.int32)

    def factorised(self, entries: Array) -> "Factors":
        """Of the matrix with these entries. Raises RuntimeError if it is singular."""
        data, size = np.bincount(self._slots, entries, len(self._rows)), len(self._order)
        matrix = sparse.csc_array((data, self._rows, self._starts), shape=(size, size))
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=1e-4, options=_SYMMETRIC)
        return Factors(factors, self._order, self._place)


class Factors:
    """LU factors of a permuted matrix."""

    def __init__(self, factors: sparse.linalg.SuperLU, order: Array, place: Array) -> None:
        self._factors, self._order, self._place = factors, order, place

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """For a vector or for columns."""
        return self._factors.solve(rhs[self._order], "T" if transposed else "N")[self._place]
