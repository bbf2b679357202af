"""Joining the blocks of cells and facets that mesh files hold into one mesh of one cell type."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import CELL_TYPES, Group, MeshArrays, checked_arrays, checked_nodes
from .completion import completed
from .conformity import check_faces, check_middles, check_pyramids
from .shapes import SHAPES, columns_at, dolfinx_positions, vtk_positions
from .splitting import SIMPLEX, Splitter
from .topology import label_sets


class Block(NamedTuple):
    """Elements of one shape and order, as a mesh file lists them.

    Attributes:
        shape: One of `SHAPES`.
        nodes: The nodes of each element, with its vertices first.
        groups: The tagged elements, as rows of ``nodes``.
        positions: Where the nodes lie in a reference element; None for where VTK has them.
        numbers: What puts the elements of all blocks in order; None if they come in order.
    """

    shape: str
    nodes: np.ndarray
    groups: list[Group]
    positions: np.ndarray | None = None
    numbers: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return SHAPES[self.shape].dim

    @property
    def vertices(self) -> np.ndarray:
        """The corner nodes of each element."""
        return self.nodes[:, : len(SHAPES[self.shape].corners)]

    @property
    def order(self) -> int | None:
        """The order of the elements, if that is 1 or 2."""
        return SHAPES[self.shape].order(self.nodes.shape[1])

    def standard_nodes(self) -> np.ndarray:
        """The nodes in VTK's order, with -1 for those that an incomplete element lacks."""
        width = self.nodes.shape[1]
        nodes = self.nodes.astype(np.int64)
        if self.positions is not None:
            wanted = vtk_positions(self.shape, width)
            nodes = nodes[:, columns_at(self.shape, self.positions, wanted)]
        lacking = len(SHAPES[self.shape].spans) - width if self.order == 2 else 0
        return np.pad(nodes, ((0, 0), (0, lacking)), constant_values=-1)


def join(points: np.ndarray, blocks: list[Block]) -> MeshArrays:
    """The mesh of the blocks of highest dimension, with those one below as its boundaries.

    Cells of several shapes, prisms and pyramids are split into triangles or tetrahedra.

    Args:
        points: The coordinates of the nodes.
        blocks: The elements. A cell that occurs several times is kept once, in all its groups.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise InputError(
            "There are no 2D or 3D cells. In gmsh, generate the mesh and put the surfaces or "
            "volumes in a physical group: once there are groups, it saves nothing else."
        )
    solids = [block for block in blocks if block.dim == dim]
    faces = [block for block in blocks if block.dim == dim - 1 and block.groups]
    _check_orders(solids)
    every_node = np.concatenate([block.nodes.ravel() for block in solids + faces])
    points, _ = checked_nodes(points, every_node[:, None], solids[0].shape, dim)
    cells, numbers, regions = _distinct(solids)
    if solids[0].order == 2:
        points, cells = completed(points, cells)
    if dim == 3:
        check_faces(points, cells, [block.vertices for block in faces])

    counts = {shape: len(nodes) for shape, nodes in cells.items()}
    if len(cells) == 1 and solids[0].shape in CELL_TYPES:
        cell_type, split = solids[0].shape, ""
        pieces = [cells[cell_type][:, None]]
        corners = 4 if cell_type == "hexahedron" else dim
        facets = [(b, b.vertices[:, None]) for b in faces if b.vertices.shape[1] == corners]
    else:
        cell_type = SIMPLEX[dim]
        split = _listed(f"{n} {SHAPES[s].plural}" for s, n in counts.items() if s != cell_type)
        if solids[0].order == 2:
            check_middles(points, cells)
            check_pyramids(points, cells)
        splitter = Splitter(points, cells)
        pieces = [splitter.pieces(shape, nodes) for shape, nodes in cells.items()]
        facets = [(block, splitter.pieces(block.shape, block.vertices)) for block in faces]

    width = pieces[0].shape[2]
    order = columns_at(
        cell_type, vtk_positions(cell_type, width), dolfinx_positions(cell_type, width)
    )
    nodes = np.vstack([each.reshape(-1, width) for each in pieces])
    arrays = checked_arrays(points, nodes[:, order], cell_type)
    sizes = np.repeat([each.shape[1] for each in pieces], list(counts.values()))
    arrays.origins = np.repeat(np.argsort(np.argsort(numbers, kind="stable")), sizes)
    starts = np.cumsum(sizes) - sizes
    arrays.regions = [
        group._replace(members=_ranges(starts[group.members], sizes[group.members]))
        for group in regions
    ]
    arrays.boundaries = _merged(
        Group(number, name, halves[rows].reshape(-1, halves.shape[2]))
        for block, halves in facets
        for number, name, rows in block.groups
    )
    arrays.split = split
    return arrays


def _check_orders(blocks: list[Block]) -> None:
    """Refuse cells that can neither be used as they are nor be split."""
    counts: dict[tuple[str, int], int] = defaultdict(int)
    for block in blocks:
        counts[block.shape, block.nodes.shape[1]] += len(block.nodes)
    if len(counts) == 1 and blocks[0].shape in CELL_TYPES:
        return
    kinds = _listed(
        f"{count} {SHAPES[shape].plural} of {width} nodes"
        for (shape, width), count in counts.items()
    )
    orders = {block.order for block in blocks}
    if None in orders:
        raise InputError(
            f"The mesh has {kinds}. Mixed cells, prisms and pyramids must be of order 1 or 2. "
            "Lower the order (in gmsh, Mesh.ElementOrder = 2), or mesh with one type of cell."
        )
    if len(orders) > 1:
        raise InputError(
            f"The mesh mixes cells of order 1 and 2: {kinds}. Give all cells one order."
        )


def _distinct(blocks: list[Block]) -> tuple[dict[str, np.ndarray], np.ndarray, list[Group]]:
    """Each cell once: the nodes by shape, and the numbers and groups of all, shape after shape."""
    ends = np.cumsum([len(block.nodes) for block in blocks])
    blocks = [
        b if b.numbers is not None else b._replace(numbers=np.arange(end - len(b.nodes), end))
        for b, end in zip(blocks, ends, strict=True)
    ]
    cells: dict[str, np.ndarray] = {}
    numbers, groups = [], []
    for shape in SHAPES:
        alike = [block for block in blocks if block.shape == shape]
        if not alike:
            continue
        labels = label_sets(np.vstack([block.vertices for block in alike]))
        _, first = np.unique(labels, return_index=True)
        kept = np.sort(first)
        rows = sum(map(len, cells.values())) + np.searchsorted(kept, first[labels])
        cells[shape] = np.vstack([block.standard_nodes() for block in alike])[kept]
        numbers.append(np.concatenate([np.asarray(block.numbers) for block in alike])[kept])
        starts = np.cumsum([0, *(len(block.nodes) for block in alike[:-1])])
        for block, start in zip(alike, starts, strict=True):
            groups += [each._replace(members=rows[start + each.members]) for each in block.groups]
    return cells, np.concatenate(numbers), _merged(groups)


def _merged(groups: Iterable[Group]) -> list[Group]:
    """One group for each number and name, in the order of the numbers."""
    parts = defaultdict(list)
    for number, name, members in groups:
        parts[number, name].append(members)
    merged = [Group(number, name, np.concatenate(each)) for (number, name), each in parts.items()]
    return sorted(merged, key=lambda group: group.number or 0)


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The ranges of integers with these starts and sizes, one after another."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last
