"""The profile of developed flow through an inlet.

In a long duct of the inlet's shape the speed w obeys −Δw + S w = constant, where the *screening* S
is zero for Stokes flow and 1/K for Brinkman's. If S has parameters, so has the profile.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.mesh.nodal import FacetRule
from dolfinx_ddpgd.core.parametric.affine import Affine, Remainder
from dolfinx_ddpgd.core.parametric.ranges import Box, union
from dolfinx_ddpgd.discretisation.forms.point_values import side_values_inside
from dolfinx_ddpgd.discretisation.regions.space import BodySpace, Field

from .surfaces import connected_pieces

Values = Mapping[str, float]


class DevelopedFlow:
    """The two parts of the developed flow through an inlet.

    Args:
        space: The fluid's dofs.
        field: Its velocity.
        sides: The inlet.
        held: Marks the nodes that walls hold.
    """

    def __init__(self, space: BodySpace, field: Field, sides: Array, held: Array) -> None:
        rule, nodes = space.rule(sides), field.nodes.on_sides(space.local(sides))
        self._free, self._rim = np.unique(nodes[~held[nodes]]), np.unique(nodes[held[nodes]])
        self._screening, is_screened = _screening(space, sides, rule)
        self._box = Box(self._screening.ranges)
        self._shapes, self._weights = rule.interpolation(field.nodes), rule.weights.ravel()
        pieces, is_braked = connected_pieces(nodes), held[nodes].any(axis=1) | is_screened
        self._is_plug = len(self._free) == 0 or not is_braked.any()
        if not self._is_plug and not np.isin(pieces, pieces[is_braked]).all():
            raise InputError(
                "One piece of a FlowRate's inlet touches no wall with friction and another does, "
                "so their shares are not defined. Give each piece a FlowRate of its own."
            )
        self._stiffness = _surface_laplacian(field, rule, self._free)
        self._factorised = lru_cache(maxsize=1)(self._factorise)

    def poiseuille(self, values: Values) -> Array:
        """At every node, the w with −Δw + Sw = 1 on the inlet, and w = 0 where it is held."""
        speed = np.zeros(self._shapes.shape[1])
        loads = (self._weights @ self._shapes)[self._free]
        speed[self._free] = 1 if self._is_plug else self._at(values)[1].solve(loads)
        return speed

    def couette(self, values: Values, vectors: Array) -> Array:
        """Vectors at all nodes, with the held ones extended over the inlet by −Δu + Su = 0."""
        if self._is_plug:
            return np.zeros_like(vectors)
        (rows, factors), result = self._at(values), vectors.copy()
        result[self._free] = factors.solve(-(rows[:, self._rim] @ vectors[self._rim]))
        return result

    def applied(self, linear: Callable[[Values, Array], Array], data: Affine) -> Affine:
        """The image of some data under a linear map that takes the values of S's parameters."""
        ranges = self._box.ranges
        if not ranges:
            return data.map(partial(linear, {}))

        def of_term(array: Array) -> Callable[[Values], Array]:
            return lambda values: linear(values, array)

        def of_remainder(each: Remainder) -> Callable[[Values], Array]:
            return lambda values: linear(values, each.compute(values))

        rest = [Remainder(w, ranges, of_term(each)) for w, each in data.terms.items() if each.any()]
        rest += [
            Remainder(each.weight, union(ranges, each.ranges), of_remainder(each))
            for each in data.remainders
        ]
        zero = 0 * linear(self._box.named(self._box.centre), next(iter(data.terms.values())))
        return Affine.of(zero, (), rest)

    def _at(self, values: Values) -> tuple[sparse.csc_array, SuperLU]:
        return self._factorised(tuple(values[name] for name in self._box.names))

    def _factorise(self, point: tuple[float, ...]) -> tuple[sparse.csc_array, SuperLU]:
        """The free rows of −Δ + S, and the factors of their free columns."""
        shares = sparse.diags(self._weights * self._screening.at(self._box, np.array(point)))
        drag = self._shapes[:, self._free].T @ shares @ self._shapes
        rows = sparse.csc_array(self._stiffness + drag)
        return rows, splu(rows[:, self._free])


def _screening(space: BodySpace, sides: Array, rule: FacetRule) -> tuple[Affine, Array]:
    """n·S·n at the points of the rule on some sides, and a mask of the sides that have an S."""
    body, normals = space.body, rule.normals
    total, is_screened = Affine.of(np.zeros(rule.weights.size)), np.zeros(len(sides), dtype=bool)
    squares = (normals[..., None] * normals[..., None, :]).reshape(*rule.weights.shape, -1)

    def placed(own: Array, values: Array) -> Array:
        result = np.zeros(rule.weights.shape)
        result[own] = (values if values.shape[2] == 1 else values * squares[own]).sum(axis=2)
        return result.ravel()

    for member in body.members:
        if member.screening is not None and (own := np.isin(sides[:, 0], member.cells)).any():
            values = side_values_inside(member.screening, space, sides[own])
            total += values.map(partial(placed, own))
            is_screened |= own
    return total, is_screened


def _surface_laplacian(field: Field, rule: FacetRule, rows: Array) -> sparse.csc_array:
    """Some rows of the matrix ∫ ∇φᵢ·∇φⱼ over a rule's facets, with the gradients along them."""
    dim, count = rule.normals.shape[2], field.nodes.count
    gradients = field.nodes.basis.gradients(rule.references.reshape(-1, dim))
    normals, weights = rule.normals.reshape(-1, dim), sparse.diags(rule.weights.ravel())
    gradients = gradients @ rule.inverse_jacobians.reshape(-1, dim, dim)
    gradients -= (gradients @ normals[..., None]) * normals[:, None]
    columns = field.nodes.cells[rule.cells.ravel()]
    layout = columns.ravel(), np.arange(0, columns.size + 1, columns.shape[1])
    slopes = [
        sparse.csr_array((gradients[..., i].ravel(), *layout), (len(columns), count))
        for i in range(dim)
    ]
    return sparse.csc_array(sum(each[:, rows].T @ weights @ each for each in slopes))
