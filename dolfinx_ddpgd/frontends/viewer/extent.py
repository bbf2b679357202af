"""The box that holds all shapes of a model, by which the viewer's camera keeps still."""

from collections.abc import Sequence

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.model.patches import Patch

_MOST_SEARCHED = 16  # parameters; each takes two more shapes


def extent(patches: Sequence[Patch], box: Box) -> Array:
    """The lower and the upper corner of a box around some patches, over all their parameters.

    Each face is pushed out by moving every parameter to that end of its range which moves the face
    furthest. That is exact if the face rises or falls with each parameter. For other motions, such
    as turns, some more shapes are sampled, and a shape may reach a little beyond the box.
    """

    def faces(point: Array) -> Array:
        """How far the shape reaches against each axis, and along it."""
        nodes = np.vstack([patch.at(point).placed.mesh.points for patch in patches])
        return np.r_[-nodes.min(axis=0), nodes.max(axis=0)]

    reached, count = [faces(box.centre)], len(box.ranges)
    if any(patch.at(box.centre) is not patch for patch in patches):
        corners = np.repeat([[0], [1]], count, axis=1)
        if count <= _MOST_SEARCHED:
            ends = box.from_unit(0.5 + np.vstack([-np.eye(count), np.eye(count)]) / 2)
            reached += map(faces, ends)
            at_low, at_high = np.reshape(reached[1:], (2, count, len(reached[0])))
            corners = np.vstack([corners, (at_high > at_low).T])
        reached += map(faces, np.vstack([box.from_unit(corners), box.cover(16, seed=0)]))
    return np.max(reached, axis=0).reshape(2, -1) * [[-1], [1]]
