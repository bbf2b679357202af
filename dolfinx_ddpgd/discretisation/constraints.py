"""Essential conditions as fixed dofs. Nodes on oblique walls get axes of their own for that."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.affine import Affine
from ..core.errors import InputError
from ..core.ranges import Array
from ..physics.equations import Essential
from ..physics.flow import Darcy, Stokes
from .body import Body, Field
from .boundaries import Boundary
from .integrals import assemble, assembled, terms_of
from .point_values import point_values
from .surfaces import developed_speed, nodal_normals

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
            frames = _Frames(body, field, boundary)
            for essential, sides in own:
                frames.impose(essential, sides)
            frames.add_to(result)
        elif own:
            _project_normals(body, name, own, result)
    return result


class _Frames:
    """For each node of a Lagrange field, the directions in which its value is given."""

    def __init__(self, body: Body, field: Field, boundary: Boundary) -> None:
        self._body, self._field, self._boundary = body, field, boundary
        shape = (field.nodes.count, field.components)
        self._counts = np.zeros(shape[0], dtype=int)
        self._directions = np.zeros((*shape, field.components))
        self._orthonormal = np.zeros_like(self._directions)
        self._values = Affine.of(np.zeros(shape))

    def impose(self, essential: Essential, sides: Array) -> None:
        body, field = self._body, self._field
        if field.nodes.on_facets.size == 0:
            raise InputError(f"The field {essential.field!r} has no nodes on the boundary to fix.")
        rows = np.arange(len(sides))[:, None], field.nodes.on_facets[sides[:, 1]]
        values = point_values(
            essential.value, body.geometry.mesh, sides[:, 0], field.nodes.reference
        )
        values = values.map(lambda each: each[rows].reshape(-1, each.shape[2]))
        nodes = field.nodes.on_sides(body.local(sides)).ravel()
        if essential.kind == "value":
            unique, first = np.unique(nodes, return_index=True)
            self._add_vectors(unique, values.map(lambda each: each[first]), essential.component)
        elif essential.kind == "flow rate":
            self._add_flow_rate(values.map(lambda each: each[0]), sides)
        else:
            for picks, normals in nodal_normals(body, field, sides):
                chosen = values.map(itemgetter(picks))
                self._add_normals(essential.kind, nodes[picks], normals, chosen)

    def _add_flow_rate(self, rate: Affine, sides: Array) -> None:
        """Keep what is given at the inlet's rim, and let a profile carry the rest of the rate."""
        body, field = self._body, self._field
        viscous = isinstance(body.physics, Stokes)
        nodes = np.unique(field.nodes.on_sides(body.local(sides)))
        normals = next(nodal_normals(body, field, sides))[1]
        known = self._orthonormal[nodes]
        profile = np.einsum("nji,njk,nk->ni", known, known, normals) - normals
        profile[np.linalg.norm(profile, axis=1) < _INDEPENDENT] = 0
        if viscous:
            profile *= developed_speed(body, field, sides, self._with_friction())[nodes, None]
        inflow = -body.flux("velocity", sides)[field.sampler.indices[field.rows(nodes)]]
        if not profile.any():
            raise InputError("Walls hold every node of a FlowRate's inlet. Refine the mesh there.")
        profile /= inflow @ profile.ravel()
        solvers = np.linalg.pinv(self._directions[nodes], rcond=1e-8)
        given = self._values.map(lambda each: (solvers @ each[nodes, :, None])[..., 0])
        values = rate.map(lambda each: each * profile)
        values += given.map(lambda each: each - (inflow @ each.ravel()) * profile)
        if viscous:
            self._add_vectors(nodes, values, None)
        else:
            self._add_normals("normal", nodes, normals, values)

    def _with_friction(self) -> Array:
        """Marks the nodes whose whole velocity a wall or a porous medium sets."""
        held = self._counts == self._field.components
        for other, sides in self._boundary.interfaces.items():
            if isinstance(other.physics, Darcy):
                held[self._field.nodes.on_sides(self._body.local(sides))] = True
        return held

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
        value = essential.value
        if essential.kind == "flow rate":
            value = -value / float(body.rule(sides).weights.sum())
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
