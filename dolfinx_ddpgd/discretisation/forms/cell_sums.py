"""Integrals that are taken cell by cell and then summed, with the work shared among the ranks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine, Remainder
from dolfinx_ddpgd.discretisation.regions.body import Body

from .integrals import Term, WindowTerm, terms_of

# From some cells, and a row of integrals for each, to an array whose shape depends on neither.
Summary = Callable[[Array, Array], Array]


def cellwise_test(body: Body, count: int) -> Any:
    """A test function with ``count`` components, each of which is constant in every cell."""
    mesh = body.scope.mesh
    element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(count,))
    return ufl.TestFunction(ufl.FunctionSpace(mesh.ufl_domain(), element))


def vector_sums(body: Body, vector: Any, entities: Array, summary: Summary) -> Affine:
    """`cell_sums` for the integrals of a UFL vector over some cells or sides."""
    test = cellwise_test(body, vector.ufl_shape[0])
    measure = body.scope.dx if entities.shape[1] == 1 else body.scope.ds
    integrals = (ufl.dot(vector, test) * measure).integrals()
    terms = [term for each in integrals for term in terms_of(each, entities)]
    return cell_sums(body, terms, test, summary)


def cell_sums(body: Body, terms: list[Term], test: Any, summary: Summary) -> Affine:
    """The sum of a summary of the integrals in each cell, over all cells. All ranks must call.

    Args:
        body: The body that the cells are in.
        terms: Those of a form in ``test``, which is from `cellwise_test`.
        test: That function.
        summary: It is applied to each term alone, for one batch of cells after another.
    """

    def summariser(term: Term, entities: Array) -> Callable[[Mapping[str, float]], Array]:
        window = body.window(entities[:, ::2])
        space = dolfinx.fem.functionspace(window.mesh, test.ufl_element())
        compute = WindowTerm(replace(term, entities=entities), window, space).assembler()
        assert compute is not None
        shape, rows = (len(window.cells), -1), space.dofmap.list[:, 0]
        return lambda values: summary(window.cells, compute(values).reshape(shape)[rows])

    def total(term: Term) -> Array:
        return np.sum(body.in_batches(term.entities, lambda rows: summariser(term, rows)({})), 0)

    def remainder(term: Term) -> Remainder:
        # Only a rank that evaluates it pays for its window.
        made = cache(partial(summariser, term, term.entities))
        return Remainder(term.weight, term.ranges, lambda values: made()(values))

    return Affine.of(
        summary(np.empty(0, dtype=int), np.empty((0, *test.ufl_shape))),
        [(term.weight, total(term)) for term in terms if not term.ranges],
        [remainder(term) for term in terms if term.ranges],
    )
