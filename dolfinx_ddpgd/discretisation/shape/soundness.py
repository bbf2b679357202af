"""Refuse a single shape in which a cell folds, or a wall has passed through solid."""

from dataclasses import replace

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.mesh.locate import Locator
from dolfinx_ddpgd.core.mesh.nodal import CellMesh
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.geometry.arrays import place

from .strains import Strains, volume_ratios

# How far a probe lies outside a wall, as a share of its cell. It must clear a curved neighbour.
_STEP = 1e-3


class Soundness:
    """Checks the shapes of some cells of a body's mesh. Make it while that lies as read."""

    def __init__(self, body: Body, cells: Array, displacements: Affine) -> None:
        nodes, self._used = body.whole_mesh.nodes.on(cells)
        self._read, self._box = (
            CellMesh(body.whole_mesh.points[self._used], nodes),
            Box(displacements.ranges),
        )
        strains = Strains(self._read)
        self._gradients = displacements.map(lambda each: strains.gradients(each[self._used]))
        sides = body.topology.boundary(cells)
        self._sides = np.c_[np.searchsorted(cells, sides[:, 0]), sides[:, 1]]
        self._sides = self._sides[~self._covered(self._read)]  # a slit of no width may stay one

    def check(self, point: Array, points: Array, with_walls: bool) -> None:
        """Raise an `InputError` for the shape of a point, given all nodes of the mesh in it."""
        ratios = volume_ratios(self._gradients.at(self._box, point)).min(axis=1)
        at = f", for {self._box.describe(point)}" if self._box.ranges else ""
        if ratios.min() <= 1e-14:
            where = place(self._read.points[self._read.nodes.cells[ratios.argmin()]].mean(axis=0))
            raise InputError(
                f"The morph folds the cell at {where} of the mesh as read{at}. Check the moves, "
                "or narrow the ranges."
            )
        if (
            with_walls
            and (covered := self._covered(replace(self._read, points=points[self._used]))).any()
        ):
            nodes = self._read.nodes.on_sides(self._sides[covered][:1])
            raise InputError(
                f"The morph takes the wall at {place(self._read.points[nodes[0]].mean(axis=0))} of "
                f"the mesh as read through another wall{at}. Narrow the ranges, so that some solid "
                "stays between them."
            )

    def _covered(self, mesh: CellMesh) -> Array:
        """Marks the outer sides that have a cell just outside their middle."""
        rule = mesh.facet_rule(self._sides, 0)
        heights = 1 / np.linalg.norm(rule.inverse_jacobians @ rule.normals[..., None], axis=2)
        probes = rule.points + _STEP * heights * rule.normals
        return Locator(mesh).find(probes[:, probes.shape[1] // 2])[0] >= 0
