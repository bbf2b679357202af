"""Pass a neighbour's pressure, or its normal stress, to a porous body as a load."""

from functools import partial

import basix.ufl
import dolfinx
import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array, by_first_use
from dolfinx_ddpgd.core.mesh.nodal import FacetRule, Nodes
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.separation import separated
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.offline.system import Port, Take

from .coupled import Coupled, port_name
from .lookup import inside_sides, located, on_facets


def load_with_stress(
    taker: Coupled, giver: Coupled, sides: Array, ports: list[Port], levels: Levels
) -> None:
    """Add a port λ that loads a porous body by −∫ λ v·n on some sides.

    λ interpolates the giver's pressure. Where the giver is a fluid that slips, λ is the L2
    projection of its normal stress p − 2ν n·∇u·n.
    """
    body, space, other = taker.body, taker.space, giver.space
    rule = space.rule(sides)
    shapes, pressures = _pressure_trace(space, other, sides, rule)
    load = -(space.point_fluxes("velocity", rule) @ taker.constraints.basis).T @ shapes
    port, size, mass = len(ports), shapes.shape[1], None
    taker.takes.append(Take(port, sparse.csr_array(load), as_load=True))

    points = rule.points.reshape(-1, space.mesh.dim)
    cells, references = located(body, other, sides, points, body.stepped(rule, 1))
    own_cells = space.cells[rule.cells.ravel()]
    step = levels.at(giver.body, other.cells[cells], points) - levels.at(body, own_cells, points)
    taker.push(rule, step, levels)

    slipping = [member.cells for member in body.members if member.slip is not None]
    if slipping and giver.body.traits.viscous:
        tests = sparse.csr_array(shapes.T @ sparse.diags(rule.weights.ravel()))
        mass = sparse.csr_array(tests @ shapes)
        pressures = mass @ pressures
        strains = _normal_strains(other, cells, references, rule.normals.reshape(points.shape))
        strains = sparse.diags(1.0 * np.isin(own_cells, np.concatenate(slipping))) @ strains
        for weight, viscosity in _viscosities(other, cells, references).terms.items():
            giver.offer(port, tests @ sparse.diags(-2 * viscosity) @ strains, weight)
    giver.offer(port, pressures)
    name = port_name(taker, giver, "pressure")
    ports.append(Port(name, size, "pressure", np.ones((size, 1)), mass))


def _pressure_trace(
    space: BodySpace, other: BodySpace, sides: Array, rule: FacetRule
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Two matrices for a Lagrange function λ on some sides of ``space``.

    The first takes λ's nodal values to a rule's points. The second takes the dofs of ``other`` to
    its pressure at λ's nodes.
    """
    degree = max(1, other.fields["pressure"].nodes.basis.degree)
    body, window = space.body, space.window
    element = basix.ufl.element("Lagrange", window.mesh.basix_cell(), degree)
    numbers = dolfinx.fem.functionspace(window.mesh, element).dofmap.list[window.local(space.cells)]
    carrier = Nodes(space.mesh.nodes.cell_type, element.basix_element.points, numbers)
    on_sides = carrier.on_sides(space.local(sides)).ravel()
    # From the sides' own cells, so that every rank gets the same points to the last bit.
    points = on_facets(body, sides, carrier.reference[carrier.on_facets])
    near = inside_sides(body, sides, carrier) if len(other.body.baffles) else points
    pressures = other.values("pressure", *located(body, other, sides, points, near))
    # Where a baffle stands on the interface, a node has one value for each of its sides. So has
    # one on periodic faces, if the giver does not repeat there.
    jumps = np.ravel(pressures.argmax(axis=1)) * bool(len(other.body.baffles) or body.seams)
    nodes = by_first_use(np.unique(np.c_[on_sides, jumps], return_inverse=True, axis=0)[1].ravel())
    first = np.unique(nodes, return_index=True)[1]
    shapes = rule.side_shapes(carrier, sides[:, 1])
    columns = np.broadcast_to(nodes.reshape(len(sides), 1, -1), shapes.shape)
    starts = np.arange(0, shapes.size + 1, shapes.shape[2])
    return sparse.csr_array((shapes.ravel(), columns.ravel(), starts)), pressures[first]


def _normal_strains(
    fluid: BodySpace, cells: Array, references: Array, normals: Array
) -> sparse.csr_array:
    """The matrix from a fluid's dofs to n·∇u·n, at one point in each of some of its cells."""
    velocity = fluid.fields["velocity"]
    slopes = fluid.mesh.gradients(velocity.nodes, cells, references) @ normals[..., None]
    entries = (slopes * normals[:, None]).ravel()
    columns = velocity.rows(velocity.nodes.cells[cells].ravel())
    starts = np.arange(0, len(entries) + 1, len(entries) // len(cells))
    shape = (len(cells), velocity.sampler.shape[0])
    return sparse.csr_array((entries, columns, starts), shape=shape) @ velocity.sampler


def _viscosities(fluid: BodySpace, cells: Array, references: Array) -> Affine:
    """A fluid's viscosity at one point in each of some of its cells, as an affine sum.

    It is interpolated from just inside the pressure's nodes, since it may jump between cells.
    """
    nodes = fluid.fields["pressure"].nodes
    inside = nodes.reference + 1e-3 * (nodes.cell.centre - nodes.reference)
    shapes = nodes.basis.values(references)
    total = Affine.of(np.zeros(len(cells)))
    for member in fluid.body.members:
        own = shapes * np.isin(fluid.cells[cells], member.cells)[:, None]
        viscosity = member.weak_viscosity
        values = point_values(viscosity, fluid.window, fluid.cells[cells], inside)
        total += values.map(partial(_interpolated, own))
    return separated(total, np.zeros(len(cells), dtype=int), 1e-12)


def _interpolated(shapes: Array, values: Array) -> Array:
    """Σ φᵢ vᵢ at each point. A member's viscosity may be undefined in another member's cells."""
    return np.nan_to_num(values[..., 0] * shapes).sum(axis=1)
