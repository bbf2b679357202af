"""Integrals that are taken cell by cell and then summed, with the work shared among the ranks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine, Remainder
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.geometry import Window

from .integrals import Term, WindowTerm, terms_of

# From some cells, and a row of integrals for each, to an array whose shape depends on neither.
Summary = Callable[[Array, Array], Array]


def cellwise_test(body: Body, count: int) -> Any:
    """A test function with ``count`` components, each of which is constant in every cell."""
    mesh = body.scope.mesh
    element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(count,))
    return ufl.TestFunction(ufl.FunctionSpace(mesh.ufl_domain(), element))


def vector_sums(body: Body, vector: Any, entities: Array, summary: Summary) -> "CellSums":
    """The `CellSums` for the integrals of a UFL vector over some cells or sides."""
    test = cellwise_test(body, vector.ufl_shape[0])
    measure = body.scope.dx if entities.shape[1] == 1 else body.scope.ds
    integrals = (ufl.dot(vector, test) * measure).integrals()
    terms = [term for each in integrals for term in terms_of(body.scope.weighted(each), entities)]
    return CellSums(body, terms, test, summary)


class CellSums:
    """The sum of a summary of the integrals in each cell, over all cells.

    Args:
        body: The body that the cells are in.
        terms: Those of a form in ``test``, which is from `cellwise_test`.
        test: That function.
        summary: It is applied to each term alone, for one batch of cells after another.
    """

    def __init__(self, body: Body, terms: list[Term], test: Any, summary: Summary) -> None:
        self._body, self._terms, self._test, self._summary = body, terms, test, summary
        self._kept: dict[tuple[Term, bytes], tuple[Window, Callable[..., Array]]] = {}

    def total(self) -> Affine:
        """The sum on the mesh as it lies now. All of the body's ranks must call."""

        def summed(term: Term) -> Array:
            batches = self._body.in_batches(term.entities, lambda rows: self._of(term, rows, {}))
            return np.sum(batches, axis=0)

        # Only a rank that evaluates a remainder pays for its window.
        return Affine.of(
            self._summary(np.empty(0, dtype=int), np.empty((0, *self._test.ufl_shape))),
            [(term.weight, summed(term)) for term in self._terms if not term.ranges],
            [
                Remainder(term.weight, term.ranges, partial(self._of, term, term.entities))
                for term in self._terms
                if term.ranges
            ],
        )

    def _of(self, term: Term, entities: Array, values: Mapping[str, float]) -> Array:
        """The summary of a term's integrals over some of its entities."""
        key = term, entities.tobytes()
        window, compute = self._kept.get(key) or self._compiled(term, entities)
        if term.ranges or self._body.moves:
            self._kept[key] = window, compute
        if self._body.moves:
            window.follow()
        return self._summary(window.cells, compute(values))

    def _compiled(self, term: Term, entities: Array) -> tuple[Window, Callable[..., Array]]:
        window = self._body.window(entities[:, ::2])
        space = dolfinx.fem.functionspace(window.mesh, self._test.ufl_element())
        compute = WindowTerm(replace(term, entities=entities), window, space).assembler()
        assert compute is not None
        shape, rows = (len(window.cells), -1), space.dofmap.list[:, 0]
        return window, lambda values: compute(values).reshape(shape)[rows]
