"""Normals at the nodes of a wall, and the profile of developed flow through an inlet."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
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


def developed_profile(body: Body, field: Field, sides: Array, held: Array) -> tuple[Array, Array]:
    """An inlet's nodes, and the velocities at which a unit volume enters.

    The speed solves −Δw = 1 on the inlet, and is zero at the nodes that are ``held``.
    """
    rule, dim = body.rule(sides), body.mesh.dim
    nodes = np.unique(field.nodes.on_sides(body.local(sides)))
    shapes = rule.interpolation(field.nodes)
    gradients = field.nodes.basis.gradients(rule.references.reshape(-1, dim))
    normals, weights = rule.normals.reshape(-1, dim), rule.weights.ravel()
    gradients = gradients @ rule.inverse_jacobians.reshape(-1, dim, dim)
    gradients -= (gradients @ normals[..., None]) * normals[:, None]
    free = nodes[~held[nodes]]
    if len(free) == 0:
        raise InputError("Walls hold every node of a FlowRate's inlet. Refine the mesh there.")
    speed = np.zeros(field.nodes.count)
    speed[free] = 1
    if len(free) < len(nodes):
        layout = field.nodes.cells[rule.cells.ravel()].ravel(), shapes.indptr
        slopes = [
            sparse.csr_array((gradients[..., i].ravel(), *layout), shapes.shape) for i in range(dim)
        ]
        stiffness = sum(each[:, free].T @ sparse.diags(weights) @ each[:, free] for each in slopes)
        speed[free] = spsolve(sparse.csc_array(stiffness), (weights @ shapes)[free])
    directions = -next(nodal_normals(body, field, sides))[1]
    velocity = speed[nodes, None] * directions
    inflow = -(weights[:, None] * normals * (shapes[:, nodes] @ velocity)).sum()
    return nodes, velocity / inflow
