"""Normals at the nodes of a wall, and the profile of developed flow through an inlet."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ..core.errors import InputError
from ..core.ranges import Array
from .body import Body, Field

# Facets whose normals differ by more than 40° meet at an edge, not on a curved wall.
_SMOOTH = np.cos(np.radians(40))


def nodal_normals(body: Body, field: Field, sides: Array) -> Iterator[tuple[Array, Array]]:
    """For each wall that meets at a node in turn: some (side, node) pairs, and the normals there.

    The normal ∫φn is the one that lets no mass through the discrete wall.
    """
    rule, nodes = body.rule(sides), field.nodes.on_sides(body.local(sides)).ravel()
    shapes = field.nodes.basis.values(rule.references.reshape(-1, body.mesh.dim))
    shapes = shapes.reshape(*rule.weights.shape, -1)
    shapes = np.take_along_axis(shapes, field.nodes.on_facets[sides[:, 1], None], axis=2)
    # The vertex functions of a quadratic triangle have no mean, so their squares must do.
    means = np.einsum("fq,fqn->fn", rule.weights, shapes) / rule.weights.sum(axis=1, keepdims=True)
    shapes = np.where(means[:, None] > 0.02, shapes, shapes**2)
    shares = np.einsum("fq,fqn,fqi->fni", rule.weights, shapes, rule.normals).reshape(
        len(nodes), -1
    )
    units = shares / np.linalg.norm(shares, axis=1, keepdims=True)
    left = np.arange(len(nodes))
    while len(left):
        _, first, owner = np.unique(nodes[left], return_index=True, return_inverse=True)
        near = (units[left] * units[left[first]][owner]).sum(axis=1) > _SMOOTH
        sums = np.zeros((len(first), body.mesh.dim))
        np.add.at(sums, owner[near], shares[left[near]])
        yield left[first], sums / np.linalg.norm(sums, axis=1, keepdims=True)
        left = left[~near]


def developed_speed(body: Body, field: Field, sides: Array, held: Array) -> Array:
    """At every node, the solution of −Δw = 1 on an inlet that is zero where it is ``held``."""
    rule, dim = body.rule(sides), body.mesh.dim
    nodes = field.nodes.on_sides(body.local(sides))
    free = np.unique(nodes[~held[nodes]])
    speed = np.zeros(field.nodes.count)
    speed[free] = 1
    if held[nodes].all() or not held[nodes].any():
        return speed
    pieces = connected_pieces(nodes)
    if not np.isin(pieces, pieces[held[nodes].any(axis=1)]).all():
        raise InputError(
            "One piece of a FlowRate's inlet touches no wall with friction and another does, so "
            "their shares are not defined. Give each piece a FlowRate of its own."
        )
    shapes = rule.interpolation(field.nodes)
    gradients = field.nodes.basis.gradients(rule.references.reshape(-1, dim))
    normals, weights = rule.normals.reshape(-1, dim), rule.weights.ravel()
    gradients = gradients @ rule.inverse_jacobians.reshape(-1, dim, dim)
    gradients -= (gradients @ normals[..., None]) * normals[:, None]
    layout = field.nodes.cells[rule.cells.ravel()].ravel(), shapes.indptr
    slopes = [
        sparse.csr_array((gradients[..., i].ravel(), *layout), shapes.shape) for i in range(dim)
    ]
    stiffness = sum(each[:, free].T @ sparse.diags(weights) @ each[:, free] for each in slopes)
    speed[free] = spsolve(sparse.csc_array(stiffness), (weights @ shapes)[free])
    return speed


def connected_pieces(nodes: Array) -> Array:
    """For the nodes of each side, the number of the connected piece that the side is in."""
    touches = sparse.csr_array(
        (np.ones(nodes.size), nodes.ravel(), np.arange(len(nodes) + 1) * nodes.shape[1])
    )
    return connected_components(touches @ touches.T, directed=False)[1]
