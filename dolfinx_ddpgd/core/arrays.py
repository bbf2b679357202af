"""The type of arrays, and sets of indices as sorted arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def distinct(indices: Array) -> Array:
    """Each of some indices once, ascending. Sorting beats the hashing of ``np.unique`` on them."""
    ordered = np.sort(indices, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0]


def compacted(indices: Array) -> tuple[Array, Array]:
    """Some indices renumbered from 0 in their order, and the old index of each new one."""
    used = np.zeros(indices.max(initial=-1) + 1, dtype=bool)
    used[indices] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[indices], np.flatnonzero(used)


def by_first_use(indices: Array) -> Array:
    """Some indices renumbered from 0 in the order in which they first occur."""
    flat = indices.ravel()
    first = np.full(flat.max(initial=-1) + 1, len(flat))
    np.minimum.at(first, flat, np.arange(len(flat)))
    return compacted(first[indices])[0]


def among(indices: Array, ascending: Array) -> Array:
    """Whether each index is in a sorted array, at a cost that ignores how large indices can be."""
    if len(ascending) == 0:
        return np.zeros(indices.shape, dtype=bool)
    return ascending[np.searchsorted(ascending[:-1], indices)] == indices
