"""Refusing cells that are flat, inside out, folded over their neighbours or given twice."""

from typing import Any

import basix
import numpy as np

from dolfinx_ddpgd.core.errors import InputError

from .arrays import place
from .topology import label_sets

_CHUNK = 20_000
_FLAT = 1e-12
_UNTANGLE = (
    'Refine there, or untangle the curved cells: in gmsh, call model.mesh.optimize("HighOrder") '
    "after setting the order, or set Mesh.HighOrderOptimize = 2."
)


def check_cells(points: np.ndarray, cells: np.ndarray, element: Any) -> None:
    """Raise an `InputError` unless the cells tile space without folds.

    Within a cell, det J must keep one sign and not vanish throughout. Two neighbours must lie on
    opposite sides of their common facet.

    Each cell may be numbered clockwise or anticlockwise, as DOLFINx allows.

    Args:
        points: The coordinates of the nodes, with as many columns as the cells have dimensions.
        cells: The nodes of each cell.
        element: The scalar Basix element that maps the reference cell to the cells.
    """
    reference = basix.geometry(element.cell_type)
    corners = cells[:, : len(reference)]

    def refuse(bad: np.ndarray, fault: str, cure: str) -> None:
        if len(bad):
            subject = "1 cell" if len(bad) == 1 else f"{len(bad)} cells"
            where = place(points[corners[bad[0]]].mean(axis=0))
            raise InputError(f"The mesh has {subject} {fault}, first at {where}. {cure}")

    low, high = _jacobian_range(points, cells, element)
    refuse(
        np.flatnonzero((low < -_FLAT) & (high > _FLAT)),
        "inverted in part",
        _UNTANGLE if element.degree > 1 else "Check the order of the nodes, or refine there.",
    )
    # A corner of 180 degrees is poor but usable: no quadrature point lies on it.
    refuse(
        np.flatnonzero(np.maximum(high, -low) <= _FLAT),
        "of zero size (degenerate)",
        "Remove the slivers or mesh again.",
    )
    refuse(
        np.flatnonzero((np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)),
        "with a repeated vertex (degenerate)",
        "Mesh again without collapsed cells.",
    )
    refuse(
        _folded(corners, high > _FLAT, element.cell_type),
        "inverted or overlapping, on the same side of a facet as a neighbour",
        "Remove cells that are given twice, move the nodes back or mesh again."
        + (f" {_UNTANGLE}" if element.degree > 1 else ""),
    )


def _jacobian_range(
    points: np.ndarray, cells: np.ndarray, element: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest det J in each cell, over the product of the lengths of J's columns."""
    dim = points.shape[1]
    affine = cells.shape[1] == dim + 1
    samples = basix.create_lattice(
        element.cell_type, 0 if affine else element.degree, basix.LatticeType.equispaced, True
    )
    gradients = element.tabulate(1, samples)[1:]
    low, high = np.empty((2, len(cells)))
    for start in range(0, len(cells), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        nodes = points[cells[chunk]] - points[cells[chunk, :1]]
        jacobians = np.einsum("dqn,cnx->cqxd", gradients, nodes, optimize=True)
        scale = np.linalg.norm(jacobians, axis=2).max(axis=1).prod(axis=1)
        values = np.linalg.det(jacobians) / np.where(scale > 0, scale, 1)[:, None]
        low[chunk], high[chunk] = values.min(axis=1), values.max(axis=1)
    return low, high


def _folded(corners: np.ndarray, positive: np.ndarray, cell_type: basix.CellType) -> np.ndarray:
    """The cells that run round one of their facets in the same sense as another cell does."""
    loops = _outward_loops(cell_type)
    facets = corners[:, loops].reshape(-1, loops.shape[1])
    if loops.shape[1] == 2:
        sense = facets[:, 0] < facets[:, 1]
    else:
        rows, least = np.arange(len(facets)), facets.argmin(axis=1)
        sense = facets[rows, (least + 1) % loops.shape[1]] < facets[rows, least - 1]
    sides = 2 * label_sets(facets) + (sense == np.repeat(positive, len(loops)))
    return np.unique(np.flatnonzero(np.bincount(sides)[sides] > 1) // len(loops))


def _outward_loops(cell_type: basix.CellType) -> np.ndarray:
    """The vertices of each reference facet, in order round it, all turning the same way."""
    reference = basix.geometry(cell_type)
    loops = np.array(basix.topology(cell_type)[-2])
    if loops.shape[1] == 4:
        loops = loops[:, [0, 1, 3, 2]]
    spokes = reference[loops[:, : reference.shape[1]]] - reference.mean(axis=0)
    return np.where(np.linalg.det(spokes)[:, None] > 0, loops, loops[:, ::-1])
