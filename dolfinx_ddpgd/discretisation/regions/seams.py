"""Join the faces of `Periodic` conditions, so that the cells behind them become neighbours.

The faces stay walls, on which outputs can be taken. But their vertices are identified in the
body's topology, so DOLFINx gives them the same dofs, in any element, and parts grow across them.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Periodic

from .body import Body, Member, Seam

# By how much of a facet's size a node may miss its twin.
_SLACK = 1e-4


def join_seams(body: Body) -> None:
    """Find the seams of a body whose cells are final, and join them in its topology."""
    for member in body.members:
        for key, (condition, *_) in member.physics._bcs.items():
            if isinstance(condition, Periodic):
                body.seams.append(_matched(body, member, key, condition))
    if not body.seams:
        return
    if len(body.cells) > len(body.region_cells):
        raise InputError(
            f"{body.name} is Periodic, so it cannot reach into a porous region. Leave "
            "fluid_layers out, or give slip=."
        )
    if body.scope.revolved and any(abs(y) > 1e-6 * abs(x) for x, y in body.shifts):
        raise InputError(f"{body.name} is revolved, so it can be Periodic only along x.")
    facets = [np.c_[body.facets(each.sides), body.facets(each.twins)] for each in body.seams]
    nodes = np.vstack([each.nodes for each in body.seams])
    body.topology = body.topology.joined(np.vstack(facets), nodes)
    _check_fine_enough(body)


def _named(key: Any, condition: Periodic) -> str:
    labels = ["a predicate" if callable(each) else repr(each) for each in (key, condition.other)]
    return f"The Periodic faces {labels[0]} and {labels[1]}"


def _matched(body: Body, member: Member, key: Any, condition: Periodic) -> Seam:
    """Pair the sides and the nodes of two faces, or refuse them."""
    mesh, name, geometry = body.whole_mesh, _named(key, condition), member.physics.region.geometry
    outer = body.topology.boundary(body.cells)
    first, second = (
        outer[np.isin(body.facets(outer), geometry.facets(each))] for each in (key, condition.other)
    )
    if not (len(first) and len(second)) or np.isin(body.facets(first), body.facets(second)).any():
        raise InputError(
            f"{name} must be two separate parts of the boundary of {body.name}. If they lie on "
            "regions that overlap, make those one region. If one is on a fluid and the other on a "
            "porous region, start the period elsewhere, so that both are on the same."
        )
    ours, theirs = (mesh.nodes.on_sides(each) for each in (first, second))
    here, there = mesh.points[ours], mesh.points[theirs]
    shift = np.mean([f(there, axis=(0, 1)) - f(here, axis=(0, 1)) for f in (np.min, np.max)], 0)
    twins = KDTree(there.mean(axis=1)).query(here.mean(axis=1) + shift)[1]
    gaps = np.linalg.norm(here[:, :, None] + shift - there[twins, None], axis=3)
    misses = gaps.min(axis=2).max(axis=1) / np.ptp(here, axis=1).max(axis=1)
    if len(first) != len(second) or misses.max() > _SLACK:
        raise InputError(
            f"{name} do not match: they have {len(first)} and {len(second)} facets, and the shift "
            f"{place(shift)} fits worst at {place(here[misses.argmax()].mean(axis=0))}. They must "
            "differ by a shift, node for node. In gmsh, call model.mesh.setPeriodic(dim, second, "
            "first, matrix) before meshing; a .geo file has Periodic Curve and Periodic Surface."
        )
    normals = [body.rule(each, 1).normals.mean(axis=1) for each in (first, second[twins])]
    if ((normals[0] * normals[1]).sum(axis=1) > 0).any():
        raise InputError(f"{name} face the same way. Give the two ends of the cell.")
    own = np.isin(first[:, 0], member.cells)
    if not own.any():
        raise InputError(
            f"{name} are joined by {member.physics.name}, but the first is not on that region's "
            "boundary. Give the condition just to the region that has the first face."
        )
    pairs = np.stack([ours, np.take_along_axis(theirs[twins], gaps.argmin(axis=2), axis=1)], 2)
    nodes = np.unique(pairs[own].reshape(-1, 2), axis=0)
    return Seam(name, member, key, condition, first[own], second[twins[own]], nodes)


def _check_fine_enough(body: Body) -> None:
    """Refuse a period of so few cells that two edges would come to have the same ends."""
    topology = body.topology
    cells = topology.grow(np.concatenate([each.sides[:, 0] for each in body.seams]), 1, body.inside)
    vertices = topology.cell_vertices[cells]
    ends = np.stack(np.broadcast_arrays(vertices[:, :, None], vertices[:, None]), 3).reshape(-1, 2)
    chords = np.diff(topology.vertex_points[ends], axis=1)[:, 0]
    _, first, same = np.unique(topology.images[ends], True, True, axis=0)
    gaps = np.linalg.norm(chords - chords[first[same.ravel()]], axis=1)
    if gaps.max() > 0.5 * np.linalg.norm(body.shifts, axis=1).min():
        where = place(topology.vertex_points[ends[gaps.argmax(), 0]])
        raise InputError(
            f"{body.name} has fewer than three cells between its Periodic faces, around {where}. "
            "Refine the mesh there."
        )
