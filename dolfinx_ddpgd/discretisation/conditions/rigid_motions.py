"""Refuse fluid that can spin or slide as a whole, held only by the facets of a curved wall.

A rigid motion has no strain, so only the conditions resist it. On a polygon that stands for a
circle they do so just a little: the matrix is regular, and the speed is huge and meaningless.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Face

from .boundaries import Boundary
from .velocity_conditions import VelocityConditions, Wanted

_WHOLE_VELOCITY = ("rest", "velocity", "seepage", "flow rate", "permeable")


def loose_pieces(body: Body, boundary: Boundary, essentials: Wanted) -> Array:
    """The pieces of a fluid that no drag, no given velocity and no neighbour holds."""
    if not body.traits.viscous:
        return np.empty(0, dtype=int)
    gripped = [sides for each, sides in essentials if each.kind in _WHOLE_VELOCITY]
    sides = np.vstack([boundary.sides(Face), *boundary.interfaces.values(), *gripped])
    dragged = [member.cells for member in body.members if member.physics._traits.drag]
    held = body.piece_numbers[np.concatenate([sides[:, 0], *dragged])]
    return np.setdiff1d(body.piece_numbers[body.surface[:, 0]], held)


def check_held(space: BodySpace, loose: Array, conditions: VelocityConditions) -> None:
    """Raise an `InputError` if one of the `loose_pieces` has a rigid motion that nothing resists.

    Its least resisted motion must cross the walls by more than their facets can explain.
    """
    body, nodes, frames = space.body, space.fields["velocity"].nodes, conditions.frames
    positions = space.mesh.positions(nodes) if len(loose) else np.empty(0)
    for piece in loose:
        sides = body.surface[body.piece_numbers[body.surface[:, 0]] == piece]
        on_sides = nodes.on_sides(space.local(sides))
        if (frames.counts[on_sides] == frames.size).all(axis=1).any():
            continue
        own = np.unique(on_sides)
        centre = positions[own].mean(axis=0)
        shifts = body.shifts[[piece in body.piece_numbers[each.sides[:, 0]] for each in body.seams]]
        motion = _least_resisted(positions[own] - centre, frames.known[own], shifts)
        if body.scope.revolved:  # any other motion stretches the hoops
            motion = np.tile([1.0, 0.0], (len(own), 1))
        crossing = np.linalg.norm(frames.known[own] @ motion[..., None], axis=(1, 2))
        roughness = conditions.roughness[own]
        blur = (roughness + roughness.mean()) * (1 if space.mesh.nodes.basis.degree == 1 else 3)
        slides = np.ptp(motion, axis=0).max() < 0.1
        # The factorisation itself reports fluid that slides between flat walls.
        if (crossing > blur + 1e-4).any() or (slides and crossing.max() < 1e-10):
            continue
        low, high = (place(corner(positions[own], axis=0)) for corner in (np.min, np.max))
        doubt = (
            " If its wall is not meant to be round, the mesh is too coarse to tell: refine it, or "
            "use curved cells."
        )
        raise InputError(
            f"The fluid of {body.name} from {low} to {high} is free to "
            f"{'slide' if slides else 'spin'} as a whole, so the problem is singular and has no "
            "unique solution. Give a part of its boundary NoSlip, a Velocity or a FlowRate."
            + doubt
            * (not slides)
        )


def _least_resisted(points: Array, known: Array, periods: Array) -> Array:
    """The rigid motion u = a + ω × x with the least Σ |Dᵢ u(xᵢ)|², scaled to a top speed of 1.

    Dᵢ = ``known[i]`` has the given directions at the point xᵢ as rows. The minimiser is the last
    right singular vector of D, on an orthonormal basis of the rigid motions. The motion must repeat
    with some rows of ``periods``, so it can turn only about them.
    """
    count, dim = points.shape
    axes = np.eye(dim)
    shifts = [np.tile(axis, (count, 1)) for axis in axes]
    across = null_space(periods, 1e-6).T if len(periods) else axes
    turns = [np.outer(points @ a, b) - np.outer(points @ b, a) for a, b in combinations(across, 2)]
    motions = np.linalg.qr(np.reshape(shifts + turns, (-1, count * dim)).T)[0]
    motions = motions.reshape(count, dim, -1)
    resisted = (known @ motions).reshape(count * dim, -1)
    motion = motions @ np.linalg.svd(resisted, full_matrices=False)[2][-1]
    return motion / np.linalg.norm(motion, axis=1).max()
