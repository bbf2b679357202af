"""Essential conditions as fixed dofs. Nodes on oblique walls get axes of their own for that."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.affine import Affine
from ..core.errors import InputError
from ..core.ranges import Array
from ..physics.equations import Essential
from ..physics.flow import Stokes
from ..physics.splitting import is_uniform
from .body import Body, Field
from .boundaries import Boundary
from .integrals import assemble, assembled, terms_of
from .point_values import point_values
from .surfaces import developed_profile, nodal_normals

# A direction this near to those that a node already has (the sine of 17°) adds nothing.
_INDEPENDENT = 0.3


@dataclass(eq=False)
class Constraints:
    """The dofs are ``rotation @ w``, and ``w = values`` where ``fixed``."""

    rotation: sparse.csr_array
    fixed: Array
    values: Affine


def constraints_of(body: Body, boundary: Boundary) -> Constraints:
    """Those of all of a body's walls."""
    wanted = [
        (essential, wall.sides)
        for wall in boundary.walls
        for condition in wall.conditions
        for essential in wall.member.physics._essential(condition, body.scope, wall.what)
    ]
    wanted.sort(key=lambda pair: pair[0].rank)
    identity = sparse.csr_array(sparse.identity(body.size))
    result = Constraints(identity, np.zeros(body.size, dtype=bool), Affine.of(np.zeros(body.size)))
    for name, field in body.fields.items():
        own = [pair for pair in wanted if pair[0].field == name]
        if field.is_nodal and own:
            frames = _Frames(body, field)
            for essential, sides in own:
                frames.impose(essential, sides)
            frames.add_to(result)
        elif own:
            _project_normals(body, name, own, result)
    return result


def _normal_value(body: Body, essential: Essential, sides: Array) -> Any:
    """The outward velocity, or the vector that it is the normal part of."""
    if essential.kind != "flow rate":
        return essential.value
    return -essential.value / float(body.rule(sides).weights.sum())


class _Frames:
    """For each node of a Lagrange field, the directions in which its value is given."""

    def __init__(self, body: Body, field: Field) -> None:
        self._body, self._field = body, field
        shape = (field.nodes.count, field.components)
        self._counts = np.zeros(shape[0], dtype=int)
        self._directions = np.zeros((*shape, field.components))
        self._orthonormal = np.zeros_like(self._directions)
        self._values = Affine.of(np.zeros(shape))

    def impose(self, essential: Essential, sides: Array) -> None:
        body, field = self._body, self._field
        if essential.kind == "flow rate" and not is_uniform(essential.value):
            raise InputError("A FlowRate is one number: it may hold parameters, but not x.")
        if field.nodes.on_facets.size == 0:
            raise InputError(f"The field {essential.field!r} has no nodes on the boundary to fix.")
        developed = essential.kind == "flow rate" and isinstance(body.physics, Stokes)
        expression = essential.value if developed else _normal_value(body, essential, sides)
        rows = np.arange(len(sides))[:, None], field.nodes.on_facets[sides[:, 1]]
        values = point_values(expression, body.geometry.mesh, sides[:, 0], field.nodes.reference)
        values = values.map(lambda each: each[rows].reshape(-1, each.shape[2]))
        nodes = field.nodes.on_sides(body.local(sides)).ravel()
        if essential.kind == "value":
            unique, first = np.unique(nodes, return_index=True)
            self._add_vectors(unique, values.map(lambda each: each[first]), essential.component)
        elif developed:
            unique, profile = developed_profile(
                body, field, sides, self._counts == field.components
            )
            self._add_vectors(unique, values.map(lambda each: each[0, 0] * profile), None)
        else:
            for picks, normals in nodal_normals(body, field, sides):
                chosen = values.map(itemgetter(picks))
                self._add_normals(essential.kind, nodes[picks], normals, chosen)

    def _add_vectors(self, nodes: Array, values: Affine, component: int | None) -> None:
        axes = np.eye(self._field.components)
        for column, axis in enumerate(axes if component is None else axes[[component]]):
            self._add(nodes, np.tile(axis, (len(nodes), 1)), values.map(itemgetter((..., column))))

    def _add_normals(self, kind: str, nodes: Array, normals: Array, values: Affine) -> None:
        scalars = values.map(lambda v: (v * normals).sum(axis=1) if v.shape[1] > 1 else v[:, 0])
        tangents = np.linalg.svd(normals[:, None])[2].swapaxes(0, 1)[1:]
        for directions in tangents if kind == "tangential" else [normals]:
            self._add(nodes, directions, scalars)

    def _add(self, nodes: Array, directions: Array, values: Affine) -> None:
        known = self._orthonormal[nodes]
        rest = directions - np.einsum("nji,njk,nk->ni", known, known, directions)
        lengths = np.linalg.norm(rest, axis=1)
        new = lengths > _INDEPENDENT
        slots = nodes[new], self._counts[nodes[new]]
        self._directions[slots], self._orthonormal[slots] = (
            directions[new],
            rest[new] / lengths[new, None],
        )
        self._counts[nodes[new]] += 1

        def placed(given: Array) -> Array:
            result = np.zeros(self._directions.shape[:2])
            result[slots] = given[new]
            return result

        self._values += values.map(placed)

    def add_to(self, result: Constraints) -> None:
        size = self._field.components
        nodes = np.flatnonzero(self._counts)
        dofs = self._field.sampler.indices.reshape(-1, size)[nodes]
        given = np.arange(size) < self._counts[nodes, None]
        axes = np.linalg.qr(self._directions[nodes].swapaxes(1, 2))[0]
        axes[given.all(axis=1)] = np.eye(size)
        solvers = np.linalg.pinv(self._directions[nodes] @ axes, rcond=1e-8) * given[..., None]

        def in_dofs(values: Array) -> Array:
            vector = np.zeros(len(result.fixed))
            vector[dofs] = (solvers @ values[nodes, :, None])[..., 0]
            return vector

        places = np.repeat(dofs, size, axis=1).ravel(), np.tile(dofs, size).ravel()
        turns = sparse.csr_array(
            ((axes - np.eye(size)).ravel(), places), shape=result.rotation.shape
        )
        result.rotation = result.rotation + turns
        result.fixed[dofs[given]] = True
        result.values += self._values.map(in_dofs)


def _project_normals(
    body: Body, name: str, wanted: list[tuple[Essential, Array]], result: Constraints
) -> None:
    """An H(div) field takes the L2 projection of its normal component, which keeps the flux."""
    field, scope, space = body.fields[name], body.scope, body.space
    if any(essential.kind == "value" for essential, _ in wanted):
        raise InputError(
            f"Dirichlet needs a Lagrange field, and {name!r} is none. Impose it weakly."
        )
    every = np.vstack([sides for _, sides in wanted])
    on_facet = np.array(field.element.entity_dofs[scope.dim - 1])
    dofs = np.unique(body.cell_dofs[:, field.columns][every[:, :1], on_facet[every[:, 1]]])
    result.fixed[dofs] = True
    trial, test = (ufl.dot(body.split(ufl.Argument(space, i))[name], scope.n) for i in (1, 0))
    terms = []
    for essential, sides in wanted:
        value = _normal_value(body, essential, sides)
        value = ufl.dot(value, scope.n) if value.ufl_shape else value
        for integral in (value * test * scope.ds).integrals():
            terms += terms_of(integral, sides, space)
    if not terms:
        return
    (mass,) = terms_of((trial * test * scope.ds).integrals()[0], every, space)
    factors = splu(assemble(mass.compiled(space.mesh, every))[dofs][:, dofs].tocsc())

    def projected(load: Array) -> Array:
        vector = np.zeros(body.size)
        vector[dofs] = factors.solve(load[dofs])
        return vector

    result.values += assembled(terms, space, body.marked(body.cells), 1, projected)
