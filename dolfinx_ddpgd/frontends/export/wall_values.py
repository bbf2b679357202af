"""The shear stress anywhere on a wall's faces, from its values at their quadrature points."""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.cells import exponents
from dolfinx_ddpgd.model.solution import Solution

WALL_SHEAR = "wall_shear"


def shear_on_sides(solution: Solution, patch: int, references: Array) -> tuple[Array, Array]:
    """The sides of a patch that have a shear stress, and its values at some points of each.

    On each side it is the polynomial that fits the quadrature points best.

    Args:
        solution: One whose problem has a `WallShear`.
        patch: The number of the patch.
        references: The points on each local facet, of shape (facets, points, dim).

    Returns:
        Rows of (cell, local facet), and the stresses, of shape (sides, points, dim).
    """
    cell = solution._placed[patch].mesh.nodes.cell
    sides, values = [], []
    for stress in solution._stresses:
        own, degree = stress.output.sides[:, 0] == patch, stress.output.degree
        powers = exponents(cell.dim, degree // 2, cell.simplex)
        known, wanted = (
            ((2 * points[..., None, :] - 1) ** powers).prod(axis=-1)
            for points in (cell.facet_quadrature(degree)[0], references)
        )
        # Monomials that are equal on a facet do no harm, as the points wanted lie on it too.
        fits = wanted @ np.linalg.pinv(known, 1e-10)
        sides.append(stress.output.sides[own, 1:])
        values.append(fits[sides[-1][:, 1]] @ stress.values[own])
    distinct, first = np.unique(np.vstack(sides), axis=0, return_index=True)
    return distinct, np.concatenate(values)[first]
