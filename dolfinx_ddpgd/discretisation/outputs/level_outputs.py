"""The part of an output that is due to the pressure level P = c + H(x) (see `levels`)."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.discretisation.forms.cell_sums import CellSums, cellwise_test
from dolfinx_ddpgd.discretisation.forms.integrals import terms_of
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.discretisation.regions.body import Body


class LevelOutput:
    """Sums integrals with the velocity 0 and the pressure P, as a vector over P's amplitudes.

    P enters exactly and not through its interpolant, so a hydrostatic pressure is right on curved
    cells too. An integral with no field in it goes to the first amplitude, which is 1.
    """

    def __init__(self, levels: Levels) -> None:
        self._levels = levels
        self._sums: list[CellSums] = []

    def add(self, body: Body, integral: Any, entities: Array) -> None:
        """Add one integral over some entities of a body."""
        if body not in self._levels.hydrostatics:
            return
        constants, weights = self._levels.matrices(body)
        has_fields = bool(extract_arguments(integral.integrand()))
        if has_fields and constants.nnz + weights.nnz == 0:
            return
        # In a cell P is a + f·x. Testing with constants gives the factors of a, of f and of 1.
        dim, x = body.scope.dim, body.scope.x
        test = cellwise_test(body, dim + 2)
        level = test[0] + sum(test[1 + i] * x[i] for i in range(dim))
        at_rest = ufl.as_vector([0] * dim + [level])
        fields = dict.fromkeys(extract_arguments(integral.integrand()), at_rest)
        integrand = ufl.replace(integral.integrand(), fields) * (1 if has_fields else test[dim + 1])
        terms = terms_of(integral.reconstruct(integrand=integrand), entities)

        def by_amplitude(cells: Array, shares: Array) -> Array:
            pieces, constants = body.piece_numbers[cells], self._levels.matrices(body)[0]
            rows = self._levels.hydrostatics[body].in_cells(cells)
            sums = []
            for size in (lambda each: each, abs):
                own = size(shares)
                total = np.bincount(pieces, own[:, 0], constants.shape[0]) @ size(constants)
                total += (own[:, :-1] * size(rows)).sum(axis=(1, 2)) @ weights
                total[0] += own[:, -1].sum()
                sums.append(total)
            return np.array(sums)

        self._sums.append(CellSums(body, terms, test, by_amplitude))

    def total(self) -> Affine:
        """The vector over P's amplitudes. What cancels to rounding, as in a drop, is zero."""
        # The sum, and the sum of the absolute values of its terms.
        zero = Affine.of(np.zeros((2, len(self._levels.amplitudes))))
        total = sum((each.total() for each in self._sums), zero)
        return total.map(lambda sums: sums[0] * (abs(sums[0]) > 1e-13 * sums[1]))
