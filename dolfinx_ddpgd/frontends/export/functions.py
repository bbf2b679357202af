"""A solution's field as a DOLFINx function."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.geometry.compat import geometry_dofmap, interpolation_points, serial_mesh
from dolfinx_ddpgd.model.solution import Solution, check_solution

from .welding import has_seams, weld

# How far a point steps towards its cell's centre to say which side it is on, as a share of the way.
_STEP = 1e-4
_SAME = 1e-6  # places that differ by less than this share of a cell are the same


def to_function(solution: Solution, field: str, space: Any = None) -> Any:
    """One field as a ``dolfinx.fem.Function``.

    If the shape depends on parameters, the function is that of this solution's shape: the new mesh
    is the moved one, and the points of ``space`` are places in the moved domain.

    Args:
        solution: From a model or a problem with a mesh.
        field: Its name, such as ``"velocity"``.
        space: A space to interpolate into, on any mesh inside the field's domain. If that is
            distributed, all its ranks must call. In a discontinuous space, each cell gets the
            values on its own side of a baffle or an interface. By default the function is exact, on
            a new serial mesh of the field's cells; it is in a discontinuous space if several
            physics or components have the field.

    Raises:
        InputError: If a point of ``space`` is outside that domain, or its shape is not the field's,
            or it is on the mesh as read while this solution's mesh has moved.
    """
    check_solution(solution)
    own = solution._where(field)
    if space is None:
        function = _exact(own, field)
    elif isinstance(space, dolfinx.fem.FunctionSpace):
        _refuse_mesh_as_read(solution, space.mesh)
        function = _interpolated(own, field, space)
    else:
        raise InputError(f"space must be a DOLFINx function space, not {space!r:.60}.")
    function.name = field
    return function


def _interpolated(solution: Solution, field: str, space: Any) -> Any:
    size, cell_nodes = int(np.prod(space.value_shape)), geometry_dofmap(space.mesh)

    def values(x: Array) -> Array:
        found = np.atleast_2d(solution.probe(x.T)[field].T)
        if len(found) != size:
            raise InputError(f"{field!r} has {len(found)} components, but the space has {size}.")
        if space.ufl_element().discontinuous and len(cell_nodes):
            # The points come cell by cell.
            centres = space.mesh.geometry.x[cell_nodes].mean(axis=1)
            centres = np.repeat(centres, x.shape[1] // len(centres), axis=0)
            _take_from_own_side(solution, field, x.T, centres, found.T)
        return found

    function = dolfinx.fem.Function(space)
    with Ranks(space.mesh.comm).guard():
        function.interpolate(values, np.arange(len(cell_nodes), dtype=np.int32))
    function.x.scatter_forward()
    return function


def _refuse_mesh_as_read(solution: Solution, mesh: Any) -> None:
    """Refuse a mesh of cells as they were read, if the solution has moved any. All ranks must call.

    Values on it would pass for the solution, yet its boundaries are not the solution's.
    """
    if all(a is b for a, b in zip(solution._unmoved, solution._patches, strict=True)):
        return
    as_read = [patch.placed.mesh for patch in solution._unmoved]
    centres, sizes, shifts = [], [], []
    for before, after in zip(as_read, solution._placed, strict=True):
        nodes = before.points[before.nodes.cells]
        centres.append(nodes.mean(axis=1))
        sizes.append(np.ptp(nodes, axis=1).max(axis=1))
        shifts.append(abs(after.mesh.points[before.nodes.cells] - nodes).max(axis=(1, 2)))
    theirs = mesh.geometry.x[geometry_dofmap(mesh), : as_read[0].dim]
    distances, cells = KDTree(np.vstack(centres)).query(theirs.mean(axis=1))
    size, shift = np.concatenate(sizes)[cells], np.concatenate(shifts)[cells]
    mismatch = distances + abs(np.ptp(theirs, axis=1).max(axis=1) - size)
    verdict = (mismatch < _SAME * size).all(), (shift > _SAME * size).any()
    are_as_read, have_moved = zip(*Ranks(mesh.comm).exchange(verdict), strict=True)
    if all(are_as_read) and any(have_moved):
        raise InputError(
            "The space is on the mesh as it was read, but the parameters have moved this "
            "solution's mesh. Leave out the space to get a function on the moved mesh, or make "
            "your space on that function's mesh. For values at fixed points, use Solution.probe."
        )


def _take_from_own_side(
    solution: Solution, field: str, points: Array, centres: Array, values: Array
) -> None:
    """Set each row of ``values`` to the field's limit at a point, coming from that row's centre."""
    nodal, lost = solution.fields[field].reshape(-1, values.shape[1]), np.arange(len(points))
    for placed in solution._placed:
        nodes, dim = placed.nodes[field], placed.mesh.dim
        own, nodal = nodal[: nodes.count], nodal[nodes.count :]
        ends = points[lost, :dim]
        cells = placed.locator.find(ends + _STEP * (centres[lost, :dim] - ends))[0]
        hit = cells >= 0
        references = placed.mesh.pull_back(cells[hit], ends[hit])
        values[lost[hit]] = nodes.interpolation(cells[hit], references) @ own
        lost = lost[~hit]


def _exact(solution: Solution, field: str) -> Any:
    patches = solution._placed
    mesh, node_count = _joined_mesh(solution)
    in_one_piece = len(patches) == 1 and node_count == len(patches[0].mesh.points)
    family = "Lagrange" if in_one_piece and not has_seams(solution._patches[0], field) else "DG"
    degree = max(each.nodes[field].basis.degree for each in patches)
    space = dolfinx.fem.functionspace(mesh, (family, degree, solution.fields[field].shape[1:]))

    references = interpolation_points(space)
    values = np.concatenate([solution._sample(i, field, references) for i in range(len(patches))])
    function = dolfinx.fem.Function(space)
    rows = function.x.array.reshape(-1, values.shape[2])
    rows[space.dofmap.list] = values[mesh.topology.original_cell_index]
    return function


def _joined_mesh(solution: Solution) -> tuple[Any, int]:
    """All patches as one mesh, and its number of nodes."""
    meshes = [each.mesh for each in solution._placed]
    shape, *others = sorted({each.nodes.cell_type for each in meshes})
    if others:
        raise InputError(f"One mesh cannot hold both {shape} and {others[0]} cells. Give a space.")
    degree, dim = max(each.nodes.basis.degree for each in meshes), meshes[0].dim
    even = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, even, shape=(dim,))
    references = element.basix_element.points
    points = np.concatenate([each.nodes.sample(each.points, references) for each in meshes])
    kept, cells = weld(points)
    return serial_mesh(points.reshape(-1, dim)[kept], cells, element), len(kept)
