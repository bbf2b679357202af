"""A coupled problem as plain matrices: what any finite element code must supply."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..core.affine import Affine
from ..core.ranges import Array, Box
from ..model.patches import Patch


@dataclass(frozen=True, eq=False)
class Port:
    """A vector x of interface values. It equals the sum of what the subdomains offer to it.

    Attributes:
        kind: Ports of one kind have the same physical unit.
        keep: Columns that a compressed basis must span: fluxes and constants.
        mass: If given, x is the start of the solution of ``mass @ y = offers``.
        constraint: If true, the offers must sum to zero, and x is whatever makes them.
    """

    name: str
    size: int
    kind: str
    keep: Array | None = None
    mass: sparse.csr_array | None = None
    constraint: bool = False

    @property
    def equations(self) -> int:
        """The rows of an offer."""
        return self.size if self.mass is None else self.mass.shape[0]


@dataclass(frozen=True, eq=False)
class Take:
    """``matrix @ x`` is added to the load, or to the values of the fixed dofs."""

    port: int
    matrix: sparse.csr_array
    as_load: bool = False


@dataclass(frozen=True, eq=False)
class Offer:
    """``matrix @ u`` is offered to a port."""

    port: int
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Sampler:
    """``matrix @ u`` is a field at some nodes of a patch; ``mass`` weighs them in its norm."""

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

    @property
    def size(self) -> int:
        """The number of dofs."""
        return len(self.fields)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A subdomain that only the ranks that work on it assemble."""

    size: int
    assemble: Callable[[], Subdomain]


@dataclass(frozen=True, eq=False)
class System:
    """Subdomains, the ports between them, and what the answer consists of.

    Attributes:
        dim: That of space, which sets how the cost of a factorisation grows.
    """

    box: Box
    recipes: list[Recipe]
    ports: list[Port]
    outputs: tuple[str, ...]
    patches: tuple[Patch, ...]
    dofs: int
    dim: int


def selection(indices: Array, size: int) -> sparse.csr_array:
    """The matrix that picks some entries of a vector."""
    entries = (np.ones(len(indices)), indices, np.arange(len(indices) + 1))
    return sparse.csr_array(entries, shape=(len(indices), size))
