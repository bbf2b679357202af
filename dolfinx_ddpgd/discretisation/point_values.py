"""The values of a parametric expression at reference points of cells, and checks on them."""

from typing import Any

import numpy as np
import ufl
from scipy.optimize import minimize
from ufl.algorithms.analysis import extract_type

from ..core.affine import Affine, Remainder
from ..core.errors import InputError, listing
from ..core.nodal import CellMesh
from ..core.ranges import Array, Box
from ..physics.parameter import ranges_in
from ..physics.splitting import is_uniform, split, uniform_value
from .jit import compiled_expression, with_constants


def point_values(expression: Any, mesh: Any, cells: Array, references: Array) -> Affine:
    """An affine sum of arrays of shape (cells, points, components)."""
    if extract_type(expression, ufl.classes.GeometricFacetQuantity):
        raise InputError(
            "A value at the nodes cannot use FacetNormal. Use NormalVelocity or FlowRate."
        )
    shape = (len(cells), len(references), int(np.prod(expression.ufl_shape)))

    def evaluator(term: Any) -> Any:
        if is_uniform(term):
            return lambda values: np.broadcast_to(uniform_value(term, values).ravel(), shape)
        compilable, assign = with_constants(term, mesh)
        compiled = compiled_expression(compilable, references)

        def compute(values: Any) -> Array:
            assign(values)
            return compiled.eval(mesh, cells.astype(np.int32)).reshape(shape)

        return compute

    separable, mixed = split(expression)
    return Affine.of(
        np.zeros(shape),
        ((weight, evaluator(term)({})) for weight, term in separable.items()),
        (Remainder(weight, ranges_in(term), evaluator(term)) for weight, term in mixed.items()),
    )


def least_value(expression: Any, what: str, mesh: Any, cells: Array, shape: CellMesh) -> float:
    """The least value, or eigenvalue, of a coefficient over some cells and all parameters.

    Raises:
        InputError: If that is not positive, or a matrix is not symmetric.
    """
    cell = shape.nodes.cell
    # Just inside the vertices, a coefficient that jumps between cells has this cell's value.
    references = np.vstack([cell.centre, cell.centre + (1 - 1e-9) * (cell.vertices - cell.centre)])
    uniform = is_uniform(expression)
    cells = cells[:1] if uniform else cells
    values = point_values(expression, mesh, cells, references)
    box, side = Box(ranges_in(expression)), expression.ufl_shape[:1] or (1,)
    kind = "positive definite" if expression.ufl_shape else "positive"

    def least(units: Array) -> float:
        point = box.from_unit(units)
        matrices = values.at(box, point).reshape(-1, *side, *side)
        skew = abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
        if (skew > 1e-10 * abs(matrices).max(axis=(1, 2))).any():
            raise InputError(f"The {what} must be a symmetric matrix.")
        lowest = np.linalg.eigvalsh(matrices)[:, 0] if side[0] > 1 else matrices.ravel()
        if lowest.min() <= 0:
            places = [box.describe(point)] if box.ranges else []
            if not uniform:
                index, node = divmod(int(lowest.argmin()), len(references))
                corners = shape.points[shape.nodes.cells[cells[index]]]
                x = (shape.nodes.basis.values(references[[node]]) @ corners)[0]
                places.append(f"x = ({listing(float(f'{each:.4g}') for each in x)})")
            raise InputError(
                f"The {what} is not {kind}: it reaches {lowest.min():.3g}"
                f"{' at ' * bool(places)}{', '.join(places)}. Narrow the range, or correct it."
            )
        return float(lowest.min())

    points = box.cover(24, seed=0)
    units = np.reshape(
        [each.to_unit(x) for each, x in zip(box.ranges, points.T, strict=True)], points.T.shape
    ).T
    samples = [least(each) for each in units]
    if not box.ranges:
        return samples[0]
    found = minimize(
        lambda each: least(each) / min(samples),
        units[np.argmin(samples)],
        bounds=[(0, 1)] * len(box.ranges),
        options={"maxfun": 40},
    )
    return min(samples) * min(1.0, found.fun)
