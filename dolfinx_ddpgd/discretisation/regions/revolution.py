"""Refuse what a body of revolution cannot have: a sideways force, or a shape off its axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.geometry import frozen
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.conditions import Face
from dolfinx_ddpgd.physics.splitting import is_uniform

from .body import Body
from .coefficients import inner_points


def check_revolved(bodies: Sequence[Body]) -> None:
    """Refuse revolved regions beside plane ones, and physics that cannot be revolved."""
    members = [(body, member) for body in bodies for member in body.members]
    plane = [each.physics for _, each in members if not each.physics.region.geometry._revolved]
    if len(plane) == len(members):
        return
    given = [each for _, member in members for each in member.physics._bcs.values()]
    if any(isinstance(each[0], Face) for each in given):
        raise InputError("A component cannot be revolved. Mesh the whole section, as one Problem.")
    if plane:
        raise InputError(
            f"{plane[0].name} is not revolved, but other regions are. Write geometry = "
            "geometry.revolved() first, and take every region from that."
        )
    for body, member in members:
        physics = member.physics
        if physics._traits.stabilised:
            raise InputError(
                f"{physics.name} is revolved, and EqualOrder's stabilisation holds only in the "
                "plane. Leave elements= out."
            )
        if physics._depth(body.scope) is not None:
            raise InputError(f"{physics.name} is revolved, so it has no depth=. Leave one out.")
        if has_constant_y(body, physics._body_force(body.scope), member.cells):
            raise InputError(
                f"The force of {physics.name} has a constant y component, but y is the radius of a "
                "revolved geometry. Gravity must act along x, the axis; otherwise mesh it in 3D."
            )


def has_constant_y(body: Body, vector: Any, cells: Array) -> bool:
    """Whether a vector's y component is constant in each of some cells, and not always zero.

    Such a vector is meant to have one direction in space, but would point away from the axis.
    """
    radial = frozen(vector[1])
    if extract_type(radial, ufl.classes.GeometricFacetQuantity):
        return False
    cells = cells[: 1 if is_uniform(radial) else None]
    references = inner_points(body.whole_mesh.nodes.cell)
    sums = point_values(radial, body.window(cells), cells, references)
    box = Box(sums.ranges)
    values = sums.at(box, box.sample(1, seed=0)[0])
    return bool(values.any() and not np.ptp(values, axis=1).any())


def check_axis_kept(body: Body) -> None:
    """Refuse the shape that a revolved body has now, if nodes have left or reached the axis."""
    nodes = np.unique(body.whole_mesh.nodes.on_sides(body.surface))
    radii, read = body.whole_mesh.points[nodes, 1], body.scope.mesh.geometry.x[nodes, :2]
    slack = body.geometry._axis_slack
    is_wrong = np.where(read[:, 1] <= slack, abs(radii) > 2 * slack, radii <= slack)
    if is_wrong.any():
        node = is_wrong.argmax()
        pose = ", ".join(f"{name}={value:.6g}" for name, value in body.pose.items())
        raise InputError(
            f"The morph takes the node at {place(read[node])} to y = {radii[node]:.3g}"
            f"{' for ' * bool(pose)}{pose}. In a revolved geometry, nodes on the axis must stay at "
            "y = 0, and all others above it. Scale y instead of shifting it, or narrow the ranges."
        )
