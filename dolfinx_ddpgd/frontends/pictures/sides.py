"""Which sides of cells a picture draws. A *side* is a row of (cell, local facet)."""

from collections.abc import Sequence

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.cells import Cell
from dolfinx_ddpgd.frontends.export.welding import twins
from dolfinx_ddpgd.model.patches import Patch, Placed

# How far a point steps out of a cell to find what lies beyond, as a share of the cell.
_STEP = 1e-3


def drawn_sides(patches: Sequence[Patch], index: int) -> tuple[Array, Array]:
    """The sides that bound the regions in one of the patches, and one side of each of its baffles.

    Where a fluid reaches into a porous region, its patch ends below that region's surface. The
    surface is drawn, and the end of the patch is not.
    """
    patch, placed = patches[index], patches[index].placed
    mesh, cell = placed.mesh, placed.mesh.nodes.cell
    pairs = twins(mesh.nodes.sample(mesh.points, _facet_centres(cell)))
    is_outer = np.ones((len(mesh.nodes.cells), len(cell.facets)), dtype=bool)
    is_outer.flat[pairs] = False
    outer = np.argwhere(is_outer)
    first, second = (np.column_stack(np.divmod(each, len(cell.facets))) for each in pairs.T)

    in_layer = _in_layer(patch)
    is_baffle = _are_seams(placed, first, second)
    per_copy = len(in_layer) // patch.copies
    is_baffle &= first[:, 0] // per_copy == second[:, 0] // per_copy  # copies share no nodes
    on_surface = in_layer[first[:, 0]] != in_layer[second[:, 0]]
    outer = outer[~_end_a_layer(patches, index, outer)]
    return np.vstack([outer, first[on_surface & ~is_baffle]]), first[is_baffle]


def _facet_centres(cell: Cell) -> Array:
    return np.array([cell.vertices[list(facet)].mean(axis=0) for facet in cell.facets])


def _in_layer(patch: Patch) -> Array:
    """Marks the cells, in all copies of a fluid's patch, that lie in a porous region."""
    marks = np.zeros(patch.labels.shape, dtype=bool)
    if patch.layer is not None:
        marks[:, patch.layer] = True
    return marks.ravel()


def _are_seams(placed: Placed, first: Array, second: Array) -> Array:
    """Whether a field that is continuous elsewhere has other nodes on each of two facing sides."""
    found = np.zeros(len(first), dtype=bool)
    for nodes in placed.nodes.values():
        if nodes.count < nodes.cells.size:
            ours, theirs = (np.sort(nodes.on_sides(each), axis=1) for each in (first, second))
            found |= (ours != theirs).any(axis=1)
    return found


def _end_a_layer(patches: Sequence[Patch], index: int, sides: Array) -> Array:
    """Whether each outer side of a patch faces another flow, with a layer on either hand."""
    found, layers = np.zeros(len(sides), dtype=bool), [_in_layer(each) for each in patches]
    mesh, own = patches[index].placed.mesh, layers[index]
    centres = _facet_centres(mesh.nodes.cell)
    outside = centres + _STEP * (centres - mesh.nodes.cell.centre)
    beyond = mesh.nodes.interpolation(sides[:, 0], outside[sides[:, 1]]) @ mesh.points
    for other, theirs in zip(patches, layers, strict=True):
        is_coupled = other is not patches[index] and other.spaces.keys() & patches[index].spaces
        if is_coupled and (own.any() or theirs.any()):
            cells = other.placed.locator.find(beyond)[0]
            found |= (cells >= 0) & (own[sides[:, 0]] | theirs[cells])
    return found
