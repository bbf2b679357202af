"""Turning names, numbers and predicates into cells and facets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import dolfinx
import numpy as np

from dolfinx_ddpgd.core.errors import InputError, unknown_name

from .arrays import place
from .groups import Groups, Label, union

if TYPE_CHECKING:
    from .geometry import Geometry

Predicate: TypeAlias = Callable[[np.ndarray], np.ndarray]
Selector: TypeAlias = "Label | Predicate | Region | np.ndarray | Sequence[Selector]"


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """Some cells of a geometry, as `Geometry.region` gives them.

    Attributes:
        geometry: The geometry that the cells belong to.
        cells: Their sorted indices in ``mesh``.
        name: What messages call the region.
    """

    geometry: "Geometry"
    cells: np.ndarray
    name: str

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The whole mesh of the geometry, not only these cells."""
        return self.geometry.mesh

    def __repr__(self) -> str:
        return f"<Region {self.name!r} of {len(self.cells)} cells>"


@dataclass
class Chooser:
    """Resolves selectors to the cells of a geometry, or to its facets.

    Attributes:
        geometry: The geometry to choose from.
        kind: ``"region"`` for cells, or ``"boundary"`` for facets.
        groups: The named sets of that kind.
        other_groups: The sets of the other kind, to explain a name that is used in the wrong place.
    """

    geometry: "Geometry"
    kind: str
    groups: Groups
    other_groups: Groups

    def __call__(self, selector: Selector) -> np.ndarray:
        """The sorted indices that ``selector`` stands for."""
        if isinstance(selector, str | int | np.integer) and not isinstance(selector, bool):
            return self._labelled(selector if isinstance(selector, str) else int(selector))
        if isinstance(selector, Region):
            return self._of_region(selector)
        if isinstance(selector, np.ndarray):
            return self._listed(selector)
        if callable(selector):
            return self._satisfying(selector)
        # Exact types: the (dim, tag) record of a DOLFINx physical group is not a union.
        if type(selector) in (tuple, list) and isinstance(selector, Sequence) and selector:
            return union(self(each) for each in selector)
        raise InputError(
            f"Cannot choose a {self.kind} with {selector!r}. Give a name, a number, a function "
            "of x, a Region, or a list of these."
        )

    @property
    def _vertices(self) -> np.ndarray:
        topology = self.geometry.topology
        return topology.cell_vertices if self.kind == "region" else topology.facet_vertices

    def _labelled(self, label: Label) -> np.ndarray:
        members = self.groups.find(label)
        if members is None:
            message = str(unknown_name(self.kind, label, self.groups.labels))
            if self.other_groups.find(label) is not None:
                other = "boundary" if self.kind == "region" else "region"
                message += f" {label!r} is a {other}, not a {self.kind}."
            elif not self.groups.labels:
                message += " Choose by a function of x, or tag the mesh."
            raise InputError(message)
        if not len(members):
            raise InputError(
                f"The {self.kind} {label!r} lies on no cell of the mesh. In gmsh, embed it or "
                "fragment the shapes, and put the cells beside it in a physical group."
            )
        return members

    def _of_region(self, region: Region) -> np.ndarray:
        if region.geometry._mesh is not self.geometry._mesh:
            raise InputError(
                f"The region {region.name!r} belongs to another mesh. "
                "Take all regions from one Geometry."
            )
        if self.kind == "region":
            return region.cells
        topology = self.geometry.topology
        cells, local = topology.boundary(region.cells).T
        return union([topology.cell_facets[cells, local]])

    def _listed(self, indices: np.ndarray) -> np.ndarray:
        return union([checked_indices(indices, len(self._vertices), self.kind)])

    def _satisfying(self, predicate: Predicate) -> np.ndarray:
        points = self.geometry.topology.vertex_points
        if self.kind == "region":
            midpoints = self.geometry.topology.midpoints(self.geometry.cells())
            chosen, rule = self._evaluate(predicate, midpoints), "the midpoint of any cell"
        else:
            chosen = self._evaluate(predicate, points)[self._vertices].all(axis=1)
            rule = "all the vertices of any facet"
        if not chosen.any():
            raise InputError(
                f"The function that chooses a {self.kind} is not true at {rule}. The mesh reaches "
                f"from {place(points.min(axis=0))} to {place(points.max(axis=0))}: check the "
                "units and the tolerance."
            )
        return union([np.flatnonzero(chosen)])

    def _evaluate(self, predicate: Predicate, points: np.ndarray) -> np.ndarray:
        x = np.full((3, len(points)), self.geometry.height)
        x[: points.shape[1]] = points.T
        values = np.asarray(predicate(x))
        if values.dtype != bool or values.shape not in ((), (len(points),)):
            raise InputError(
                f"The function that chooses a {self.kind} gave {values.dtype} values of shape "
                f"{values.shape}. For x of shape (3, n) it must give n booleans, as x[0] < 1 does."
            )
        return np.broadcast_to(values, len(points))


def checked_indices(indices: np.ndarray, count: int, kind: str) -> np.ndarray:
    """``indices``, once they are known to be a list of integers below ``count``."""
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not indices.size:
        raise InputError(
            f"An array of shape {indices.shape} and type {indices.dtype} cannot choose a {kind}. "
            "Give one or more integer indices."
        )
    if indices.min() < 0 or indices.max() >= count:
        raise InputError(
            f"The indices of a {kind} run from {indices.min()} to {indices.max()}. "
            f"They must be from 0 to {count - 1}."
        )
    return indices


def describe(selector: "Selector | None") -> str:
    """A readable name for the cells that ``selector`` chooses."""
    if selector is None:
        return "domain"
    if isinstance(selector, str):
        return selector
    if isinstance(selector, int | np.integer):
        return f"region {selector}"
    if isinstance(selector, Region):
        return selector.name
    if isinstance(selector, tuple | list):
        return " + ".join(describe(each) for each in selector)
    name = getattr(selector, "__name__", "")
    return name if name.isidentifier() else "region"
