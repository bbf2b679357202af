"""A problem that any finite element code hands over as plain matrices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, check_name, union
from dolfinx_ddpgd.core.runtime.petsc import petsc
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.model.patches import Patch, Space
from dolfinx_ddpgd.offline.system import (
    Family,
    Offer,
    Port,
    Recipe,
    Sampler,
    Subdomain,
    System,
    Take,
    selection,
)
from dolfinx_ddpgd.physics.splitting import uniform_terms

from .base import BaseProblem


class Matrices:
    """One subdomain: ``operator @ u = load`` in the free rows, and given values in the others.

    An affine sum is a list of (weight, array), where a weight is a number or a UFL expression of
    parameters alone; a bare array has the weight 1. Arrays may come from NumPy or SciPy, or be
    sequential PETSc objects. Every rank gives all subdomains.

    Args:
        name: For messages, and for its field if ``fields`` is not given.
        operator: An affine sum of square matrices, with no conditions applied.
        load: An affine sum of vectors.
        fixed: The dofs that have Dirichlet conditions.
        values: An affine sum of whole vectors, with those dofs' values; by default zero.
        takes: For each trace, the dofs that it sets, as Dirichlet values.
        loads: For each trace, the matrix from it to a load.
        offers: For each trace, the matrix from the dofs to this subdomain's share of it; or the
            dofs that it consists of.
        outputs: For each output, an affine sum of vectors. The subdomains' shares are added, so
            count each overlap once.
        fields: For each name, its dofs. Give velocity and pressure apart: errors are measured in
            each field, and a parameter that only scales fields then costs nothing.
    """

    def __init__(
        self,
        name: str,
        *,
        operator: Any,
        load: Any = (),
        fixed: Any = (),
        values: Any = (),
        takes: Mapping[str, Any] | None = None,
        loads: Mapping[str, Any] | None = None,
        offers: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> None:
        check_name("subdomain", name)
        self.name = name
        if not _terms(operator):
            raise InputError(f"The operator of {name!r} has no terms.")
        _, first_matrix = _terms(operator)[0]
        self._size = size = _matrix(first_matrix).shape[0]
        self._operator = self._affine("operator", operator, sparse.csr_array((size, size)), _matrix)
        self._load, self._values = self._vector("load", load), self._vector("values", values)
        self._outputs = {key: self._vector(key, each) for key, each in (outputs or {}).items()}
        self._fixed = np.isin(np.arange(size), self._dofs("fixed", fixed))
        self._takes = []
        for trace, given in (takes or {}).items():
            dofs = self._dofs(trace, given)
            if self._fixed[dofs].any():
                raise InputError(
                    f"The trace {trace!r} sets dofs of {name!r} that are fixed. Leave them out."
                )
            self._fixed[dofs] = True
            self._takes.append((trace, sparse.csr_array(selection(dofs, size).T), False))
        self._takes += [(key, self._map(key, each, 0), True) for key, each in (loads or {}).items()]
        self._offers = {key: self._map(key, each, 1) for key, each in (offers or {}).items()}
        named = (fields or {name: np.arange(size)}).items()
        self._fields = {key: self._dofs(key, dofs) for key, dofs in named}
        every = np.sort(np.concatenate(list(self._fields.values())))
        if not np.array_equal(every, np.arange(size)) or not all(map(len, self._fields.values())):
            raise InputError(f"The fields of {name!r} must hold each of its {size} dofs once.")

    def _dofs(self, what: str, given: Any) -> Array:
        dofs = np.asarray(given)
        valid = dofs.ndim == 1 and (dofs.dtype.kind in "iu" or dofs.size == 0)
        if not valid or not ((dofs >= 0) & (dofs < self._size)).all() or len(set(dofs)) < len(dofs):
            raise InputError(
                f"In {self.name!r}, {what!r} must list different dofs from 0 to {self._size - 1}."
            )
        return dofs.astype(int)

    def _map(self, what: str, given: Any, axis: int) -> sparse.csr_array:
        """A trace's matrix, whose ``axis`` runs over the dofs. An offer may list dofs instead."""
        if axis == 1 and isinstance(given, np.ndarray | list) and np.ndim(given) == 1:
            return selection(self._dofs(what, given), self._size)
        matrix = _matrix(given)
        if matrix.shape[axis] != self._size:
            side = ("rows", "columns")[axis]
            raise InputError(f"In {self.name!r}, the matrix of {what!r} needs {self._size} {side}.")
        return matrix

    def _vector(self, what: str, given: Any) -> Affine:
        return self._affine(what, given, np.zeros(self._size), lambda each: _real(np.array(each)))

    def _affine(self, what: str, given: Any, zero: Any, convert: Callable[[Any], Any]) -> Affine:
        terms = []
        for factor, item in _terms(given):
            array = convert(item)
            if array.shape != zero.shape:
                raise InputError(
                    f"In {self.name!r}, {what!r} has the shape {array.shape}, not {zero.shape}."
                )
            weights = uniform_terms(factor, f"a weight of {what!r} in {self.name!r}")
            terms += [(weight, float(number) * array) for weight, number in weights.items()]
        return Affine.of(zero, terms)

    def _subdomain(self, patch: int, traces: list[str], outputs: list[str]) -> Subdomain:
        """These matrices as the offline stage takes them, with traces and outputs numbered."""
        numbers = np.empty(self._size, dtype=int)
        for number, dofs in enumerate(self._fields.values()):
            numbers[dofs] = number
        return Subdomain(
            self.name,
            numbers,
            self._operator,
            self._load,
            self._fixed,
            self._values,
            [Take(traces.index(trace), matrix, as_load) for trace, matrix, as_load in self._takes],
            [Offer(traces.index(trace), matrix) for trace, matrix in self._offers.items()],
            {outputs.index(name): vector for name, vector in self._outputs.items()},
            [
                Sampler(
                    name,
                    patch,
                    np.arange(len(dofs)),
                    selection(dofs, self._size),
                    np.ones(len(dofs)),
                )
                for name, dofs in self._fields.items()
            ],
        )


class MatrixProblem(BaseProblem):
    """Subdomains of plain matrices, coupled through the traces that they name. It needs no DOLFINx.

    A solution's `fields` are the dofs; fields of one name follow each other in the subdomains'
    order. Errors are measured in the Euclidean norm.

    Args:
        subdomains: The `Matrices` of each.
        comm: The ranks that work together, by default all. They must all make every call.

    Example:
        Finite differences for −k u″ = 1 on [0, 1] with u = 0 at both ends, so u(½) = 1 / (8k).
        The subdomains are [0, 0.6] and [0.4, 1]. Each takes its end value from inside the other.

        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> import dolfinx_ddpgd as dd
        >>> stiffness = (2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)) / 0.1**2
        >>> terms = {"operator": [(dd.Parameter("k", 1, 4), stiffness)], "load": np.ones(7)}
        >>> left = dd.Matrices("left", **terms, fixed=[0], takes={"a": [6]}, offers={"b": [4]})
        >>> right = dd.Matrices("right", **terms, fixed=[6], takes={"b": [0]}, offers={"a": [2]})
        >>> model = dd.MatrixProblem([left, right], comm=MPI.COMM_SELF).build(progress=False)
        >>> print(model.solve({"k": 2}).fields["left"][5].round(4))
        0.0625
    """

    def __init__(self, subdomains: Sequence[Matrices], *, comm: Any = None) -> None:
        comm = MPI.COMM_WORLD if comm is None else comm
        with Ranks(comm).guard():
            petsc()
            listed = isinstance(subdomains, list | tuple) and subdomains
            if not listed or not all(isinstance(each, Matrices) for each in subdomains):
                raise InputError("Give a list of Matrices, one for each subdomain.")
            ports = _ports(subdomains)
            outputs = list(dict.fromkeys(name for each in subdomains for name in each._outputs))
            names = [port.name for port in ports]
            parts = [each._subdomain(i, names, outputs) for i, each in enumerate(subdomains)]
            data = [a for p in parts for a in (p.operator, p.load, p.values, *p.outputs.values())]
            spaces = [{s.name: Space(None, len(s.nodes), 1) for s in p.samplers} for p in parts]
            dofs = sum(part.size for part in parts)
            entries = sum(max(term.nnz for term in p.operator.terms.values()) for p in parts)
            system = System(
                Box(union(*(each.ranges for each in data))),
                [Recipe(part.size, lambda part=part: part) for part in parts],  # type: ignore[misc]
                ports,
                tuple(outputs),
                tuple(Patch.in_place(None, each, np.empty(0, dtype=int)) for each in spaces),
                dofs,
                dim=3 if entries > 55 * dofs else 2,  # rows this full suggest a 3D mesh
            )
            super().__init__(system, Family((), lambda _: system, lambda *_: system), comm)


def _ports(subdomains: Sequence[Matrices]) -> list[Port]:
    """One port for each named trace, which must be both taken and offered, at one size."""
    taken = [(name, each.shape[1]) for part in subdomains for name, each, _ in part._takes]
    offered = [(name, each.shape[0]) for part in subdomains for name, each in part._offers.items()]
    if lonely := dict(taken).keys() ^ dict(offered).keys():
        raise InputError(f"The trace {listing(sorted(lonely))} must be offered, and taken too.")
    sizes = dict(taken)
    for name, size in taken + offered:
        if size != sizes[name] or size == 0:
            raise InputError(
                f"The trace {name!r} has {size} values in one place and {sizes[name]} in another. "
                "It needs the same positive number everywhere."
            )
    return [Port(name, size, name, np.ones((size, 1))) for name, size in sizes.items()]


def _terms(given: Any) -> list[tuple[Any, Any]]:
    """An affine sum as (weight, array) pairs; a bare array has the weight 1."""
    pairs = isinstance(given, list | tuple) and all(
        isinstance(each, tuple) and len(each) == 2 for each in given
    )
    return list(given) if pairs else [(1, given)]


def _matrix(given: Any) -> sparse.csr_array:
    if hasattr(given, "getValuesCSR"):
        if given.comm.size > 1:
            raise InputError("A PETSc matrix must be sequential: create it on COMM_SELF.")
        return _real(sparse.csr_array(given.getValuesCSR()[::-1], shape=given.size))
    if not sparse.issparse(given) and np.ndim(given) != 2:
        raise InputError(f"Expected a NumPy, SciPy or PETSc matrix, not {given!r:.60}.")
    return _real(sparse.csr_array(given))


def _real(array: Any) -> Any:
    entries = array.data if sparse.issparse(array) else array
    if array.dtype.kind not in "fiub" or not np.isfinite(entries).all():
        raise InputError("Matrices and vectors must hold finite real numbers.")
    return array.astype(float)
