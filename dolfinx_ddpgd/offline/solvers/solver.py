"""Full-order solves in one subdomain."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import SolverError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Range, union
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight, weigh
from dolfinx_ddpgd.core.storage.digest import digest
from dolfinx_ddpgd.offline.system import Subdomain, System

from .mumps import SingularMatrix
from .scaling import energy_units, factored, port_units
from .shared_factors import FactorCache, SharedFactorisation
from .singular import singular_error

Traces = dict[int, Array]


@dataclass(frozen=True, eq=False)
class ScaledOperator:
    """The free rows of an operator that is scaled to unit energy.

    Attributes:
        inner: Its free columns.
        outer: Its fixed columns.
    """

    inner: Affine
    outer: Affine

    @cached_property
    def ranges(self) -> tuple[Range, ...]:
        """The parameters that the operator depends on."""
        return union(self.inner.ranges, self.outer.ranges)

    @cached_property
    def weights(self) -> list[Weight]:
        """The weights θₖ of the operator's affine terms. The first is 1."""
        return sorted({*self.inner.terms, *self.outer.terms})

    def terms(self) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
        """The matrix of each of the `weights`: in the free columns, and in the fixed ones."""
        inner, outer = (
            [
                part.terms.get(weight, sparse.csr_array(part.terms[ONE].shape))
                for weight in self.weights
            ]
            for part in (self.inner, self.outer)
        )
        return inner, outer


class SubdomainSolver:
    """Full-order solves with the core of a subdomain's operator (see `Factored`).

    Every rank of the subdomain's group makes every call that solves.

    Attributes:
        units: The size of each dof that has unit energy.
        exact: The core, scaled by those units.
        factorisation_seconds: How long the last factorisation took.
    """

    def __init__(self, subdomain: Subdomain, system: System, factors: FactorCache) -> None:
        box, ports = system.box, system.ports
        self.subdomain, self.box, self.ports = subdomain, box, ports
        self.own_ports = sorted(
            {t.port for t in subdomain.takes} | {o.port for o in subdomain.offers}
        )
        self._factors, self.group, self.factorisation_seconds = factors, factors.group, 0.0
        self._patches = system.patches
        self.factored = factored(subdomain, box)
        self.free, self.fixed = np.flatnonzero(~subdomain.fixed), np.flatnonzero(subdomain.fixed)
        centre = self.factored.core.at(box, box.centre)
        if subdomain.units is None:
            self.units = self.row_scale = energy_units(centre, subdomain.fields)
        else:
            self.units = subdomain.units * abs(self.per_dof(self.factored.right, box.centre))
            largest = (abs(centre) @ sparse.diags(self.units)).max(axis=1).toarray().ravel()
            self.row_scale = 1 / np.where(largest > 0, largest, 1.0)
        self._free_units = self.units[self.free, None]
        self._fixed_units = self.units[self.fixed, None]
        self._free_scales = self.row_scale[self.free, None]
        self.exact = self.scaled_operator(self.factored.core)
        self._mass = {
            offer.port: splu(sparse.csc_array(ports[offer.port].mass))
            for offer in subdomain.offers
            if ports[offer.port].mass is not None
        }

    def fingerprint(self) -> str:
        """A text that differs for any two subdomains that could have different models."""
        box, subdomain = self.box, self.subdomain
        data = [subdomain.operator, subdomain.load, subdomain.values, *subdomain.outputs.values()]
        parts = [each.parts(box, point) for each in data for point in box.sample(2, seed=0)]
        links = (subdomain.takes, subdomain.offers, list(subdomain.outputs), subdomain.samplers)
        dofs, ports = (subdomain.fields, subdomain.fixed), [self.ports[k] for k in self.own_ports]
        return digest(box.ranges, subdomain.name, dofs, parts, links, ports)

    def port_units(self) -> tuple[dict[int, float], dict[int, float]]:
        """The unit of each port that the subdomain takes, and of each that it offers to."""
        right = abs(self.per_dof(self.factored.right, self.box.centre))
        left = abs(self.per_dof(self.factored.left, self.box.centre))
        if self.subdomain.units is not None:
            return port_units(self.subdomain, self.subdomain.units)
        # A symmetric operator has the same units on both sides only once it is whole again.
        return port_units(self.subdomain, self.units / np.sqrt(left * right))

    def per_dof(self, weights: list[Weight], point: Array) -> Array:
        """For each dof, the weight of its field at a point."""
        return weigh(weights, self.box, point[None])[0, self.subdomain.fields]

    def scaled_operator(self, core: Affine) -> ScaledOperator:
        """An operator's free rows, scaled to unit energy and split into free and fixed columns."""
        rows = core.map(self._scaled_rows)
        inner, outer = rows.map(lambda m: m[:, self.free]), rows.map(lambda m: m[:, self.fixed])
        return ScaledOperator(inner, outer)

    def inverse_at(
        self, operator: ScaledOperator, point: Array, keep: bool = False
    ) -> Callable[[Array], Array]:
        """The inverse of an operator's free columns at a point; kept if asked and affordable."""
        key = self._key(operator, point)
        return self._inverse(key, lambda: operator.inner.at(self.box, point), keep)

    def keep_only(self, operator: ScaledOperator, points: Array) -> None:
        """Free all factors that were kept, except those of an operator at some points."""
        self._factors.keep_only({self._key(operator, point) for point in points})

    def adjoint_inverse(self, operator: ScaledOperator, point: Array) -> Callable[[Array], Array]:
        """The inverse of the transpose of an operator's free columns at a point. It is kept."""
        matrix = operator.inner.at(self.box, point)
        if self.group.agreed(_is_symmetric(matrix)):
            return self.inverse_at(operator, point, keep=True)
        key = (operator, "transposed", point.tobytes())
        return self._inverse(key, lambda: sparse.csr_array(matrix.T), keep=True)

    def responder(
        self, operator: ScaledOperator, point: Array, keep: bool = False
    ) -> Callable[[Array, Array], Array]:
        """What solves with the core at a point, for columns of fixed values and of loads.

        Unless the factors are kept, it is valid until the next factorisation.
        """
        solve, outer = self.inverse_at(operator, point, keep), operator.outer.at(self.box, point)

        def respond(lifts: Array, loads: Array) -> Array:
            given, rhs = self.scaled(lifts, loads)
            result = lifts.copy()
            rhs -= outer @ given
            result[self.free] = solve(rhs) * self._free_units
            return result

        return respond

    def respond(
        self, operator: ScaledOperator, point: Array, lifts: Array, loads: Array, keep: bool = False
    ) -> Array:
        """Solve once with the core, for columns of fixed values and of loads."""
        return self.responder(operator, point, keep)(lifts, loads)

    def scaled(self, lifts: Array, loads: Array) -> tuple[Array, Array]:
        """The fixed rows of lifts and the free rows of loads, in the scaled unknowns."""
        return lifts[self.fixed] / self._fixed_units, loads[self.free] * self._free_scales

    def as_trace(self, port: int, offered: Array) -> Array:
        """An offer as values of its port: solved with the port's mass matrix, if it has one."""
        return (
            self._mass[port].solve(offered)[: self.ports[port].size]
            if port in self._mass
            else offered
        )

    def _key(self, operator: ScaledOperator, point: Array) -> Hashable:
        return operator, point[self.box.indices(operator.inner.ranges)].tobytes()

    def _inverse(
        self, key: Hashable, matrix: Callable[[], sparse.csr_array], keep: bool
    ) -> Callable[[Array], Array]:
        if len(self.free) == 0:
            return lambda rhs: rhs
        return self._factors.get(key, partial(self._factorise, matrix), keep).solve

    def _scaled_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        rows = sparse.csr_array(matrix[self.free])
        factors = np.repeat(self.row_scale[self.free], np.diff(rows.indptr))
        rows.data *= factors * self.units[rows.indices]
        return rows

    def _factorise(
        self, make: Callable[[], sparse.csr_array], factors: SharedFactorisation
    ) -> None:
        matrix, first = make(), self.factorisation_seconds == 0
        try:
            factors.factorise(matrix, self.group.agreed(_is_symmetric(matrix)))
        except SingularMatrix:
            raise self._singular(factors, matrix) from None
        except SolverError as error:
            raise SolverError(f"In {self.subdomain.name}: {error}") from None
        self.factorisation_seconds = max(factors.seconds, 1e-9)
        probe = np.random.default_rng(0).standard_normal((len(self.free), 1))
        answer = factors.solve(probe)
        sound = np.linalg.norm(matrix @ answer - probe) <= 1e-7 * np.linalg.norm(answer)
        if first:  # rounding hides most singular matrices from MUMPS, but not from this
            sound &= np.linalg.norm(factors.solve(answer)) < 1e13 * np.linalg.norm(answer)
        if not self.group.agreed(sound):
            raise self._singular(factors, matrix)

    def _singular(self, factors: SharedFactorisation, matrix: sparse.csr_array) -> SolverError:
        """Inverse iteration on a slightly shifted matrix finds the mode that nothing resists."""
        mode = np.zeros(self.subdomain.size)
        with suppress(SolverError):
            shifted = sparse.csr_array(matrix + 1e-10 * sparse.identity(len(self.free)))
            factors.factorise(shifted, symmetric=False)
            iterate = np.random.default_rng(0).standard_normal((len(self.free), 1))
            for _ in range(3):
                iterate = factors.solve(iterate / np.linalg.norm(iterate))
            mode[self.free] = iterate[:, 0]
        return singular_error(self.subdomain, self._patches, mode, self.units)


def _is_symmetric(matrix: sparse.csr_array) -> bool:
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    image = matrix @ probe
    return bool(np.linalg.norm(image - matrix.T @ probe) <= 1e-13 * np.linalg.norm(image))


def summed(shares: Iterable[Traces]) -> Traces:
    """Add up dicts of arrays key by key, such as the subdomains' shares of each port."""
    total: Traces = {}
    for share in shares:
        for key, value in share.items():
            total[key] = total[key] + value if key in total else value
    return total
