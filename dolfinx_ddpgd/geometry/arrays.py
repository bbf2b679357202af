"""A whole mesh and its groups as plain arrays: what every source of meshes is turned into."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddpgd.core.errors import InputError, unknown_name

CELL_TYPES = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

_FLAT = 1e-9
_MOST_DEGREE = 10


class Group(NamedTuple):
    """Cells or facets that a mesh marks with a number, a name or both."""

    number: int | None
    name: str
    members: np.ndarray


@dataclass
class MeshArrays:
    """A mesh that can be sent between ranks.

    Attributes:
        points: The coordinates of the nodes, one row each.
        cells: The nodes of each cell, in the order of DOLFINx.
        cell_type: One of `CELL_TYPES`.
        regions: Groups whose members are rows of ``cells``.
        boundaries: Groups whose members are facets, each a row of its vertices in ``points``.
        origins: For each cell, the place in the input of the cell that it is, or is a piece of;
            None if that is its own row.
        split: The shapes that were split into the cells and their counts, in words; or "".
    """

    points: np.ndarray
    cells: np.ndarray
    cell_type: str
    regions: list[Group] = field(default_factory=list)
    boundaries: list[Group] = field(default_factory=list)
    origins: np.ndarray | None = None
    split: str = ""


def checked_arrays(points: ArrayLike, cells: ArrayLike, cell_type: str) -> MeshArrays:
    """A mesh from arrays whose shapes, types and ranges have been checked."""
    if cell_type not in CELL_TYPES:
        raise unknown_name("cell type", cell_type, CELL_TYPES)
    return MeshArrays(*checked_nodes(points, cells, cell_type, CELL_TYPES[cell_type]), cell_type)


def checked_nodes(
    points: ArrayLike, cells: ArrayLike, shape: str, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells of dimension ``dim`` as arrays, if the cells' nodes are finite points."""
    try:
        points, cells = np.asarray(points, dtype=np.float64), np.asarray(cells)
    except (TypeError, ValueError) as error:
        raise InputError(
            "Give points and cells as tables of numbers, with all cells of one type."
        ) from error
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise InputError(
            f"The points have shape {points.shape}. Give one row for each point, with "
            f"{dim} coordinates for {shape} cells."
        )
    if cells.ndim != 2 or not cells.size or cells.dtype.kind not in "iu":
        raise InputError(
            f"The cells have shape {cells.shape} and type {cells.dtype}. "
            "Give one row of integer point indices for each cell."
        )
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"The cells use points {cells.min()} to {cells.max()}, but there are {len(points)}. "
            "Count the points from 0."
        )
    if not np.isfinite(points).all(axis=1)[cells].all():
        raise InputError("Some points of the mesh are NaN or infinite. Make the mesh again.")
    return points, cells.astype(np.int64)


def lagrange_element(cell_type: str, nodes: int) -> Any:
    """The scalar, equispaced Lagrange element that has ``nodes`` nodes on this type of cell."""
    variant = basix.LagrangeVariant.equispaced
    for degree in range(1, _MOST_DEGREE + 1):
        element = basix.ufl.element("Lagrange", cell_type, degree, lagrange_variant=variant)
        if element.dim == nodes:
            return element
        if element.dim > nodes:
            break
    raise InputError(
        f"A {cell_type} with {nodes} nodes is not a complete Lagrange cell. Use cells with all "
        "their nodes; in gmsh, set Mesh.SecondOrderIncomplete = 0."
    )


def flatten(points: np.ndarray, dim: int) -> tuple[np.ndarray, float]:
    """The first ``dim`` coordinates of the points, and the constant z that a 2D mesh loses."""
    if points.shape[1] == dim:
        return points, 0.0
    z = points[:, 2]
    rounding = 16 * np.finfo(np.float64).eps * np.abs(z).max()
    if np.ptp(z) > _FLAT * np.ptp(points, axis=0).max() + rounding:
        raise InputError(
            f"The mesh is a surface in 3D: its z runs from {z.min():.6g} to {z.max():.6g}. Put a "
            "2D mesh in a plane of constant z; for a 3D one, mesh the volume and put it in a "
            "physical group."
        )
    return points[:, :dim], float(np.median(z))


def place(point: np.ndarray) -> str:
    """A point as text for a message."""
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in point) + ")"
