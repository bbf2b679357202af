"""Moving UFL expressions from the mesh that a user gave to the mesh of its geometry."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_ddpgd.core.errors import InputError

from .gathering import owned_cells, stack
from .geometry import Geometry


def adopt(geometry: Geometry, expression: Any) -> Any:
    """Rewrite a UFL expression from the mesh that the user gave onto ``geometry.mesh``.

    Constants and functions are copied with the values that they have now. Where the mesh was
    distributed and the expression holds a function, all its ranks must call.

    Args:
        geometry: The geometry to move to.
        expression: A number, or a UFL expression on ``geometry.mesh`` or on the DOLFINx mesh
            that the geometry was made from. Its shape is kept.

    Raises:
        InputError: If the expression lives on any other mesh.
    """
    if not isinstance(expression, ufl.core.expr.Expr):
        return expression
    terminals = extract_type(expression, ufl.classes.Terminal)
    foreign = [each for each in terminals if _is_foreign(geometry, each)]
    if not foreign:
        return expression
    # Copying a function is collective, so all ranks need one order.
    foreign.sort(key=lambda each: each.count() if isinstance(each, ufl.Coefficient) else -1)
    moved = {each: _move(geometry, each) for each in foreign}

    def rebuild(node: Any, *operands: Any) -> Any:
        if not operands:
            return moved.get(node, node)
        return _padded(node._ufl_expr_reconstruct_(*operands), node.ufl_shape)

    if geometry._source.geometry.dim != geometry.dim:
        # Then every derivative is the grad of a field, which is easily given its z component.
        expression = apply_derivatives(apply_algebra_lowering(expression))
    return map_expr_dag(rebuild, expression)


def frozen(expression: Any) -> Any:
    """An expression with copies of its constants and functions, which the user cannot change."""
    copies = {each: each.copy() for each in extract_type(expression, dolfinx.fem.Function)}
    for each in extract_type(expression, ufl.Constant):
        if isinstance(each, dolfinx.fem.Constant) and not hasattr(each, "measure"):
            copies[each] = dolfinx.fem.Constant(each.ufl_domain(), each.value.copy())
    return ufl.replace(expression, copies) if copies else expression


def _is_foreign(geometry: Geometry, terminal: Any) -> bool:
    """Whether a UFL terminal lives on the user's mesh, and so has to be moved."""
    if isinstance(terminal, ufl.Coefficient | ufl.Argument):
        terminal = terminal.ufl_function_space()
    elif not isinstance(terminal, ufl.Constant | ufl.classes.GeometricQuantity):
        return False
    domains = set(terminal.ufl_domains()) - {geometry._mesh.ufl_domain()}
    if domains - {geometry._source.ufl_domain()}:
        raise InputError(
            "An expression is written on a mesh that is not that of its region. Write it on "
            "geometry.mesh, or on the mesh that the Geometry was made from."
        )
    return bool(domains)


def _move(geometry: Geometry, terminal: Any) -> Any:
    """The counterpart on ``geometry.mesh`` of a UFL terminal on the user's mesh."""
    mesh = geometry._mesh
    if isinstance(terminal, ufl.SpatialCoordinate) and terminal.ufl_shape != (geometry.dim,):
        return ufl.as_vector([*ufl.SpatialCoordinate(mesh), geometry.height])
    if isinstance(terminal, ufl.classes.GeometricQuantity):
        return _padded(type(terminal)(mesh.ufl_domain()), terminal.ufl_shape)
    if isinstance(terminal, dolfinx.fem.Constant):
        return dolfinx.fem.Constant(mesh, np.array(terminal.value))
    if not isinstance(terminal, dolfinx.fem.Function | ufl.Argument):
        raise InputError(
            f"The {type(terminal).__name__} in an expression has no values. "
            "Use a dolfinx.fem.Constant or a dolfinx.fem.Function."
        )
    space = dolfinx.fem.functionspace(mesh, terminal.ufl_element())
    if space.value_shape != terminal.ufl_shape:
        raise InputError(
            "An H(div) or H(curl) field cannot be moved off a 2D mesh that is stored with z. "
            "Define it on geometry.mesh."
        )
    if isinstance(terminal, ufl.Argument):
        return ufl.Argument(space, terminal.number(), terminal.part())
    return _copy(terminal, space, geometry.input_cells)


def _copy(
    function: dolfinx.fem.Function, space: dolfinx.fem.FunctionSpace, global_cells: np.ndarray
) -> dolfinx.fem.Function:
    # A cell has the same vertex order in both meshes, so its reference coefficients carry over.
    source = function.function_space
    values = function.x.array[cell_dofs(source, np.arange(owned_cells(source.mesh)))]
    _transform(source, source.element.Tt_apply, values)
    values = stack(source.mesh, values)[global_cells]
    _transform(space, space.element.Tt_inv_apply, values)
    copy = dolfinx.fem.Function(space, name=function.name, dtype=values.dtype)
    copy.x.array[cell_dofs(space, np.arange(len(values)))] = values
    return copy


def cell_dofs(space: dolfinx.fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """For each of some cells, the entries of a function's array that belong to it."""
    blocks, size = space.dofmap.list[cells], space.dofmap.bs
    return np.repeat(blocks * size, size, axis=1) + np.tile(np.arange(size), blocks.shape[1])


def _transform(space: dolfinx.fem.FunctionSpace, apply: Any, values: np.ndarray) -> None:
    """Account for how each cell sees its edges and faces, where the dofmap does not."""
    if not space.element.needs_dof_transformations:
        return
    space.mesh.topology.create_entity_permutations()
    if len(values):
        apply(values.reshape(-1), space.mesh.topology.get_cell_permutation_info()[: len(values)], 1)


def _padded(value: Any, shape: tuple[int, ...]) -> Any:
    """``value`` with zeros for the z components that a flattened mesh lacks."""
    if value.ufl_shape == shape:
        return value
    rows = [_padded(value[row, ...], shape[1:]) for row in range(value.ufl_shape[0])]
    return ufl.as_tensor(rows + [0 * rows[0]] * (shape[0] - len(rows)))
