"""Arrays with a value for each cell, as UFL coefficients."""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl

from dolfinx_ddpgd.core.errors import InputError

from .adoption import adopt
from .geometry import Geometry
from .window import CellField

# Each expression in an array becomes a term of the forms.
_MOST_EXPRESSIONS = 32
_ONE = ufl.as_ufl(1)


def cell_values(geometry: Geometry, given: Any, what: str) -> Any:
    """A coefficient that is constant in each cell. It keeps a copy of the values.

    Args:
        geometry: The mesh.
        given: A number, a vector or a matrix for each cell of the input, as
            `Geometry.input_cells` counts them. The numbers may be multiplied by a few UFL
            scalars, as they are in ``parameter * array``.
        what: What messages call the array.
    """
    try:
        if np.ma.is_masked(given):
            raise ValueError("some are masked")
        values = np.asarray(given)
        if values.dtype.kind not in "biufO" or not values.ndim:
            raise ValueError(f"its type is {values.dtype} and its shape {values.shape}")
        _check_length(geometry, len(values), what)
        terms = _by_expression(values, what) if values.dtype == object else {_ONE: values}
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot use the array for {what} ({error}). Give real numbers, with one row for each "
            "cell. To use them in UFL, wrap them in geometry.cell_values(array)."
        ) from None
    total = ufl.zero(*values.shape[1:])
    for expression, numbers in terms.items():
        bad = np.flatnonzero(~np.isfinite(numbers).reshape(len(numbers), -1).all(axis=1))
        if len(bad):
            raise InputError(
                f"The array for {what} is NaN or infinite in {len(bad)} rows, first in row "
                f"{bad[0]}. Give finite numbers, also for the cells of other regions."
            )
        rows = numbers[geometry.input_cells, None].astype(np.float64)
        total += adopt(geometry, expression) * CellField(geometry, geometry.cells(), rows)
    return total


def _check_length(geometry: Geometry, length: int, what: str) -> None:
    count = geometry.input_cells.max() + 1
    if length != count:
        split = f" before {geometry._split} were split" if geometry._split else ""
        raise InputError(
            f"The array for {what} has {length} rows, but the mesh has {count} cells{split}. Give "
            "one row for each cell of the whole mesh, of all regions and on every rank, in the "
            "order of geometry.input_centres(). Boundary elements do not count."
        )


def _by_expression(values: np.ndarray, what: str) -> dict[Any, np.ndarray]:
    """An array of UFL scalars as a sum: for each distinct expression, its array of numbers."""
    terms: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros(values.size))
    for index, value in enumerate(values.flat):
        for number, expression in _terms(value):
            terms[expression][index] += number
        if len(terms) > _MOST_EXPRESSIONS:
            raise InputError(
                f"The array for {what} holds more than {_MOST_EXPRESSIONS} different expressions. "
                "Write one expression in UFL, with geometry.cell_values(array) for each array of "
                "numbers in it."
            )
    return {expression: numbers.reshape(values.shape) for expression, numbers in terms.items()}


def _terms(value: Any) -> list[tuple[float, Any]]:
    """A scalar as a sum of numbers times expressions."""
    if not isinstance(value, ufl.core.expr.Expr):
        return [(float(value), _ONE)]
    if value.ufl_shape:
        raise ValueError("it holds UFL vectors or matrices")
    if isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero):
        return [(float(value), _ONE)]
    if not isinstance(value, ufl.classes.Sum | ufl.classes.Product | ufl.classes.Division):
        return [(1.0, value)]
    left, right = (_terms(each) for each in value.ufl_operands)
    if isinstance(value, ufl.classes.Sum):
        return left + right
    if isinstance(value, ufl.classes.Product):
        return [(a * b, _times(f, g)) for a, f in left for b, g in right]
    b, g = right[0] if len(right) == 1 else (1.0, value.ufl_operands[1])
    return [(a / b, f if g is _ONE else f / g) for a, f in left]


def _times(first: Any, second: Any) -> Any:
    """A product, without UFL's slow simplification where a factor is 1."""
    return second if first is _ONE else first if second is _ONE else first * second
