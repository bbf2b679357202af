"""Numerical separation of data such as sin(μ₁x + μ₂) into affine terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .affine import Affine, Remainder
from .cross import TooCostly, tabulate
from .errors import InputError, listing
from .ranges import Array, Box
from .weights import ONE, Weight, entries_of

_MOST_TERMS = 160


def separated(affine: Affine, fields: Array, tol: float) -> Affine:
    """An affine sum with no remainders, within ``tol`` of ``affine`` in each field.

    Args:
        affine: A vector or a square matrix.
        fields: The field of each row.
        tol: The relative error.
    """
    terms = list(affine.terms.items())[1:]
    for remainder in affine.remainders:
        try:
            terms += _separate(remainder, fields, tol)
        except TooCostly:
            raise InputError(
                f"The data that depends on {listing(each.name for each in remainder.ranges)} does "
                f"not separate into {_MOST_TERMS} terms. A jump or peak that moves with a parameter "
                "does this: smooth it, or narrow the range."
            ) from None
    return Affine.of(affine.terms[ONE], terms)


def _separate(remainder: Remainder, fields: Array, tol: float) -> list[tuple[Weight, Any]]:
    box = Box(remainder.ranges)
    pilots = (abs(remainder.compute(box.named(point))) for point in box.cover(6, seed=0))
    envelope = sum(pilots, start=0 * remainder.compute(box.named(box.centre)))
    flatten, restore, groups = _layout(envelope, fields)
    largest = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(largest, groups, flatten(envelope))
    scale = np.where(largest > 0, largest, 1.0)[groups]
    basis = np.empty((0, len(scale)))
    # Data that passes through zero is rounding noise there.
    floor = 1e-14 / tol * np.linalg.norm(flatten(envelope) / scale)

    def coefficients(points: Array) -> tuple[Array, Array]:
        nonlocal basis
        rows = np.zeros((len(points), _MOST_TERMS))
        for row, point in zip(rows, points, strict=True):
            rest = flatten(remainder.compute(box.named(point))) / scale
            for _ in range(2):
                shares = basis @ rest
                row[: len(basis)] += shares
                rest = rest - shares @ basis
            left = np.linalg.norm(rest)
            if not left <= tol * max(np.linalg.norm(row), floor):
                if len(basis) == _MOST_TERMS:
                    raise TooCostly
                row[len(basis)] = left
                if not np.isfinite(left):
                    break
                basis = np.vstack([basis, rest / left])
        return rows, np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), floor)

    # Early values lack the terms found later, which are as large as tol: do not resolve that.
    train, _ = tabulate(coefficients, box.ranges, 10 * tol, budget=1e5)
    weights = entries_of(train.entries(slice(len(basis))))
    pairs = zip(weights, basis, strict=True)
    return [(remainder.weight * weight, restore(vector * scale)) for weight, vector in pairs]


def _layout(
    envelope: Any, fields: Array
) -> tuple[Callable[[Any], Array], Callable[[Array], Any], Array]:
    """Maps to and from a flat vector, and the block of each of its entries."""
    if not sparse.issparse(envelope):
        return np.asarray, np.asarray, fields
    rows, columns = envelope.nonzero()
    return (
        lambda matrix: matrix[rows, columns] if len(rows) else np.empty(0),
        lambda entries: sparse.csr_array((entries, (rows, columns)), shape=envelope.shape),
        fields[rows] * (fields.max() + 1) + fields[columns],
    )
