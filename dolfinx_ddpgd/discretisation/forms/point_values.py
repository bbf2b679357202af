"""The values of a parametric expression at reference points of cells."""

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine, Remainder
from dolfinx_ddpgd.core.parametric.weights import Weight
from dolfinx_ddpgd.geometry import Window
from dolfinx_ddpgd.physics.parameter import ranges_in
from dolfinx_ddpgd.physics.splitting import is_uniform, split, uniform_value

from .jit import compiled_expression, with_constants

if TYPE_CHECKING:
    from dolfinx_ddpgd.discretisation.regions.space import BodySpace


def point_values(expression: Any, window: Window, cells: Array, references: Array) -> Affine:
    """An expression at reference points of cells: an affine sum of (cells, points, components).

    The expression is written on the whole mesh, and the cells must be in the window.
    """
    if extract_type(expression, ufl.classes.GeometricFacetQuantity):
        raise InputError(
            "A value at the nodes cannot use FacetNormal. Use NormalVelocity or FlowRate."
        )
    shape = (len(cells), len(references), int(np.prod(expression.ufl_shape)))

    def evaluator(term: Any) -> Any:
        if is_uniform(term):
            return lambda values: np.broadcast_to(uniform_value(term, values).ravel(), shape)
        compilable, assign = with_constants(window.moved(term), window.mesh)
        compiled = compiled_expression(compilable, references)

        def compute(values: Any) -> Array:
            assign(values)
            return compiled.eval(window.mesh, window.local(cells)).reshape(shape)

        return compute

    def evaluators() -> tuple[dict[Weight, Any], list[Remainder]]:
        separable, mixed = split(expression)
        rest = [Remainder(w, ranges_in(term), evaluator(term)) for w, term in mixed.items()]
        return {weight: evaluator(term) for weight, term in separable.items()}, rest

    key = expression, cells.tobytes(), references.tobytes()
    terms, remainders = window.remembered(key, evaluators)
    return Affine.of(np.zeros(shape), ((w, each({})) for w, each in terms.items()), remainders)


def side_values(expression: Any, window: Window, sides: Array, references: Array) -> Affine:
    """An expression at points of sides: an affine sum of shape (sides, points, components).

    Args:
        expression: What to evaluate.
        window: Cells that include those of the sides.
        sides: Rows of (cell, local facet).
        references: The points on each local facet, of shape (facets, points, dim).
    """
    flat = references.reshape(-1, references.shape[2])
    values = point_values(expression, window, sides[:, 0], flat)
    shape, rows = (len(sides), *references.shape[:2], -1), np.arange(len(sides))
    return values.map(lambda each: each.reshape(shape)[rows, sides[:, 1]])


def side_values_inside(expression: Any, space: "BodySpace", sides: Array) -> Affine:
    """`side_values` a hair inside the points of a space's default rule, for what may jump there."""
    cell = space.mesh.nodes.cell
    references = cell.facet_quadrature(space.body.facet_degree)[0]
    references = references + 1e-6 * (cell.centre - references)
    return side_values(expression, space.window, sides, references)
