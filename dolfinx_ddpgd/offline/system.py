"""A coupled problem as plain matrices: what any finite element code must supply."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, Range
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.model.patches import Patch

from .audit import Audit
from .nonlinear.stages import Nonlinearity
from .walls import WallRecipe


@dataclass(frozen=True, eq=False)
class Port:
    """A vector x of interface values. It equals the sum of what the subdomains offer to it.

    Attributes:
        kind: Ports of one kind have the same physical unit.
        keep: Columns that a compressed basis must span: fluxes and constants.
        mass: If given, x is the start of the solution of ``mass @ y = offers``.
        constraint: If true, the offers must sum to zero, and x is whatever makes them.
        smooth: Columns of unit length, such as linear functions, that span its coarse level.
            Like ``keep``, they are needed only on the ranks of the port's subdomains.
    """

    name: str
    size: int
    kind: str
    keep: Array | None = None
    mass: sparse.csr_array | None = None
    constraint: bool = False
    smooth: Array | None = None

    @property
    def equations(self) -> int:
        """The number of rows that an offer to this port has."""
        return self.size if self.mass is None else self.mass.shape[0]


@dataclass(frozen=True, eq=False)
class Take:
    """How a subdomain uses a port's values x: it adds ``matrix @ x`` to its load or fixed dofs."""

    port: int
    matrix: sparse.csr_array
    as_load: bool = False


@dataclass(frozen=True, eq=False)
class Offer:
    """What a subdomain with the solution u passes to a port: ``weight * matrix @ u``."""

    port: int
    matrix: sparse.csr_array
    weight: Weight = ONE


@dataclass(frozen=True, eq=False)
class Sampler:
    """``matrix @ u`` is a field at some nodes of a patch; ``mass`` weighs them in its norm.

    For the field of a `WallRecipe`, the nodes are points of that wall.
    """

    name: str
    patch: int
    nodes: Array
    matrix: sparse.csr_array
    mass: Array

    @property
    def root_mass(self) -> Array:
        """The factor for each row that turns the field's norm into the Euclidean one."""
        return np.repeat(np.sqrt(self.mass), self.matrix.shape[0] // len(self.mass))


@dataclass(frozen=True, eq=False)
class Subdomain:
    """``operator @ u = load`` in the free rows, and ``u = values`` in the fixed ones.

    Attributes:
        fields: For each dof, the number of its field.
        fixed: For each dof, whether it is given, by a condition or by a port.
        outputs: This subdomain's share of each output, as a vector to multiply u with.
        units: The typical size of each dof, where the operator's diagonal would not tell.
        levels: Dofs that the operator does not touch. They hold the amplitudes of a part of the
            fields that is known in form and may be huge, such as the level of a pressure. That
            part is stored and judged apart from the rest.
        fluxes: This subdomain's share of each row of the system's `Audit`.
    """

    name: str
    fields: Array
    operator: Affine
    load: Affine
    fixed: Array
    values: Affine
    takes: list[Take] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)
    outputs: dict[int, Affine] = field(default_factory=dict)
    samplers: list[Sampler] = field(default_factory=list)
    units: Array | None = None
    levels: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    fluxes: sparse.csr_array | None = None

    @property
    def size(self) -> int:
        """The number of dofs."""
        return len(self.fields)

    @cached_property
    def all_takes(self) -> sparse.csr_array:
        """From the values of one take's port after another, to the fixed values over the loads."""
        none = sparse.csr_array((self.size, 0))
        takes = sparse.hstack([none, *(each.matrix for each in self.takes)], format="coo")
        widths = [each.matrix.shape[1] for each in self.takes]
        is_load = np.repeat(np.array([each.as_load for each in self.takes], dtype=bool), widths)
        places = (takes.row + self.size * is_load[takes.col], takes.col)
        return sparse.csr_array((takes.data, places), shape=(2 * self.size, takes.shape[1]))

    @cached_property
    def all_offers(self) -> sparse.csr_array:
        """The rows of one offer after another, without their weights."""
        none = sparse.csr_array((0, self.size))
        return sparse.csr_array(sparse.vstack([none, *(each.matrix for each in self.offers)]))

    def apart(self, sampler: Sampler) -> tuple[Sampler, Array]:
        """The sampler of a field less its level, and the dofs of `levels` that the field reads."""
        levels = np.intersect1d(self.levels, sampler.matrix.indices)
        if len(levels) == 0:
            return sampler, levels
        flow = sampler.matrix.copy()
        flow.data[np.isin(flow.indices, levels)] = 0
        flow.eliminate_zeros()
        return replace(sampler, matrix=flow), levels


@dataclass(frozen=True, eq=False)
class Recipe:
    """A subdomain that only the ranks that work on it assemble.

    Attributes:
        size: The number of its dofs.
        expected: The estimate of that number by which ranks were given subdomains, if they have
            been. It makes every later `Plan` the same.
    """

    size: int
    assemble: Callable[[], Subdomain]
    expected: int | None = None


@dataclass(frozen=True, eq=False)
class System:
    """Subdomains, the ports between them, and what the answer consists of.

    Attributes:
        dim: That of space, which sets how the cost of a factorisation grows.
        audit: The fluxes that any solution must have.
        notes: What was chosen for the user, for the model's summary.
        prepare: Given the numbers of some recipes that are about to be used, assembles them
            together, which is faster than one by one.
        walls: The outputs that are norms of the shear stress. ``outputs`` names the linear ones.
        nonlinear: What the equations and the outputs have beyond these matrices, if anything.
    """

    box: Box
    recipes: list[Recipe]
    ports: list[Port]
    outputs: tuple[str, ...]
    patches: tuple[Patch, ...]
    dofs: int
    dim: int
    audit: Audit | None = None
    notes: tuple[str, ...] = ()
    prepare: Callable[[list[int]], None] | None = None
    walls: tuple[WallRecipe, ...] = ()
    nonlinear: Nonlinearity | None = None


@dataclass(frozen=True, eq=False)
class Family:
    """A problem whose matrices are made anew for each value of some parameters, as for a shape.

    Each `System` still has all parameters in its box, but holds only for the values that were given
    of these. It must be used before the next is asked for.

    Attributes:
        ranges: Those parameters. With none, there is just one system.
        cut: Gives the system in its subdomains. All ranks must call.
        uncut: Gives it in subdomains that this rank can all assemble; with an `Audit` if asked.
        weights: Known functions of those parameters, on which the matrices depend.
        fingerprint: Gives a text that differs for any two families that could differ anywhere.
    """

    ranges: tuple[Range, ...]
    cut: Callable[[Mapping[str, float]], System]
    uncut: Callable[[Mapping[str, float], bool], System]
    weights: tuple[Weight, ...] = ()
    fingerprint: Callable[[], str] = str


def padded(subdomain: Subdomain, count: int, fixed: bool) -> Subdomain:
    """The subdomain with more dofs at the end, in a new field that nothing touches yet."""
    size = subdomain.size + count

    def longer(vector: Affine) -> Affine:
        return vector.map(lambda each: np.pad(each, (0, count)))

    def resized(
        matrix: sparse.csr_array, rows: int | None, columns: int | None
    ) -> sparse.csr_array:
        result = sparse.csr_array(matrix, copy=True)
        result.resize(rows or matrix.shape[0], columns or matrix.shape[1])
        return result

    return replace(
        subdomain,
        fields=np.append(subdomain.fields, np.full(count, subdomain.fields.max() + 1)),
        operator=subdomain.operator.map(lambda each: resized(each, size, size)),
        load=longer(subdomain.load),
        fixed=np.append(subdomain.fixed, np.full(count, fixed)),
        values=longer(subdomain.values),
        takes=[replace(each, matrix=resized(each.matrix, size, None)) for each in subdomain.takes],
        offers=[
            replace(each, matrix=resized(each.matrix, None, size)) for each in subdomain.offers
        ],
        outputs={index: longer(each) for index, each in subdomain.outputs.items()},
        samplers=[replace(s, matrix=resized(s.matrix, None, size)) for s in subdomain.samplers],
        fluxes=None if subdomain.fluxes is None else resized(subdomain.fluxes, None, size),
    )


def block(matrix: sparse.csr_array, rows: slice, columns: slice) -> sparse.csr_array:
    """Some rows of a matrix, whose entries all lie in some columns. This is faster than slicing."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    span = slice(starts[0], starts[-1])
    arrays = (matrix.data[span].copy(), matrix.indices[span] - columns.start, starts - starts[0])
    return sparse.csr_array(arrays, shape=(len(starts) - 1, columns.stop - columns.start))


def insertion(indices: Array, size: int) -> sparse.csr_array:
    """The transpose of `selection`, for indices that ascend."""
    starts = np.append(0, np.cumsum(np.bincount(indices, minlength=size)))
    entries = (np.ones(len(indices)), np.arange(len(indices)), starts)
    return sparse.csr_array(entries, shape=(size, len(indices)))


def selection(indices: Array, size: int) -> sparse.csr_array:
    """The matrix that picks some entries of a vector."""
    entries = (np.ones(len(indices)), indices, np.arange(len(indices) + 1))
    return sparse.csr_array(entries, shape=(len(indices), size))
