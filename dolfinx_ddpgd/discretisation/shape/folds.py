"""Refuse a motion that folds a cell or tears a wall anywhere in its box, and warn of poor cells."""

from collections.abc import Callable

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.geometry.arrays import place

from .search import least, working_ranges
from .strains import Strains, qualities

# A cell of this quality has been squeezed about twenty to one.
_POOR = 0.1
# By how much of a cell's size two moves may differ at a node that they share.
_TEAR = 1e-4


def check_agreement(gaps: Affine, points: Array, sizes: Array, fault: str, cure: str) -> None:
    """Raise an `InputError` unless two rules for some nodes agree for all parameter values.

    Args:
        gaps: The difference between the two displacements: (nodes, dim).
        points: Where the nodes are in the mesh as read.
        sizes: The size of the cells at each node.
        fault: What is wrong if they differ, in words that "by" follows.
        cure: What to do about it.
    """
    box = Box(gaps.ranges)

    def shares(point: Array) -> Array:
        return np.linalg.norm(gaps.at(box, point), axis=1) / sizes

    def margin(point: Array) -> float:
        return _TEAR - shares(point).max(initial=0)

    point, value = least(margin, box, list(gaps.terms))
    if value <= 0:
        node = shares(point).argmax()
        ranges = working_ranges(margin, box, list(gaps.terms))
        raise InputError(
            f"{fault} by {shares(point)[node] * sizes[node]:.3g} at {place(points[node])}"
            f"{_for(box, point)}. {cure}{f' Or keep {ranges}.' if ranges else ''}"
        )


def check_cells(strains: Strains, displacements: Affine) -> str | None:
    """Raise an `InputError` if a cell folds for any parameter values. Gives a warning, if any."""
    box, gradients = Box(displacements.ranges), displacements.map(strains.gradients)

    def margin(above: float) -> Callable[[Array], float]:
        return lambda point: qualities(gradients.at(box, point)).min() - above

    weights = list(displacements.terms)
    point, quality = least(margin(0), box, weights)
    if quality >= _POOR:
        return None
    mesh, cell = strains.mesh, qualities(gradients.at(box, point)).argmin()
    where = place(mesh.points[mesh.nodes.cells[cell]].mean(axis=0))
    where = f"the cell at {where} of the mesh as read{_for(box, point)}"
    ranges = working_ranges(margin(_POOR), box, weights)
    if ranges is None and quality <= 0:
        ranges = working_ranges(margin(0), box, weights)
    keep = f"Keep {ranges}; or" if ranges else "Check the moves, and"
    cure = f"{keep} mesh a shape in the middle of the ranges."
    if quality <= 0:
        raise InputError(f"The morph folds {where}. {cure}")
    return (
        f"The morph squeezes {where} by about {2 / quality:.0f} to 1, so the finite element "
        f"solution may be poor there. {cure}"
    )


def _for(box: Box, point: Array) -> str:
    return f", for {box.describe(point)}" if box.ranges else ""
