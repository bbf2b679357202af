"""The ports between bodies, whose meshes need not match."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np
import ufl
from scipy import sparse

from ..core.errors import InputError, listing
from ..core.nodal import Nodes
from ..core.ranges import Array
from ..offline.system import Offer, Port, Take, selection
from ..physics.flow import Darcy
from .body import Body
from .boundaries import Boundary
from .constraints import Constraints
from .integrals import assemble, terms_of
from .surfaces import connected_pieces

# How far outside the neighbour, as a share of its cell, a node of an interface may lie.
_SLACK = 1e-3


@dataclass(eq=False)
class Coupled:
    """A body with its conditions and ports. Takes and offers are in its rotated dofs."""

    body: Body
    boundary: Boundary
    constraints: Constraints
    takes: list[Take] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)

    def fix(self, port: int, dofs: Array) -> None:
        """Let a port set some dofs."""
        self.constraints.fixed[dofs] = True
        self.takes.append(Take(port, sparse.csr_array(selection(dofs, self.body.size).T)))

    def offer(self, port: int, matrix: sparse.csr_array) -> None:
        """Offer a matrix times the dofs, as they are before rotation."""
        self.offers.append(Offer(port, sparse.csr_array(matrix @ self.constraints.rotation)))

    def free_dofs(self, name: str, sides: Array) -> Array:
        """Those of a Lagrange field on some sides."""
        own = self.body.fields[name]
        dofs = own.sampler.indices[own.rows(np.unique(own.nodes.on_sides(self.body.local(sides))))]
        return dofs[~self.constraints.fixed[dofs]]

    def conserved(self, name: str, sides: Array, dofs: Array) -> Array | None:
        """What a basis for some dofs must span: the flux of a vector, or else a constant."""
        if self.body.fields[name].components != self.body.mesh.dim:
            return np.ones((len(dofs), 1))
        flux = (self.body.flux(name, sides) @ self.constraints.rotation)[dofs]
        return flux[:, None] if flux.any() else None


def link(taker: Coupled, giver: Coupled, sides: Array, ports: list[Port]) -> None:
    """Add the ports through which ``taker`` gets its data on some sides."""
    if isinstance(taker.body.physics, Darcy):
        _pressure_as_load(taker, giver, sides, ports)
    elif isinstance(giver.body.physics, Darcy):
        keeps_flux = not giver.body.fields["velocity"].is_nodal
        (_projected if keeps_flux else _interpolated)(taker, giver, "velocity", sides, ports)
    else:
        for name in taker.body.physics._traces:
            _interpolated(taker, giver, name, sides, ports)


def _port_name(taker: Coupled, giver: Coupled, name: str) -> str:
    return f"{name} from {giver.body.name} to {taker.body.name}"


def _values(taker: Body, giver: Body, name: str, points: Array, near: Array) -> sparse.csr_array:
    """From the giver's dofs to a field at some points, in the cells that hold ``near``."""
    cells = giver.locator.find(near, _SLACK)[0]
    if (cells < 0).any():
        where = listing(float(f"{each:.6g}") for each in points[cells < 0][0])
        raise InputError(
            f"The point ({where}) of the interface of {taker.name} is in no cell of {giver.name}. "
            "Make the overlap cover the whole interface, or give that part a condition."
        )
    return giver.values(name, cells, giver.mesh.pull_back(cells, points))


def _interpolated(
    taker: Coupled, giver: Coupled, name: str, sides: Array, ports: list[Port]
) -> None:
    """The giver's values at the taker's nodes."""
    body, own = taker.body, taker.body.fields[name]
    dofs = taker.free_dofs(name, sides)
    if len(dofs) == 0:
        return
    nodes = np.unique(own.nodes.on_sides(body.local(sides)))
    points = body.mesh.positions(own.nodes)[nodes]
    to_dofs = (own.sampler[own.rows(nodes)] @ taker.constraints.rotation)[:, dofs].T
    giver.offer(len(ports), to_dofs @ _values(body, giver.body, name, points, points))
    taker.fix(len(ports), dofs)
    ports.append(
        Port(_port_name(taker, giver, name), len(dofs), name, taker.conserved(name, sides, dofs))
    )


def _projected(taker: Coupled, giver: Coupled, name: str, sides: Array, ports: list[Port]) -> None:
    """The L2 projection that keeps the flux through each connected piece of the interface."""
    body, own = taker.body, taker.body.fields[name]
    dofs, rule = taker.free_dofs(name, sides), body.rule(sides)
    points = rule.points.reshape(-1, body.mesh.dim)
    shapes = body.values(name, rule.cells, rule.references)
    traces = shapes @ taker.constraints.rotation[:, dofs]
    weights = sparse.diags(np.repeat(rule.weights.ravel(), body.mesh.dim))
    pieces = connected_pieces(own.nodes.on_sides(body.local(sides)))
    count = pieces.max() + 1
    normals = sparse.diags(rule.normals.ravel()) @ selection(
        np.repeat(pieces, rule.normals[0].size), count
    )
    fluxes = traces.T @ weights @ normals
    open_pieces = np.flatnonzero(abs(fluxes).sum(axis=0))
    if len(open_pieces) < count:
        raise InputError(
            f"Walls hold every node of a piece of the interface of {body.name} and "
            f"{giver.body.name}. Refine the mesh there."
        )
    tests = sparse.csr_array(sparse.hstack([traces, normals]).T @ weights)
    mass = sparse.csr_array(sparse.bmat([[traces.T @ weights @ traces, fluxes], [fluxes.T, None]]))
    giver.offer(len(ports), tests @ _values(body, giver.body, name, points, body.stepped(rule, 1)))
    # What walls give at the rim is part of the trace too.
    rim = tests @ shapes @ taker.constraints.rotation @ sparse.diags(1.0 * taker.constraints.fixed)
    taker.offers.append(Offer(len(ports), sparse.csr_array(-rim)))
    taker.fix(len(ports), dofs)
    ports.append(Port(_port_name(taker, giver, name), len(dofs), name, fluxes.toarray(), mass))


def _pressure_as_load(taker: Coupled, giver: Coupled, sides: Array, ports: list[Port]) -> None:
    """The load −∫ λ v·n, where λ interpolates the giver's pressure."""
    body, scope = taker.body, taker.body.scope
    degree = max(1, giver.body.fields["pressure"].nodes.basis.degree)
    space = dolfinx.fem.functionspace(scope.mesh, ("Lagrange", degree))
    reference = space.ufl_element().basix_element.points
    carrier = Nodes(body.mesh.nodes.cell_type, reference, space.dofmap.list)
    nodes = np.unique(carrier.on_sides(sides))
    velocity = body.split(ufl.TestFunction(body.space))["velocity"]
    form = -ufl.TrialFunction(space) * ufl.dot(velocity, scope.n) * scope.ds
    (term,) = terms_of(form.integrals()[0], sides, body.space)
    load = taker.constraints.rotation.T @ assemble(term.compiled(scope.mesh, sides))[:, nodes]
    points = body.whole_mesh.positions(carrier)[nodes]
    giver.offer(len(ports), _values(body, giver.body, "pressure", points, points))
    taker.takes.append(Take(len(ports), sparse.csr_array(load), as_load=True))
    ports.append(
        Port(_port_name(taker, giver, "pressure"), len(nodes), "pressure", np.ones((len(nodes), 1)))
    )
