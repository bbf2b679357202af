"""Refuse a morph that would put a kink into a slip wall where two copies meet.

The nodes of two copies at such a joint slide in different directions, yet must have one velocity.
So they stop, which changes the flow by about the square of the angle, however fine the mesh is.
"""

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.discretisation.discretise import Discrete
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.discretisation.shape.search import extremes
from dolfinx_ddpgd.geometry.arrays import place

# In radians. Each of two neighbours may turn so far.
_MOST_TURN = 0.005


def check_slip_walls(discrete: Discrete, faces: Array) -> None:
    """Raise an `InputError` if a wall that the fluid slides along turns at the sides ``faces``."""
    fluid, box = discrete.whole_bodies[0], Box(discrete.family.ranges)
    essentials = fluid.survey.bodies[fluid.number].essentials
    walls = [sides for each, sides in essentials if each.kind in ("sealed", "normal")]
    if not (walls and box.ranges):
        return
    space, sides = fluid.coupled.space, np.vstack(walls)
    nodes = space.fields["velocity"].nodes
    shared = np.intersect1d(nodes.on_sides(space.local(sides)), nodes.on_sides(space.local(faces)))
    if len(shared) == 0:
        return

    def normals(point: Array) -> Array:
        discrete.family.uncut(box.named(point), False)
        return _normals(space, sides, shared)

    usual = normals(box.centre)
    for point in extremes(box, 8):
        turns = np.linalg.norm(normals(point) - usual, axis=1)
        if turns.max() > _MOST_TURN:
            where = place(space.mesh.positions(nodes)[shared[turns.argmax()]])
            raise InputError(
                f"The fluid slips along a wall that turns by {np.degrees(turns.max()):.2g}° where "
                f"it meets a face, at {where}, for {box.describe(point)}. Copies would meet at a "
                "kink, which stops the flow there. Let that wall stay in the cells at the face."
            )
    normals(box.centre)


def _normals(space: BodySpace, sides: Array, nodes: Array) -> Array:
    """The direction of ∫φn over some sides for some nodes' shape functions φ; or zero."""
    rule = space.rule(sides)
    shapes = rule.interpolation(space.fields["velocity"].nodes)[:, nodes].T
    weights = rule.weights.ravel()
    fluxes = shapes @ (weights[:, None] * rule.normals.reshape(len(weights), -1))
    # At the vertex of a quadratic triangle, φ has no mean.
    carries = shapes @ weights > 0.5 * (abs(shapes) @ weights)
    return fluxes * carries[:, None] / (np.linalg.norm(fluxes, axis=1, keepdims=True) + 1e-300)
