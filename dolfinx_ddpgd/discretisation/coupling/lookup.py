"""Find the points of one body's interface in another body's mesh."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing
from dolfinx_ddpgd.core.mesh.locate import Locator
from dolfinx_ddpgd.core.mesh.nodal import Nodes
from dolfinx_ddpgd.discretisation.regions.body import NUDGE, Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace

# How far outside the neighbour, as a share of its cell, a node of an interface may lie.
_SLACK = 1e-3


def cells_along(taker: Body, giver: Body, sides: Array) -> Array:
    """The giver's cells in which a point of some of the taker's sides may lie."""
    if taker.shares_mesh(giver):
        topology = taker.topology
        cells = topology.around(np.unique(topology.facet_vertices[taker.facets(sides)]))
        return cells[giver.inside[cells]]
    ours, theirs = taker.whole_mesh, giver.whole_mesh
    centres, radii = _balls(ours.points[ours.nodes.on_sides(sides)])
    middles, reaches = _balls(theirs.points[theirs.nodes.cells[giver.cells]])
    return giver.cells[KDTree(centres).query(middles)[0] <= 1.5 * (reaches + radii.max())]


def _balls(groups: Array) -> tuple[Array, Array]:
    """The centre and the radius of a ball around each group of points."""
    centres = groups.mean(axis=1)
    return centres, np.linalg.norm(groups - centres[:, None], axis=2).max(axis=1)


def located(
    taker: Body, giver: BodySpace, sides: Array, points: Array, near: Array
) -> tuple[Array, Array]:
    """The cells of the giver's space that hold the points ``near``, and where ``points`` are there.

    The points lie on the taker's ``sides``. All ranks search the same cells, so that they agree on
    a point between two of them.
    """
    searched = giver.position(cells_along(taker, giver.body, sides))
    cells = np.append(searched, -1)[Locator(giver.mesh.on(searched)).find(near, _SLACK)[0]]
    if (cells < 0).any():
        where = listing(float(f"{each:.6g}") for each in points[cells < 0][0])
        raise InputError(
            f"The point ({where}) of the interface of {taker.name} is in no cell of "
            f"{giver.body.name}. Make the overlap cover the whole interface, or give that part a "
            "condition."
        )
    return cells, giver.mesh.pull_back(cells, points)


def inside_sides(body: Body, sides: Array, nodes: Nodes) -> Array:
    """For each (side, node), a point so near that only the side of a baffle can differ."""
    references = nodes.reference[nodes.on_facets]
    references += 100 * NUDGE * (references.mean(axis=1, keepdims=True) - references)
    return on_facets(body, sides, references)


def on_facets(body: Body, sides: Array, references: Array) -> Array:
    """As rows, the points of some sides that have given reference points on each local facet."""
    shape = body.whole_mesh
    values = np.array([shape.nodes.basis.values(each) for each in references])[sides[:, 1]]
    return (values @ shape.points[shape.nodes.cells[sides[:, 0]]]).reshape(-1, shape.dim)
