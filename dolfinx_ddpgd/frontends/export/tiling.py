"""The cells of all fields, each taken once, although a species overlaps the flows."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import CellMesh, Nodes
from dolfinx_ddpgd.model.patches import Patch, Space
from dolfinx_ddpgd.model.solution import Solution


class Tiling:
    """A model's domain as *tiles*, on each of which every field can be evaluated.

    A patch that shares no field with the earlier ones is a species, on cells of the same mesh. Its
    tile is the cells that no earlier patch has, if there are any. Any other patch is a whole tile.

    Args:
        solution: Any one of the model's solutions.

    Attributes:
        sources: The patch that each tile is a part of.
        species: The patch of each species, by the name of its field.
    """

    def __init__(self, solution: Solution) -> None:
        self._placed = solution._placed
        self.sources: list[int] = []
        self.species: dict[str, int] = {}
        self._kept: dict[int, Array] = {}
        self._twins: dict[tuple[int, int], Array] = {}  # by (patch, species), as `_same_cells`
        for index, own in enumerate(self._placed):
            earlier = self._placed[:index]
            if earlier and not any(own.nodes.keys() & each.nodes for each in earlier):
                self.species |= dict.fromkeys(own.nodes, index)
                self._kept[index] = self._uncovered(solution, index)
            if index not in self._kept or len(self._kept[index]):
                self.sources.append(index)

    def tiles(self, solution: Solution) -> list[Patch]:
        """The tiles in the shape of some solution. Each has the spaces of its own patch only."""
        patches, kept = solution._patches, self._kept
        return [_part(patches[i], kept[i]) if i in kept else patches[i] for i in self.sources]

    def nodes(self, tile: int, field: str) -> Nodes:
        """A field's space on a tile, whose nodes are rows of `padded`: the last where it is not."""
        index = self.sources[tile]
        own, kept = self._placed[index], self._kept.get(index, slice(None))
        counts = [each.nodes[field].count if field in each.nodes else 0 for each in self._placed]
        if field in own.nodes:
            nodes = own.nodes[field]
            cells = nodes.cells + sum(counts[:index])
        elif self.species.get(field, -1) > index:
            other = self.species[field]
            nodes, twins = self._placed[other].nodes[field], self._twins[index, other]
            cells = nodes.cells[twins] + sum(counts[:other])
            cells[twins < 0] = sum(counts)
        else:
            nodes = own.mesh.nodes
            cells = np.full_like(nodes.cells, sum(counts))
        return replace(nodes, cells=cells[kept])

    def has(self, tile: int, field: str) -> Array:
        """Marks the cells of a tile in which a field exists."""
        count = sum(each.nodes[field].count for each in self._placed if field in each.nodes)
        return self.nodes(tile, field).cells[:, 0] < count

    def _uncovered(self, solution: Solution, index: int) -> Array:
        """Find a species' cells in the earlier tiles, and return those that are in none."""
        # As read, the coordinates of one cell are the same in all patches, to the last bit.
        mesh = solution._unmoved[index].placed.mesh
        is_free = np.ones(len(mesh.nodes.cells), dtype=bool)
        for other in self.sources:
            twins = _same_cells(solution._unmoved[other].placed.mesh, mesh)
            self._twins[other, index], is_free[twins[twins >= 0]] = twins, False
        return np.flatnonzero(is_free)


def padded(solution: Solution, field: str) -> Array:
    """One of a solution's fields, followed by a node of NaN for the cells that lack it."""
    values = solution.fields[field]
    return np.concatenate([values, np.full_like(values[:1], np.nan)])


def _same_cells(ours: CellMesh, theirs: CellMesh) -> Array:
    """For each of our cells, that of theirs with the same nodes in the same order, or -1."""
    first, second = (each.points[each.nodes.cells] for each in (ours, theirs))
    if first.shape[1:] != second.shape[1:]:
        return np.full(len(first), -1)
    nearest = KDTree(second.mean(axis=1)).query(first.mean(axis=1))[1]
    return np.where((first == second[nearest]).all(axis=(1, 2)), nearest, -1)


def _part(patch: Patch, cells: Array) -> Patch:
    placed, spaces = patch.placed, {}
    for name, whole in placed.nodes.items():
        nodes = whole.on(cells)[0]
        spaces[name] = Space(nodes, nodes.count, patch.spaces[name].components)
    return Patch.in_place(placed.mesh.on(cells), spaces, placed.labels[cells])
