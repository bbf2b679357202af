"""Integrals that are split into affine terms once, and assembled on any set of cells."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import create_matrix
from scipy import sparse
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine, Remainder
from dolfinx_ddpgd.core.parametric.ranges import Range
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.geometry import LiveField, Window, frozen
from dolfinx_ddpgd.physics.parameter import ranges_in
from dolfinx_ddpgd.physics.splitting import split

from .jit import compiled_form, with_constants


@dataclass(frozen=True, eq=False)
class Term:
    """A weight times an integral, which has parameters of its own if it could not be split.

    It is written on the whole mesh, and needs no dof map.

    Attributes:
        ranges: The parameters that remain in the integrand.
        kind: The UFL integral type.
        entities: Rows of (cell), of (cell, local facet), or of two such pairs, by ``kind``.
        one_sided: Whether the second cell of such a pair only supplies a coefficient.
    """

    weight: Weight
    ranges: tuple[Range, ...]
    integrand: Any
    kind: str
    entities: Array
    metadata: dict[str, Any]
    one_sided: bool = False

    @property
    def is_live(self) -> bool:
        """Whether the integrand holds a solution, which makes the term nonlinear."""
        return bool(extract_type(self.integrand, LiveField))


class WindowTerm:
    """The share of a `Term` that lies in a window, compiled for a DOLFINx space there.

    Attributes:
        cells: For each entity, the one or two cells of the whole mesh whose dofs it involves.
    """

    def __init__(self, term: Term, window: Window, space: Any) -> None:
        self.term, self._window, self._mesh = term, window, window.mesh
        self._entities = term.entities[window.holds(term.entities[:, ::2]).all(axis=1)]
        self.cells = self._entities[:, : 1 if term.one_sided else None : 2].copy()
        self._entities[:, ::2] = window.local(self._entities[:, ::2])
        if len(self._entities):
            moved = window.moved(term.integrand, space)
            self._integrand, self._assign = with_constants(moved, window.mesh)
            self._form(self._entities[:1])

    def only(self, chosen: Array) -> "WindowTerm":
        """The share on those entities whose rows of `cells` are marked."""
        share = copy(self)
        share.cells, share._entities = self.cells[chosen], self._entities[chosen]
        return share

    def assembler(self, keep: bool = False) -> Callable[[Mapping[str, float]], Any] | None:
        """What assembles the integral, given the values of its parameters; None if it is empty.

        With ``keep``, a matrix keeps its pattern even if the mesh does not move.
        """
        if len(self._entities) == 0:
            return None
        key = self.term, self._entities.tobytes()
        form = self._window.remembered(key, lambda: self._form(self._entities))

        def compute(values: Mapping[str, float]) -> Any:
            self._assign(values)
            if form.rank == 1:
                return assemble(form)
            # Finding the pattern takes as long as filling it.
            return assemble(form, self._window.remembered(form, lambda: create_matrix(form), keep))

        return compute

    def _rule(self) -> dict[str, Any]:
        """The term's quadrature, with no point on a face if the integrand may jump there."""
        given, is_solid = self.term.metadata, self._mesh.topology.cell_name() == "tetrahedron"
        is_default = self.term.kind == "cell" and "quadrature_rule" not in given
        if not (is_solid and is_default and extract_type(self._integrand, ufl.classes.Conditional)):
            return given
        # Basix's default rules of degrees 4, 5 and 7 have such points.
        curving = 3 * (self._mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree - 1)
        degree = estimate_total_polynomial_degree(self._integrand) + curving
        degree = int(np.clip(given.get("quadrature_degree", degree), 1, 15))
        return given | {"quadrature_rule": "Xiao-Gimbutas", "quadrature_degree": degree}

    def _form(self, entities: Array) -> Any:
        data = [(0, np.ascontiguousarray(entities, dtype=np.int32).ravel())]
        options = {"subdomain_id": 0, "subdomain_data": data, "metadata": self._rule()}
        return compiled_form(self._integrand * ufl.Measure(self.term.kind, self._mesh, **options))


def terms_of(integral: Any, entities: Array, factor: Weight = ONE) -> list[Term]:
    """Split one integral of a form, times a factor."""
    if len(entities) == 0:
        return []
    integrand = frozen(integral.integrand())
    degrees = [each.ufl_element().embedded_superdegree for each in extract_arguments(integrand)]
    # Functions such as sin make UFL ask for far more points than the elements can use.
    most = 2 * max([1, *degrees]) + 4
    terms = []
    for weight, part in (pair for group in split(integrand) for pair in group.items()):
        _check_linear(part)
        metadata = dict(integral.metadata())
        if estimate_total_polynomial_degree(part) > most:
            metadata.setdefault("quadrature_degree", most)
        kind = integral.integral_type()
        terms.append(Term(factor * weight, ranges_in(part), part, kind, entities, metadata))
    return terms


def _check_linear(integrand: Any) -> None:
    try:
        check_integrand_arity(integrand, extract_arguments(integrand))
    except (ArityMismatch, ValueError):  # UFL 2024.2 fails as it words the mismatch
        raise InputError(
            "A form is not linear in the fields. Look for a product or a function of fields, or a "
            "sum of a field and something else."
        ) from None


def assembled(
    terms: Iterable[WindowTerm], size: int, rank: int, restrict: Callable[[Any], Any]
) -> Affine:
    """Assemble some terms as an affine sum of vectors or matrices.

    Args:
        terms: The terms of a form.
        size: The number of dofs of their space.
        rank: 1 for a vector, and 2 for a matrix.
        restrict: A linear map that is applied to each assembled array.
    """
    zero = np.zeros(size) if rank == 1 else sparse.csr_array((size, size))
    plain, remainders = [], []
    for each in terms:
        if (compute := each.assembler()) is None:
            continue
        if each.term.ranges:
            remainders.append(Remainder(each.term.weight, each.term.ranges, compute))
        else:
            plain.append((each.term.weight, restrict(compute({}))))
    rest = Affine.of(zero, (), remainders).map(restrict)
    return Affine.of(rest.terms[ONE], plain, rest.remainders)


def assemble(form: Any, storage: Any = None) -> Any:
    """A compiled form as a NumPy vector or a SciPy matrix, by way of a DOLFINx matrix if given."""
    if form.rank == 1:
        return dolfinx.fem.assemble_vector(form).array.copy()
    storage = storage or create_matrix(form)
    storage.data[:] = 0
    matrix = sparse.csr_array(dolfinx.fem.assemble_matrix(storage, form).to_scipy(), copy=True)
    matrix.eliminate_zeros()
    return matrix


def checked_form(form: Any, what: str) -> Any:
    """Check that a user's function gave a UFL form, with no measure but dx, ds and dS."""
    if not isinstance(form, ufl.Form):
        raise InputError(f"{what} must be a UFL form, not {type(form).__name__}. Multiply by dx.")
    for integral in form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet", "interior_facet"):
            raise InputError(f"{what} may use dx, ds and dS, but no other measure.")
    return form
