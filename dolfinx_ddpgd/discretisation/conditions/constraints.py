"""Essential conditions as fixed dofs. Nodes on oblique walls get axes of their own for that."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import splu

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.weights import ONE
from dolfinx_ddpgd.discretisation.forms.integrals import assembled, terms_of
from dolfinx_ddpgd.discretisation.forms.point_values import side_values
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace, Field
from dolfinx_ddpgd.geometry import frozen

from .boundaries import Boundary
from .frames import Frames
from .rigid_motions import check_held, loose_pieces
from .velocity_conditions import Wanted, velocity_conditions


@dataclass(eq=False)
class Constraints:
    """A body's essential conditions: the dofs are ``basis @ w``, and ``w = values`` where fixed.

    Attributes:
        axes: The orthogonal matrix that turns each node's directions.
        basis: ``axes``, with small corrections that keep curved walls from leaking.
        fixed: Marks the w that are given.
        normals: Marks the w that a porous surface with slip is to set.
        values: The given w, as an affine sum.
    """

    axes: sparse.csr_array
    basis: sparse.csr_array
    fixed: Array
    normals: Array
    values: Affine


def essentials_of(body: Body, boundary: Boundary) -> Wanted:
    """The essential conditions of all of a body's walls, each with its sides."""
    return [
        (replace(essential, value=frozen(essential.value)), wall.sides)
        for wall in boundary.walls
        for condition in wall.conditions
        for essential in body.essentials(wall.member.physics, condition, wall.what)
    ]


def constraints_of(space: BodySpace, boundary: Boundary, essentials: Wanted) -> Constraints:
    """The constraints that a body's essential conditions put on the dofs of a space."""
    wanted = [(each, held) for each, sides in essentials if len(held := space.within(sides))]
    identity = sparse.csr_array(sparse.identity(space.size, format="csr"))
    nothing = np.zeros(space.size, dtype=bool)
    result = Constraints(identity, identity, nothing, nothing.copy(), Affine.of(0.0 * nothing))
    for name, field in space.fields.items():
        own = [pair for pair in wanted if pair[0].field == name]
        if field.is_nodal and name == "velocity" and space.body.traits.flow:
            conditions = velocity_conditions(space, boundary, own)
            check_held(space, loose_pieces(space.body, boundary, essentials), conditions)
            _add_frames(field, conditions.frames, result)
            normals = field.sampler.indices[conditions.by_port.ravel()]
            result.normals[normals], result.fixed[normals] = True, False
            if conditions.correction.nnz:
                correction = field.sampler.T @ conditions.correction @ field.sampler
                result.basis = sparse.csr_array(result.basis + correction @ result.basis)
                result.basis.eliminate_zeros()
        elif field.is_nodal and own:
            _add_frames(field, _dirichlet_frames(space, field, own), result)
        elif own:
            _project_normals(space, name, own, result)
    return result


def _dirichlet_frames(space: BodySpace, field: Field, wanted: Wanted) -> Frames:
    """Impose Dirichlet values on a Lagrange field. Where two meet at a node, the first wins."""
    frames = Frames.free(field.nodes.count, field.components)
    for essential, sides in wanted:
        if field.nodes.on_facets.size == 0:
            raise InputError(f"The field {essential.field!r} has no nodes on the boundary to fix.")
        references = field.nodes.reference[field.nodes.on_facets]
        values = side_values(essential.value, space.window, sides, references)
        nodes, first = np.unique(field.nodes.on_sides(space.local(sides)), return_index=True)
        values = values.map(partial(_at_nodes, first))
        if essential.component is None:
            frames.give_vector(nodes, values)
        else:
            axis = np.eye(field.components)[[essential.component] * len(nodes)]
            frames.give_component(nodes, axis, values.map(np.ravel))
    return frames


def _at_nodes(rows: Array, values: Array) -> Array:
    """Some rows of an array of shape (sides, nodes, components), with one row for each node."""
    return values.reshape(-1, values.shape[2])[rows]


def _add_frames(field: Field, frames: Frames, result: Constraints) -> None:
    """Add the rotations and the given values of one field's nodes to ``result``."""
    (nodes, axes), given, size = frames.rotations(), frames.given(), len(result.fixed)
    dofs = field.sampler.indices.reshape(given.shape)
    if len(nodes):
        rows, columns = np.broadcast_arrays(dofs[nodes, :, None], dofs[nodes, None])
        turns = sparse.csr_array((axes.ravel(), (rows.ravel(), columns.ravel())), (size, size))
        result.axes = result.axes.copy()
        result.axes.data[result.axes.indptr[dofs[nodes]]] = 0  # these rows had only their 1
        result.axes += turns
        result.axes.eliminate_zeros()
    result.basis = result.axes
    result.fixed[dofs[given]] = True

    def in_own_axes(vectors: Array) -> Array:
        turned, values = vectors.copy(), np.zeros(size)
        turned[nodes] = np.einsum("ni,nij->nj", vectors[nodes], axes)
        values[dofs[given]] = turned[given]
        return values

    result.values += frames.values.map(in_own_axes)


def _project_normals(space: BodySpace, name: str, wanted: Wanted, result: Constraints) -> None:
    """Fix the boundary dofs of an H(div) field so that ∫ (u·n − g) v·n J = 0 for all v.

    This projects the given normal speed g. With the facet's Jacobian J, the tests are polynomials
    even on a curved facet, and include the constant. So the flux through each facet is kept.
    """
    body, field, scope = space.body, space.fields[name], space.body.scope
    if any(essential.kind == "value" for essential, _ in wanted):
        raise InputError(
            f"Dirichlet needs a Lagrange field, and {name!r} is none. Impose it weakly."
        )
    every = np.vstack([sides for _, sides in wanted])
    on_facet, rows = np.array(field.element.entity_dofs[scope.dim - 1]), np.c_[: len(every)]
    by_side = space.dofs_in(every[:, 0])[:, field.columns][rows, on_facet[every[:, 1]]]
    result.fixed[by_side] = True
    dofs = np.unique(by_side[~body.on_axis(every)])  # the axis has no area to project on
    trial = ufl.dot(body.trial[name], scope.n)
    test = ufl.dot(body.test[name], scope.n)
    test *= abs(ufl.classes.FacetJacobianDeterminant(scope.mesh))
    terms = []
    for essential, sides in wanted:
        value = essential.value
        if essential.kind == "flow rate":
            value = -value / body.area(sides)
        value = ufl.dot(value, scope.n) if value.ufl_shape else value
        for integral in (value * test * scope.ds).integrals():
            terms += terms_of(scope.weighted(integral), sides)
    if not terms:
        return
    (product,) = (trial * test * scope.ds).integrals()
    mass = space.compiled(terms_of(scope.weighted(product), every))
    mass_matrix = assembled(mass, space.size, 2, lambda each: each[dofs][:, dofs]).terms[ONE]
    factors = splu(mass_matrix.tocsc(), "NATURAL")

    def projected(load: Array) -> Array:
        vector = np.zeros(space.size)
        vector[dofs] = factors.solve(load[dofs])
        return vector

    result.values += assembled(space.compiled(terms), space.size, 1, projected)
