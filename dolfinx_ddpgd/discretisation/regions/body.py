"""One set of equations on one mesh, as far as its cells and facets tell. It has no dofs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property, partial
from typing import Any, TypeVar

import basix.ufl
import numpy as np
import ufl

from dolfinx_ddpgd.core.arrays import Array, among
from dolfinx_ddpgd.core.mesh.locate import Locator
from dolfinx_ddpgd.core.mesh.nodal import CellMesh, FacetRule, Nodes
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.geometry import LiveField, Measured, Window, adopt, cell_values
from dolfinx_ddpgd.geometry.compat import geometry_dofmap, geometry_element
from dolfinx_ddpgd.physics.conditions import Condition, Periodic, Role
from dolfinx_ddpgd.physics.equations import Equations, Essential, Fields
from dolfinx_ddpgd.physics.scope import Scope
from dolfinx_ddpgd.physics.traits import Traits

T = TypeVar("T")

_BATCH = 20_000
# The vertices, edges, faces and cells of a large mesh, for each of its cells.
_ENTITIES_A_CELL = {
    "triangle": (0.5, 1.5, 1),
    "quadrilateral": (1, 2, 1),
    "tetrahedron": (0.18, 1.18, 2, 1),
    "hexahedron": (1, 3, 3, 1),
}
# How far a point steps off a facet to say which side it is on, as a share of the cell.
NUDGE = 1e-5


@dataclass(eq=False)
class Member:
    """One physics within a body, and its cells: its region, and any layer in a porous body.

    Attributes:
        positive: The coefficients that must be positive, by name.
        least: The least value of each.
        weak_viscosity: For a fluid, its `Equations._weak_viscosity`.
        screening: For a fluid with a drag, its `Equations._screening`.
        density: For a fluid with inertia, its `Equations._inertia`.
        slip: For a porous member with a sharp interface, Saffman's α; None for no slip.
    """

    physics: Equations
    cells: Array
    positive: Fields = dataclass_field(default_factory=dict)
    least: dict[str, float] = dataclass_field(default_factory=dict)
    weak_viscosity: Any = None
    screening: Any = None
    density: Any = None
    slip: Any = None


@dataclass(frozen=True, eq=False)
class Seam:
    """Two faces of a body that differ by a shift.

    Attributes:
        name: What messages call them.
        key: The selector of the first, in the ``bcs`` of ``member``.
        sides: The first face.
        twins: For each of those sides, the one on the second face.
        nodes: Rows of a node of the mesh on the first face, and its twin.
    """

    name: str
    member: Member
    key: Any
    condition: Periodic
    sides: Array
    twins: Array
    nodes: Array

    def shift(self, mesh: CellMesh) -> Array:
        """The vector from the first face to the second, on the whole mesh as it lies now."""
        return np.diff(mesh.points[self.nodes], axis=1).mean(axis=(0, 1))


class Body:
    """Regions of one family that touch, and so share their dofs.

    Every rank knows all its cells; a `BodySpace` has the dofs in some of them. A *side* is a row
    of (cell, local facet), in the mesh's numbering.

    Attributes:
        traits: The traits of its first member. Members may differ only in their drag.
        ranks: Those that discretise it together.
        sharp: For a porous body, whether the fluid ends at its surface.
        moves: Whether its geometry morphs. Then the points of `whole_mesh` change in place.
        pose: The values of the parameters of the shape that it has now.
        trial_shapes: If it moves, gives the whole mesh in some extreme shapes.
        seams: Its pairs of periodic faces, which `topology` has joined.
        piece_numbers: For each cell of the whole mesh, the connected piece that it is in, or -1.
    """

    def __init__(self, members: list[Member], ranks: Ranks) -> None:
        self.members, self.ranks = members, ranks
        self.physics = members[0].physics
        self.traits: Traits = self.physics._traits
        self.name = " + ".join(member.physics.name for member in members)
        self.geometry = self.physics.region.geometry
        self.topology = self.geometry.topology
        adopted, by_cell = partial(adopt, self.geometry), partial(cell_values, self.geometry)
        self.scope = Scope(self.geometry._mesh, adopted, by_cell, self.geometry._revolved)
        self.region_cells = np.sort(np.concatenate([m.physics.region.cells for m in members]))
        self.sharp, self.moves = False, self.geometry._moves is not None
        self.pose: dict[str, float] = {}
        self.trial_shapes: Callable[[], Iterable[CellMesh]] = tuple
        self.seams: list[Seam] = []

    @property
    def is_periodic(self) -> bool:
        """Whether any member has a `Periodic` condition."""
        given = (each for member in self.members for each in member.physics._bcs.values())
        return any(isinstance(each[0], Periodic) for each in given)

    @property
    def shifts(self) -> Array:
        """A row for the shift of each seam, on the mesh as it lies now."""
        return np.reshape(
            [each.shift(self.whole_mesh) for each in self.seams], (-1, self.scope.dim)
        )

    def same_family(self, other: "Body") -> bool:
        """Whether the equations of two bodies are of one family (see `Traits`)."""
        ours, theirs = (each.traits.family or type(each.physics) for each in (self, other))
        return ours == theirs

    def shares_mesh(self, other: "Body") -> bool:
        """Whether two bodies lie on one mesh, and so number cells and facets alike."""
        return self.scope.mesh is other.scope.mesh

    def essentials(self, physics: Equations, condition: Condition, what: str) -> list[Essential]:
        """The essential conditions that a member's condition stands for, per unit depth."""
        depth = self.scope.depth
        return [
            replace(each, value=each.value / depth) if each.kind == "flow rate" else each
            for each in physics._essential(condition, self.scope, what)
        ]

    @property
    def cells(self) -> Array:
        """The cells of all members, sorted."""
        if len(self.members) == 1:
            return self.members[0].cells
        return np.sort(np.concatenate([member.cells for member in self.members]))

    def marked(self, cells: Array) -> Array:
        """A mask of some cells. It has one more entry, False, which the index -1 finds."""
        mask = np.zeros(len(self.topology.cell_vertices) + 1, dtype=bool)
        mask[cells] = True
        return mask

    def facets(self, sides: Array) -> Array:
        """The number of each side's facet in the mesh."""
        return self.topology.cell_facets[sides[:, 0], sides[:, 1]]

    def across(self, sides: Array) -> Array:
        """For each side, the cell on the other side of its facet, or -1."""
        return self.topology.facet_cells[self.facets(sides)].sum(axis=1) - sides[:, 0]

    def sides(self, facets: Array, cells: Array) -> Array:
        """The sides that lie on some facets and belong to some sorted cells."""
        near = np.unique(self.topology.facet_cells[facets])
        near = near[among(near, cells)]
        rows, local = np.nonzero(np.isin(self.topology.cell_facets[near], facets))
        return np.c_[near[rows], local]

    def on_axis(self, sides: Array) -> Array:
        """Marks those of some sides that lie on the axis of a revolved geometry."""
        if not self.scope.revolved:
            return np.zeros(len(sides), dtype=bool)
        radii = self.scope.mesh.geometry.x[self.whole_mesh.nodes.on_sides(sides), 1]
        return (radii <= self.geometry._axis_slack).all(axis=1)

    def named_facets(self, role: Role = Role.NONE) -> Array:
        """The facets that conditions of a role, or any, choose by more than a bare predicate."""
        chosen = [
            member.physics.region.geometry.facets(key)
            for member in self.members
            for key, conditions in member.physics._bcs.items()
            if not callable(key) and all(role in each._role for each in conditions)
        ]
        return np.unique(np.concatenate([np.empty(0, dtype=int), *chosen]))

    @cached_property
    def whole_mesh(self) -> CellMesh:
        """The whole mesh, with the cells outside the body too."""
        mesh = self.scope.mesh
        points = geometry_element(mesh).sub_elements[0].basix_element.points
        nodes = Nodes(mesh.topology.cell_name(), points, geometry_dofmap(mesh))
        return CellMesh(mesh.geometry.x[:, : self.geometry.dim].copy(), nodes)

    def window(self, cells: Array) -> Window:
        """A DOLFINx mesh of some cells."""
        return Window(self.geometry, self.whole_mesh.points, cells, self.topology.images)

    def in_batches(self, rows: Array, work: Callable[[Array], T]) -> list[T]:
        """The results of some work on one batch of cells or sides after another.

        All ranks must call, until each has a `pose` of its own. They share the batches, which do
        not depend on their number.
        """
        ranks = Ranks() if self.pose else self.ranks
        ranks.agree("problems", len(rows))
        starts = range(0, len(rows), _BATCH)[ranks.share(-(-len(rows) // _BATCH))]
        own = [work(rows[start : start + _BATCH]) for start in starts]
        return [each for share in ranks.gather_large(own) for each in share]

    @cached_property
    def element(self) -> Any:
        """The mixed element of all fields."""
        return basix.ufl.mixed_element(list(self.physics._elements.values()))

    def likely_dofs(self, cells: int) -> int:
        """About how many dofs so many cells have, if they lie deep in a mesh."""
        shares = _ENTITIES_A_CELL[self.whole_mesh.nodes.cell_type]
        counts = [each[0] for each in self.element.num_entity_dofs]
        return round(cells * float(np.dot(shares, counts)))

    @cached_property
    def trial(self) -> Fields:
        """The trial function of each field."""
        return self._split(ufl.TrialFunction)

    @cached_property
    def test(self) -> Fields:
        """The test function of each field."""
        return self._split(ufl.TestFunction)

    @cached_property
    def velocity(self) -> LiveField:
        """The velocity of a solution, for the forms that are not linear in it."""
        degree = self.physics._elements["velocity"].embedded_superdegree
        return LiveField(self.geometry, degree, (self.geometry.dim,))

    def _split(self, argument: Callable[[Any], Any]) -> Fields:
        parts = ufl.split(argument(ufl.FunctionSpace(self.scope.mesh.ufl_domain(), self.element)))
        return dict(zip(self.physics._elements, parts, strict=True))

    # What follows holds once the cells are final.

    @cached_property
    def locator(self) -> Locator:
        """The search tree that finds in which of `cells` a point lies, by its place among them."""
        return Locator(self.whole_mesh.on(self.cells))

    @cached_property
    def inside(self) -> Array:
        """The `marked` cells of the body."""
        return self.marked(self.cells)

    @cached_property
    def baffles(self) -> Array:
        """The walls of a flow or a species that have its cells on both sides. Fields jump there."""
        facets = self.named_facets()
        inside = self.inside[self.topology.facet_cells[facets]].all(axis=1)
        return facets[inside & (self.traits.flow or self.traits.carried)]

    @cached_property
    def inner_membranes(self) -> Array:
        """Those of the `baffles` that fluid crosses, so that only the pressure jumps."""
        return np.intersect1d(self.baffles, self.named_facets(Role.PERMEABLE))

    @cached_property
    def surface(self) -> Array:
        """The sides of the boundary, and both sides of each baffle."""
        return np.vstack([self.topology.boundary(self.cells), self.sides(self.baffles, self.cells)])

    def number_pieces(self) -> None:
        """Set `piece_numbers`. All ranks must call."""

        def numbered() -> Array:
            numbers = np.full(len(self.inside), -1, dtype=np.int32)
            for number, cells in enumerate(self.topology.components(self.cells, self.baffles)):
                numbers[cells] = number
            return numbers

        self.piece_numbers = self.ranks.on_root(numbered)

    @property
    def facet_degree(self) -> int:
        """The degree of quadrature that is exact for the product of two fields on a facet."""
        shape = self.whole_mesh.nodes.basis.degree
        return 2 * self.element.embedded_superdegree + (2 + self.scope.revolved) * shape

    def rule(self, sides: Array, degree: int | None = None) -> FacetRule:
        """A rule on the surface that some sides stand for; by default of the `facet_degree`."""
        rule = self.whole_mesh.facet_rule(sides, self.facet_degree if degree is None else degree)
        return replace(rule, weights=rule.weights * self.scope.girth(rule.points[..., 1]))

    def quadrature(self, cells: Array, degree: int) -> tuple[Array, Array]:
        """A rule on the volume that some cells stand for: reference points, and (cells, points)."""
        mesh = self.whole_mesh.on(cells)
        if not self.scope.revolved:
            return mesh.quadrature(degree)
        references, weights = mesh.quadrature(degree + mesh.nodes.basis.degree)
        radii = mesh.nodes.sample(mesh.points, references)[..., 1]
        return references, weights * self.scope.girth(radii)

    def volumes(self, cells: Array) -> Array:
        """The volume that each of some cells stands for."""
        nodes = self.whole_mesh.nodes
        degree = self.geometry.dim * (nodes.basis.degree - nodes.cell.simplex)
        return self.quadrature(cells, degree)[1].sum(axis=1)

    def area(self, sides: Array) -> float:
        """The area of some sides."""
        return float(self.rule(sides).weights.sum())

    def measured(self, measure: Callable[[], float]) -> Any:
        """A number for a form, such as an area, that follows the mesh if that moves."""
        return Measured(self.geometry, measure) if self.moves else measure()

    def stepped(self, rule: FacetRule, direction: int) -> Array:
        """A rule's points as rows, moved just outside (direction 1) or inside (-1) the body."""
        heights = 1 / np.linalg.norm(rule.inverse_jacobians @ rule.normals[..., None], axis=2)
        points = rule.points + direction * NUDGE * heights * rule.normals
        return points.reshape(-1, self.geometry.dim)

    def just_inside(self, expression: Any, sides: Array, direction: int = -1) -> Any:
        """An expression for integrals over some sides, with x moved a hair into the body's cells.

        A coefficient may jump on the sides, as a sum of indicators does at the ends of its zones.
        With direction 1, x moves out of those cells instead.
        """
        rule, scope = self.rule(sides, 0), self.scope
        depth = float(np.linalg.norm(self.stepped(rule, 1) - self.stepped(rule, 0), axis=1).min())
        step = direction * 1e-7 / NUDGE * depth * scope.n
        return ufl.replace(expression, {scope.x: scope.x + step})

    def beyond(self, sides: Array, other: "Body") -> Array:
        """The cell of another body just outside each side, in that body's whole mesh, or -1."""
        if self.shares_mesh(other):
            cells = self.across(sides)
            return np.where(other.inside[cells], cells, -1)
        rule = self.rule(sides, 0)
        count = rule.weights.shape[1]
        found = other.locator.find(self.stepped(rule, 1)[count // 2 :: count])[0]
        return np.append(other.cells, -1)[found]

    def holds(self, other: "Body", cells: Array, points: Array) -> Array:
        """Whether some points, in some cells of another body's mesh, are in this body."""
        if self.shares_mesh(other):
            return self.inside[cells]
        return self.locator.find(points)[0] >= 0


def is_nodal(element: Any) -> bool:
    """Whether the dofs of an element are its values at points."""
    lagrange = element.element_family == basix.ElementFamily.P and not element.is_symmetric
    # The dofs of the Legendre and Bernstein variants are not.
    return bool(lagrange and element.basix_element.interpolation_is_identity)
