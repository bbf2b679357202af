"""Normals at the nodes of a wall, and its connected pieces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import FacetRule
from dolfinx_ddpgd.discretisation.regions.space import BodySpace, Field

# Facets whose normals differ by more than 40° meet at an edge, not on a curved wall.
_SMOOTH = np.cos(np.radians(40))


@dataclass(frozen=True, eq=False)
class WallNodes:
    """The nodes of a Lagrange field on some sides. Each array has a row for each (side, node).

    Attributes:
        nodes: The node's number.
        sides: The side's place among the sides.
        fluxes: ∫φn over the side, where φ is the node's shape function.
        areas: ∫φ over the side.
        normals: The side's normal near the node, with the length of the area that it stands for.
        carries: Whether φ has a mean to speak of. At a quadratic triangle's vertex it has none.
        in_shapes: If the mesh moves, gives the `unit_normals` in each of some shapes.
    """

    nodes: Array
    sides: Array
    fluxes: Array
    areas: Array
    normals: Array
    carries: Array
    in_shapes: Callable[[], Array] | None = None

    @staticmethod
    def on(space: BodySpace, field: Field, sides: Array) -> "WallNodes":
        """The nodes of ``field`` on rows of (cell, local facet)."""
        nodes, body = field.nodes.on_sides(space.local(sides)), space.body
        wall = WallNodes._of(space.rule(sides), field, sides, nodes)

        def in_shapes() -> Array:
            rules = (mesh.facet_rule(sides, body.facet_degree) for mesh in body.trial_shapes())
            return np.array([WallNodes._of(r, field, sides, nodes).unit_normals for r in rules])

        remembered = partial(space.window.remembered, ("normals", sides.tobytes()), in_shapes)
        return replace(wall, in_shapes=remembered) if body.pose else wall

    @staticmethod
    def _of(rule: FacetRule, field: Field, sides: Array, nodes: Array) -> "WallNodes":
        shapes = rule.side_shapes(field.nodes, sides[:, 1])
        areas = np.einsum("fq,fqn->fn", rule.weights, shapes)
        carries = areas > 0.02 * rule.weights.sum(axis=1, keepdims=True)
        fluxes, normals = (
            np.einsum("fq,fqn,fqi->fni", rule.weights, each, rule.normals).reshape(nodes.size, -1)
            for each in (shapes, np.where(carries[:, None], shapes, shapes**2))
        )
        places = np.repeat(np.arange(len(sides)), nodes.shape[1])
        return WallNodes(nodes.ravel(), places, fluxes, areas.ravel(), normals, carries.ravel())

    @property
    def unit_normals(self) -> Array:
        """Each side's normal near each of its nodes, scaled to length one."""
        return self.normals / np.linalg.norm(self.normals, axis=1, keepdims=True)

    def smooth_normals(self) -> Iterator[tuple[Array, sparse.csr_array, Array]]:
        """For each smooth wall that meets at a node in turn: the nodes, rows and unit normals.

        The second item averages the rows that belong to that wall at each node. The normal is
        Σ∫φn over them, which lets no mass through (Engelman, Sani and Gresho, 1982). What is smooth
        in any shape is so in all, or the solution would jump between them.
        """
        units = self.in_shapes() if self.in_shapes else self.unit_normals[None]
        left = np.arange(len(self.nodes))
        while len(left):
            nodes, first, owner = np.unique(self.nodes[left], True, True)
            near = (units[:, left] * units[:, left[first][owner]]).sum(axis=2).max(axis=0) > _SMOOTH
            shares = 1 / np.bincount(owner[near])[owner[near]]
            shape = (len(nodes), len(self.nodes))
            mean = sparse.csr_array((shares, (owner[near], left[near])), shape=shape)
            sums = mean @ self.normals
            yield nodes, mean, sums / np.linalg.norm(sums, axis=1, keepdims=True)
            left = left[~near]

    def totals(self, rows: Array, count: int) -> Array:
        """The sum of some rows at each of the field's ``count`` nodes."""
        sums = np.zeros((count, *rows.shape[1:]))
        np.add.at(sums, self.nodes, rows)
        return sums


def connected_pieces(nodes: Array) -> Array:
    """Label sides by connected piece, given the nodes of each. Sides that share a node connect."""
    touches = sparse.csr_array(
        (np.ones(nodes.size), nodes.ravel(), np.arange(len(nodes) + 1) * nodes.shape[1])
    )
    return connected_components(touches @ touches.T, directed=False)[1]
