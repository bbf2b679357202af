"""Local models wired into one interface system. It knows no physics and no mesh."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box, Range

from .batches import Batch, batches_of
from .blocks import BlockPattern
from .fronts import FrontTree
from .local import LocalField, LocalModel
from .walls import WallOutput, WallReader, wall_field_name


@dataclass(frozen=True, eq=False)
class Copies:
    """A *group*: the copies of one local model, and how they are wired in.

    Attributes:
        parameters: For each copy, where its parameters stand in (query, fixed values).
        takes: From (unknowns, 1) to the columns of all copies.
        offers: From (equations, outputs) to the rows of all copies.
    """

    local: LocalModel
    parameters: Array
    takes: sparse.csr_array
    offers: sparse.csr_array

    @property
    def copies(self) -> int:
        """The number of copies."""
        return len(self.parameters)


@dataclass(frozen=True, eq=False)
class Network:
    """Local models joined into one interface system, for the unknown traces x.

    Its n equations are ``diagonal * x = G[:n] @ (x, 1)``, and its outputs ``G[n:] @ (x, 1)``.
    G is the sum of ``offersᵀ · response · takes`` over all copies.

    Attributes:
        fixed: Values of local parameters that a query does not set.
        diagonal: 1 for a trace, 0 where the equation is a constraint.
        coarse: Which unknowns form the coarse level of the preconditioner.
        output_floors: For each output, the factor on the floors that the groups give it.
        walls: The further outputs that are not linear, but norms of some of the fields.
    """

    groups: tuple[Copies, ...]
    fixed: Array
    diagonal: Array
    coarse: Array
    output_floors: Array
    walls: tuple[WallOutput, ...] = dataclass_field(default=(), kw_only=True)

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out all that is derived from the wiring, which may be far larger."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.diagonal)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the network's matrix G: (unknowns + outputs, unknowns + 1)."""
        return self.groups[0].offers.shape[1], self.size + 1

    @cached_property
    def fields(self) -> list[tuple[int, LocalField]]:
        """Every local field, with the index of its group."""
        groups = enumerate(self.groups)
        return [(index, field) for index, group in groups for field in group.local.fields]

    @cached_property
    def wall_pieces(self) -> list[list[int]]:
        """For each of `walls`, the places in `fields` of the pieces of its field."""
        names = np.array([field.name for _, field in self.fields], dtype=object)
        return [np.flatnonzero(names == wall_field_name(w.name)).tolist() for w in self.walls]

    @cached_property
    def wall_readers(self) -> list[WallReader]:
        """For each of `walls`, what takes it from the coefficients of its `wall_pieces`."""
        readers = []
        for wall, places in zip(self.walls, self.wall_pieces, strict=True):
            fields = [self.fields[index][1] for index in places]
            pieces = [(each.nodes, each.vectors) for each in fields if each.vectors is not None]
            readers.append(WallReader(wall, pieces))
        return readers

    @property
    def has_levels(self) -> bool:
        """Whether any field has a `Level`."""
        return any(field.level is not None for _, field in self.fields)

    @cached_property
    def batches(self) -> list[Batch]:
        """All copies, in batches that add blocks of one shape to the network's matrix."""
        return [each for pair in enumerate(self.groups) for each in batches_of(*pair)]

    @cached_property
    def blocks(self) -> BlockPattern:
        """Where the dense block of each copy lies in the network's matrix."""
        filled = [piece for each in self.batches if all(each.shape) for piece in each.pieces()]
        return BlockPattern(filled, self.diagonal, self.shape[0])

    @cached_property
    def fronts(self) -> FrontTree:
        """The fronts by which a large interface system is factorised."""
        return FrontTree(self.blocks)

    @cached_property
    def assembler(self) -> "Assembler":
        """The `Assembler` that sums the responses of all copies into the network's matrix."""
        return Assembler(self, [slice(None)] * len(self.groups))

    def box(self, ranges: Sequence[Range]) -> Box:
        """The box of a query's parameters, whose samples crowd where any weight's table does."""
        edges = [
            (ranges[place], units)
            for group in self.groups
            for own, units in group.local.weights.edges
            for place in np.unique(group.parameters[:, group.local.weights.parameters.index(own)])
            if place < len(ranges)
        ]
        return Box(ranges, edges)

    def total(self, shares: dict[Hashable, Array]) -> dict[Hashable, Array]:
        """Sums over all groups, given those over `groups`: in a build, each rank has only some."""
        return shares

    def local_points(self, points: Array) -> list[Array]:
        """For each group, the rows of parameters of all copies at all points."""
        if len(self.fixed):
            points = np.hstack([points, np.tile(self.fixed, (len(points), 1))])
        return [
            points[:, group.parameters].reshape(len(points) * group.copies, -1)
            for group in self.groups
        ]

    def weights(self, points: Array) -> list[Array]:
        """For each group, an array of shape (points, copies, weights)."""
        return [
            group.local.weights(rows).reshape(len(points), group.copies, -1)
            for group, rows in zip(self.groups, self.local_points(points), strict=True)
        ]

    def truncated(self, kept: Array, modes: Sequence[int]) -> Self:
        """The network of the unknowns marked ``kept``, with each group's leading modes."""
        inputs = np.flatnonzero(np.append(kept, True))
        results = np.flatnonzero(np.append(kept, np.ones(self.shape[0] - self.size, dtype=bool)))
        groups = []
        for group, count in zip(self.groups, modes, strict=True):
            takes, columns = _used(group.takes[:, inputs], group.copies)
            offers, rows = _used(group.offers[:, results], group.copies)
            local = group.local.truncated(count, rows, columns)
            groups.append(replace(group, local=local, takes=takes, offers=offers))
        diagonal, coarse = self.diagonal[kept], self.coarse[kept]
        return replace(self, groups=tuple(groups), diagonal=diagonal, coarse=coarse)

    def projected(self, vectors: sparse.csr_array) -> "Network":
        """The network for y in x = V y, whose equations are Vᵀ times this one's.

        The ``vectors`` V are orthonormal columns, each on unknowns of one value of ``diagonal``.
        """
        inputs, results = (
            sparse.csr_array(sparse.block_diag([vectors, sparse.identity(length - self.size)]))
            for length in self.shape[::-1]
        )
        groups = (
            replace(g, takes=g.takes @ inputs, offers=g.offers @ results) for g in self.groups
        )
        shares = vectors.multiply(vectors).T
        diagonal, coarse = shares @ self.diagonal, shares @ self.coarse > 0.5
        return replace(self, groups=tuple(groups), diagonal=diagonal, coarse=coarse)


@dataclass(frozen=True, eq=False)
class Truncation:
    """Which unknowns of a network, and how many modes of each group, answer queries.

    Attributes:
        vectors: If given, only these combinations of the kept unknowns do; see `Network.projected`.
    """

    kept: Array
    modes: tuple[int, ...]
    vectors: sparse.csr_array | None = None

    def of(self, network: Network) -> Network:
        """The truncated network."""
        truncated = network.truncated(self.kept, self.modes)
        return truncated if self.vectors is None else truncated.projected(self.vectors)


def _used(wiring: sparse.csr_array, copies: int) -> tuple[sparse.csr_array, Array]:
    """Drop the local indices that no copy connects to anything."""
    used = np.diff(wiring.indptr).reshape(copies, -1).any(axis=0)
    return wiring[np.flatnonzero(np.tile(used, copies))], np.flatnonzero(used)


class Assembler:
    """Sums the responses of some copies into a `Network`'s matrix G, whose pattern is found once.

    Attributes:
        rows: The row of each entry of G, and ``columns`` its column.
        work: About how many numbers the responses take at one point.
    """

    def __init__(self, network: Network, shares: Sequence[slice]) -> None:
        self.shape = network.shape
        own = [np.arange(g.copies)[share] for g, share in zip(network.groups, shares, strict=True)]
        self._batches = [b.part(np.isin(b.members, own[b.group])) for b in network.batches]
        places, sources, factors = [], [], []
        start = 0
        for batch in self._batches:
            products = (batch.row_factors[..., None] * batch.column_factors[:, None]).ravel()
            wired = np.flatnonzero(products)
            flat = batch.rows[..., None] + self.shape[0] * batch.columns[:, None]
            places.append(flat.ravel()[wired])
            sources.append(start + wired)
            factors.append(products[wired])
            start += len(products)
        pattern, entry = np.unique(np.concatenate(places), return_inverse=True)
        self._scatter = sparse.csr_array(
            (np.concatenate(factors), (entry, np.concatenate(sources))), shape=(len(pattern), start)
        )
        self.columns, self.rows = np.divmod(pattern, self.shape[0])
        self.work = start + sum(each.copies * each.local.memory for each in network.groups)
        self._diagonal = network.diagonal
        self._inner = np.flatnonzero(np.maximum(self.rows, self.columns) < network.size)

    def entries(self, weights: list[Array]) -> Array:
        """The entries of the network's matrix at (`rows`, `columns`), one row for each point."""
        blocks = [
            batch.local.response(weights[batch.group].take(batch.members, 1))
            for batch in self._batches
        ]
        flat = [each.reshape(len(each), -1) for each in blocks]
        return (self._scatter @ np.concatenate(flat, axis=1).T).T

    def matrix(self, entries: Array) -> sparse.csc_array:
        """The network's sparse matrix G, from one point's row of `entries`."""
        starts = np.searchsorted(self.columns, np.arange(self.shape[1] + 1))
        return sparse.csc_array((entries, self.rows, starts), shape=self.shape)

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of the interface matrix; its diagonal comes last."""
        every = np.arange(len(self._diagonal))
        return np.append(self.rows[self._inner], every), np.append(self.columns[self._inner], every)

    def system(self, entries: Array) -> Array:
        """The interface matrix's entries, in the order of its `pattern`."""
        return np.append(-entries[self._inner], self._diagonal)
