"""Where the fields live: meshes, each placed one or more times."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.locate import Locator
from dolfinx_ddpgd.core.mesh.nodal import CellMesh, Nodes


@dataclass(frozen=True, eq=False)
class Space:
    """The Lagrange space of one field on one copy of a patch.

    Attributes:
        nodes: Its dofmap, or None for a field from plain matrices.
        count: The number of nodes.
        components: The number of values at each node.
    """

    nodes: Nodes | None
    count: int
    components: int


@dataclass(frozen=True, eq=False)
class Patch:
    """The mesh and spaces of one physics, placed once or, for a component, in many copies.

    Attributes:
        mesh: The cells of one copy, or None for a problem of plain matrices.
        spaces: The space of each field.
        labels: The subdomain of each cell of each copy.
        rotations: One matrix for each copy, applied before its shift.
        shifts: One translation for each copy.
        layer: The cells in which a fluid reaches into a porous region, if there are any.
    """

    kind: ClassVar[str] = "rigid copies"

    mesh: CellMesh | None
    spaces: dict[str, Space]
    labels: Array
    rotations: Array
    shifts: Array
    layer: Array | None = field(default=None, kw_only=True)

    @staticmethod
    def in_place(mesh: CellMesh | None, spaces: dict[str, Space], labels: Array) -> "Patch":
        """A patch with one copy that is not moved."""
        dim = 0 if mesh is None else mesh.dim
        return Patch(mesh, spaces, labels[None], np.eye(dim)[None], np.zeros((1, dim)))

    @property
    def copies(self) -> int:
        """The number of times that the patch is placed in the domain."""
        return len(self.shifts)

    @cached_property
    def rotated(self) -> bool:
        """Whether any copy of the patch is rotated, so that its vector fields must be too."""
        return bool((self.rotations != np.eye(self.shifts.shape[1])).any())

    def at(self, point: Array) -> "Patch":
        """The patch as it lies at one point of the parameters."""
        return self

    @property
    def _points(self) -> Array:
        """The nodes of the mesh: the same for all copies, or (copies, nodes, dim)."""
        assert self.mesh is not None
        return self.mesh.points

    @cached_property
    def placed(self) -> "Placed":
        """All copies of the patch, moved to their places and joined as one mesh."""
        assert self.mesh is not None
        points = self._points @ self.rotations.swapaxes(1, 2) + self.shifts[:, None]
        mesh = replace(
            self.mesh,
            points=points.reshape(-1, self.mesh.dim),
            nodes=self.mesh.nodes.repeated(self.copies),
        )
        spaces = self.spaces.items()
        nodes = {name: each.nodes.repeated(self.copies) for name, each in spaces if each.nodes}
        return Placed(mesh, nodes, self.labels.ravel())


@dataclass(frozen=True, eq=False)
class Placed:
    """The mesh of all copies of a patch, the nodes of each field, and each cell's subdomain."""

    mesh: CellMesh
    nodes: dict[str, Nodes]
    labels: Array

    @cached_property
    def locator(self) -> Locator:
        """The search structure that finds the cells of points in this mesh."""
        return Locator(self.mesh)
