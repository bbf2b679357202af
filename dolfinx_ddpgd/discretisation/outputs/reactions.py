"""The force on a baffle, from the balance of momentum in the cells around it.

The stress grows as r^(−1/2) towards a baffle's free edge, so its integral over the faces converges
only as √h. For a velocity v that equals the direction d on the baffle Γ, Green's formula gives

    −∫_Γ σn·d = ∫ f·v − ∫ σ:∇v + ∫ σn·v over the other walls,

which converges as fast as the flow's energy (Babuška and Miller, 1984). Here f includes any drag,
and the inertia −ρ u·∇u.
"""

from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import Nodes
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.geometry import CellField
from dolfinx_ddpgd.physics.splitting import is_uniform


def reaction_integrals(body: Body, sides: Array, direction: Any) -> list[tuple[Body, Any, Array]]:
    """The integrals of the force on both sides of some baffles, each with its cells or sides."""
    scope, near = body.scope, body.topology.grow(sides[:, 0], 1, body.inside)
    marker = _marker(body, near, sides)
    others = body.surface[~np.isin(body.facets(body.surface), body.facets(sides))]
    # On twin faces all but the pressure drop cancels, and beside a tip the rest is inaccurate.
    on_seam = np.isin(body.facets(others), body.topology.twins) & is_uniform(direction)
    others, seams = others[~on_seam], others[on_seam]
    v, fields, found = marker * direction, body.test, []
    for member in body.members:
        cells, physics = np.intersect1d(near, member.cells), member.physics
        shear = 2 * physics._weak_viscosity(scope) * ufl.sym(ufl.grad(fields["velocity"]))
        stress = shear - fields["pressure"] * ufl.Identity(scope.dim)
        on_walls = body.just_inside(stress, body.surface)
        for form, entities in (
            (ufl.dot(physics._body_force(scope), v) * scope.dx, cells[:, None]),
            (-physics._work(scope, fields, v) * scope.dx, cells[:, None]),
            (ufl.dot(on_walls * scope.n, v) * scope.ds, others[np.isin(others[:, 0], cells)]),
            (
                -ufl.dot(fields["pressure"] * scope.n, v) * scope.ds,
                seams[np.isin(seams[:, 0], cells)],
            ),
        ):
            found += [(body, integral, entities) for integral in form.integrals()]
        if member.density is not None:
            rate = member.density * ufl.grad(fields["velocity"]) * body.velocity
            found += [(body, e, cells[:, None]) for e in (-ufl.dot(rate, v) * scope.dx).integrals()]
    return found


def _marker(body: Body, cells: Array, sides: Array) -> CellField:
    """The continuous function that is 1 at the velocity's nodes on some sides, and 0 at others."""
    window, degree = body.window(cells), body.physics._elements["velocity"].embedded_superdegree
    space = dolfinx.fem.functionspace(window.mesh, ("Lagrange", degree))
    points = space.ufl_element().basix_element.points
    nodes = Nodes(body.whole_mesh.nodes.cell_type, points, space.dofmap.list)
    marked = np.isin(nodes.cells, nodes.on_sides(np.c_[window.local(sides[:, 0]), sides[:, 1]]))
    return CellField(body.geometry, window.cells, 1.0 * marked, degree)
