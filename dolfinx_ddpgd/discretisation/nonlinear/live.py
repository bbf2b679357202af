"""Forms that are assembled again and again, as the solution that they hold changes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import ONE
from dolfinx_ddpgd.discretisation.forms.integrals import Term, WindowTerm
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.geometry import Window, frozen
from dolfinx_ddpgd.physics.parameter import ranges_in


def live_terms(body: Body, integrand: Any, cells: Array, degree: int) -> list[Term]:
    """An integral over some cells, by a rule of some degree. It is not split: nothing is kept."""
    terms: list[Term] = []
    if isinstance(integrand, ufl.classes.Zero):
        return terms
    for integral in map(body.scope.weighted, (integrand * body.scope.dx).integrals()):
        own, rule = frozen(integral.integrand()), {"quadrature_degree": degree}
        terms.append(Term(ONE, ranges_in(own), own, "cell", cells[:, None], rule))
    return terms


class LiveForm:
    """Some terms, compiled for a DOLFINx space in a window."""

    def __init__(self, terms: list[Term], window: Window, space: Any) -> None:
        found = [(each, WindowTerm(each, window, space).assembler(keep=True)) for each in terms]
        self._terms = [(term.weight, compute) for term, compute in found if compute]

    def at(self, values: Mapping[str, float]) -> Any:
        """The vector or the matrix, for the live fields as they are now; 0 if it has no terms."""
        arrays = []
        for weight, compute in self._terms:
            arrays.append(compute(values))
            if weight != ONE:
                arrays[-1] *= value_at(
                    Affine.of(np.zeros(1), [(weight, np.ones(1))]), values
                ).item()
        return sum(arrays[1:], arrays[0]) if arrays else 0


def placed(matrix: sparse.csr_array, start: int, size: int) -> sparse.csr_array:
    """A square matrix as a block on the diagonal of a larger one."""
    starts = np.pad(matrix.indptr, (start, size - start - matrix.shape[0]), mode="edge")
    return sparse.csr_array((matrix.data, matrix.indices + start, starts), shape=(size, size))


def value_at(affine: Affine, values: Mapping[str, float]) -> Any:
    """An affine sum for the values of its parameters, and perhaps of others."""
    box = Box(affine.ranges)
    return affine.at(box, np.array([values[name] for name in box.names]))
