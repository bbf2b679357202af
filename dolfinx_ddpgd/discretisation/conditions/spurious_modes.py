"""Remove the pressure modes that no free velocity feels.

Taylor–Hood elements are stable where each cell has a vertex inside the fluid. In a corner cell, a
pit or a crack one cell wide, the walls can fix so much of the velocity that Bᵀz = 0 for some local
pressure z, where B is the divergence. The velocity is still unique, but the matrix is singular.
Tying one pressure dof of each such mode to a neighbour removes the mode. Constants stay in the
space, so the mass still balances, and the pressure changes only there, by about h|∇p|.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.offline.system import selection
from dolfinx_ddpgd.physics.conditions import Role

from .boundaries import Boundary, slip_sides
from .constraints import Constraints

# A row of B whose squared distance from the span of others is below this depends on them.
_DEPENDENT = 1e-9


def has_cramped_pressures(body: Body) -> bool:
    """Whether a body's elements can have such modes: it is a viscous flow, and not stabilised."""
    return body.traits.viscous and not body.traits.stabilised


def tie_spurious_modes(space: BodySpace, boundary: Boundary, constraints: Constraints) -> None:
    """Tie pressure dofs until the divergence has full rank."""
    body, pressure = space.body, space.fields["pressure"]
    doubtful = _cramped_nodes(space)
    for other, sides in boundary.interfaces.items():
        if other.traits.viscous and "pressure" in body.physics._traces:
            doubtful[pressure.nodes.on_sides(space.local(sides))] = False
    if not doubtful.any():
        return
    cells = np.flatnonzero(doubtful[pressure.nodes.cells].any(axis=1))
    whole = _divergence(space, cells)
    free = np.flatnonzero(~_fixed_velocities(space, boundary, constraints))
    rows = sparse.csr_array(whole @ constraints.basis[:, free])
    lengths = np.sqrt(whole.power(2).sum(axis=1))
    _spare_the_level(space, doubtful, rows, lengths)

    pairs = _neighbours(space, cells)
    groups, ties = np.arange(len(doubtful)), np.empty((0, 2), dtype=int)
    while len(dependent := _dependent_groups(groups, doubtful, rows, lengths)):
        ends = groups[pairs]
        usable = np.flatnonzero(np.isin(ends[:, 0], dependent) & (ends[:, 0] != ends[:, 1]))
        if len(usable) == 0:
            break
        usable = usable[np.argsort(np.isin(ends[usable, 1], dependent), kind="stable")]
        ties = np.vstack([ties, pairs[usable[np.unique(ends[usable, 0], return_index=True)[1]]]])
        graph = sparse.coo_array((np.ones(len(ties)), tuple(ties.T)), shape=(len(groups),) * 2)
        groups = connected_components(graph, directed=False)[1]
    if len(ties):
        dofs = pressure.sampler.indices
        space.tie(dofs, dofs[np.unique(groups, return_index=True)[1]][groups])


def cramped_cells(body: Body) -> Array:
    """The cells around the pressure nodes that may have to be tied."""
    tight = np.setdiff1d(body.cells, roomy_cells(body, body.cells, body.surface), True)
    if len(tight) == 0:
        return tight
    space = BodySpace(body, body.topology.grow(tight, 1, body.inside))
    return space.cells[_cramped_nodes(space)[space.fields["pressure"].nodes.cells].any(axis=1)]


def roomy_cells(body: Body, cells: Array, walls: Array) -> Array:
    """Those of some cells that have a vertex on neither any of some sides nor a baffle.

    The velocities around such a vertex fix the pressure in its cells up to one constant.
    """
    topology = body.topology
    on_walls = np.zeros(len(topology.vertex_points), dtype=bool)
    on_walls[topology.facet_vertices[np.append(body.facets(walls), body.baffles)]] = True
    return cells[~on_walls[topology.cell_vertices[cells]].all(axis=1)]


def _cramped_nodes(space: BodySpace) -> Array:
    """Marks the pressure nodes none of whose cells has a vertex inside the fluid."""
    body, nodes = space.body, space.fields["pressure"].nodes
    cramped = np.ones(nodes.count, dtype=bool)
    cramped[nodes.cells[space.position(roomy_cells(body, space.cells, body.surface))]] = False
    return cramped


def _fixed_velocities(space: BodySpace, boundary: Boundary, constraints: Constraints) -> Array:
    """Marks the dofs that the walls fix, and those that the interfaces are going to."""
    fixed, velocity = constraints.fixed | constraints.normals, space.fields["velocity"]
    body = space.body
    slipping = [body.facets(sides) for *_, sides in slip_sides(body, boundary)]
    # A membrane lets so little through that it holds a pressure no better than a wall does.
    for sides in (*boundary.interfaces.values(), space.within(boundary.sides_with(Role.PERMEABLE))):
        sides = sides[~np.isin(body.facets(sides), np.concatenate([[], *slipping]))]
        nodes = velocity.nodes.on_sides(space.local(sides)).ravel()
        fixed[velocity.sampler.indices[velocity.rows(nodes)]] = True
    return fixed


def _divergence(space: BodySpace, cells: Array) -> sparse.csr_array:
    """∫ q ∇·v over some cells of the space's own mesh, from the dofs to the pressure nodes."""
    velocity, pressure, mesh = space.fields["velocity"], space.fields["pressure"], space.mesh
    degree = 2 * velocity.nodes.basis.degree + mesh.dim * mesh.nodes.basis.degree
    references, weights = space.body.quadrature(space.cells[cells], degree)
    own = mesh.on(cells)

    def divergences(x: Array) -> Array:
        values = mesh.gradients(velocity.nodes, cells, x)
        if space.body.scope.revolved:
            radii = own.nodes.sample(own.points, x)[..., 1]
            values[..., 1] += velocity.nodes.basis.values(x) / radii
        return values

    blocks = sum(
        np.einsum("c,p,cvi->cpvi", w, q, divergences(x[None]))
        for x, w, q in zip(
            references, weights.T, pressure.nodes.basis.values(references), strict=True
        )
    )
    dofs = space.cell_dofs[cells, velocity.columns]
    rows, columns = np.broadcast_arrays(pressure.nodes.cells[cells, :, None], dofs[:, None])
    shape = (pressure.nodes.count, space.size)
    return sparse.csr_array((np.ravel(blocks), (rows.ravel(), columns.ravel())), shape=shape)


def _spare_the_level(
    space: BodySpace, doubtful: Array, rows: sparse.csr_array, lengths: Array
) -> None:
    """A closed piece's constant pressure is no spurious mode: trust one of its nodes."""
    pieces = np.empty(len(doubtful), dtype=int)
    pieces[space.fields["pressure"].nodes.cells] = space.body.piece_numbers[space.cells, None]
    for piece in np.setdiff1d(pieces, pieces[~doubtful]):
        own = np.flatnonzero(pieces == piece)
        if np.sum(rows[own].sum(axis=0) ** 2) <= _DEPENDENT * np.sum(lengths[own] ** 2):
            doubtful[own[0]] = False


def _neighbours(space: BodySpace, cells: Array) -> Array:
    """The pairs of pressure nodes that share one of some cells, the nearest first."""
    nodes = space.fields["pressure"].nodes
    own = nodes.cells[cells]
    pairs = np.stack(np.broadcast_arrays(own[:, :, None], own[:, None]), axis=-1).reshape(-1, 2)
    distances = np.linalg.norm(np.subtract(*space.mesh.positions(nodes)[pairs.T]), axis=1)
    # Rounded, so that a rigid motion of the mesh does not break ties between equal edges anew.
    return pairs[np.argsort(np.round(distances / distances.max(), 6), kind="stable")]


def _dependent_groups(
    groups: Array, doubtful: Array, rows: sparse.csr_array, lengths: Array
) -> Array:
    """The groups of tied nodes whose summed row of B depends on the rows of other groups.

    They show as vanishing pivots in the Cholesky factorisation of B Bᵀ.
    """
    candidates = np.setdiff1d(groups, groups[~doubtful])
    if len(candidates) == 0:
        return candidates
    sums = sparse.csr_array(selection(groups, groups.max() + 1).T)[candidates]
    scaled = sparse.diags(1 / (sums @ lengths)) @ sums @ rows
    gram = sparse.csc_array(
        scaled @ scaled.T + 1e-5 * _DEPENDENT * sparse.identity(len(candidates))
    )
    factors = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return candidates[factors.U.diagonal()[factors.perm_c] < _DEPENDENT]
