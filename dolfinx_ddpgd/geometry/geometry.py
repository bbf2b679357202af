"""A mesh with named regions and boundaries."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import basix.ufl
import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddpgd.core.errors import InputError, listing
from dolfinx_ddpgd.core.runtime.ranks import Ranks

from .arrays import CELL_TYPES, MeshArrays, checked_arrays, flatten, lagrange_element, place
from .checks import check_cells
from .compat import geometry_dofmap, geometry_element, serial_mesh
from .contact import unshared_contacts
from .gathering import SentMesh, check_source, gather, group_by_number, tagged
from .groups import Groups, Label
from .moves import Move, moves_of
from .selection import Chooser, Region, Selector, checked_indices, describe
from .topology import Topology

Names: TypeAlias = Mapping[str, Selector] | None


class Geometry:
    """A mesh whose cells and facets can be chosen by name, by number or by position.

    A *selector* is a name, a number, a `Region`, an array of indices, a predicate, or a list
    of these for their union. A predicate takes ``x`` of shape (3, n) and gives n booleans. It
    chooses the cells at whose midpoint it is true, and the facets at all of whose vertices it is.

    Args:
        mesh: A DOLFINx mesh. One that is distributed is gathered, so all its ranks must call.
        cell_tags: Numbers for regions.
        facet_tags: Numbers for boundaries and interior faces.
        regions: More names for cells, each with its selector.
        boundaries: More names for facets, each with its selector.

    Attributes:
        topology: The connectivity of ``mesh``, as arrays.
        input_cells: For each cell of ``mesh``, its index in the input: the row of an array, the
            place among the cells of a file, or the global index in a DOLFINx mesh. The pieces of
            a cell that was split all have its index.
        height: The z of a 2D mesh that was stored with three coordinates; otherwise 0.

    Raises:
        InputError: If cells are inverted or degenerate, or touch without sharing nodes.

    Example:
        >>> from mpi4py import MPI
        >>> import dolfinx
        >>> import dolfinx_ddpgd as dd
        >>> geometry = dd.Geometry(
        ...     dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4),
        ...     regions={"bed": lambda x: x[1] < 0.25},
        ...     boundaries={"inlet": lambda x: x[0] < 1e-9},
        ... )
        >>> geometry
        <Geometry of 32 triangle cells; regions: 'bed'; boundaries: 'inlet'>
        >>> geometry.region("bed")
        <Region 'bed' of 8 cells>
        >>> len(geometry.facets("inlet"))
        4
    """

    _split = ""  # the cells of the input that were split, in words
    _moves: tuple[Move, ...] | None = None
    _revolved = False

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        *,
        regions: Names = None,
        boundaries: Names = None,
    ) -> None:
        check_source(mesh, cell_tags, facet_tags)
        element, dim = geometry_element(mesh).sub_elements[0], mesh.topology.dim
        if mesh.comm.size == 1 and mesh.geometry.dim == dim:
            check_cells(mesh.geometry.x[:, :dim], geometry_dofmap(mesh), element)
            self._mesh, self.height = mesh, 0.0
            self.topology = Topology(mesh)
            self.input_cells: np.ndarray = self.cells()
            self._regions = Groups(group_by_number(*tagged(cell_tags)))
            self._boundaries = Groups(group_by_number(*tagged(facet_tags)))
            self._add_names(regions, boundaries)
            self._check_contacts()
        else:
            arrays, global_cells = gather(mesh, cell_tags, facet_tags)

            def built() -> Geometry:
                self._build(arrays, element)
                self.input_cells = global_cells[self.input_cells]
                self._add_names(regions, boundaries)
                self._check_contacts()
                return self

            vars(self).update(vars(self._shared(Ranks(mesh.comm), built)))
        self._source = mesh

    @classmethod
    def from_arrays(
        cls,
        points: ArrayLike,
        cells: ArrayLike,
        cell_type: str,
        *,
        regions: Names = None,
        boundaries: Names = None,
    ) -> Self:
        """A geometry from coordinates and connectivity. Every rank gives the whole mesh.

        Args:
            points: One row of coordinates for each node.
            cells: One row of nodes for each cell, in the order of DOLFINx. Their number says
                whether the cells are curved, and to what degree.
            cell_type: "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
            regions: Names for cells. Here a NumPy array lists rows of ``cells``.
            boundaries: Names for facets. Here a NumPy array has one row for each facet, with
                its vertices as rows of ``points``.
        """
        return cls._from(checked_arrays(points, cells, cell_type), regions, boundaries)

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The whole DOLFINx mesh, held by this rank alone and numbered alike on every rank.

        A rank that has not needed its facets so far finds them now.
        """
        for pair in ((self.dim - 1, 0), (self.dim - 1, self.dim), (self.dim, self.dim - 1)):
            self._mesh.topology.create_connectivity(*pair)
        return self._mesh

    @property
    def source(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh that was given, or else ``mesh``."""
        return self.mesh if self._source is self._mesh else self._source

    @property
    def dim(self) -> int:
        """The dimension of the cells and of the space that they fill: 2 or 3."""
        return self._mesh.topology.dim

    @property
    def regions(self) -> tuple[Label, ...]:
        """The names of the groups of cells; for groups with no name, their numbers."""
        return self._regions.labels

    @property
    def boundaries(self) -> tuple[Label, ...]:
        """The names of the groups of facets; for groups with no name, their numbers."""
        return self._boundaries.labels

    def cells(self, selector: "Selector | None" = None) -> np.ndarray:
        """The sorted indices of the cells that ``selector`` chooses; by default all."""
        if selector is None:
            return np.arange(len(self.topology.cell_vertices), dtype=np.int32)
        return Chooser(self, "region", self._regions, self._boundaries)(selector)

    def facets(self, selector: Selector) -> np.ndarray:
        """The sorted indices of the facets that ``selector`` chooses, interior ones included.

        A `Region` chooses the facets that surround it.
        """
        return Chooser(self, "boundary", self._boundaries, self._regions)(selector)

    def region(self, selector: "Selector | None" = None) -> Region:
        """The cells that ``selector`` chooses, by default all, as a place for some physics."""
        return Region(self, self.cells(selector), describe(selector))

    def tag(self, *, regions: Names = None, boundaries: Names = None) -> Self:
        """A geometry on the same mesh with more names. This one does not change."""
        other = copy.copy(self)
        other._regions, other._boundaries = self._regions.copy(), self._boundaries.copy()
        other._add_names(regions, boundaries)
        return other

    def cell_values(self, values: ArrayLike) -> Any:
        """A UFL coefficient with a number, a vector or a matrix in each cell.

        Args:
            values: One row for each cell of the input, in the order of `input_centres`.
        """
        from .cell_arrays import cell_values  # it needs this class

        return cell_values(self, values, "the cell values")

    def input_centres(self) -> np.ndarray:
        """The mean of the vertices of each cell of the input, in its order: (cells, dim)."""
        return self.topology.group_centres(self.input_cells)

    def morph(self, move: Callable[[Any], Any] | Mapping[Any, Callable[[Any], Any]]) -> Self:
        """A geometry on the same mesh whose shape depends on parameters. This one does not change.

        Selectors go on referring to the mesh as read. Data, probes and pictures refer to the moved
        one.

        Args:
            move: A function from the UFL coordinate of the mesh as read to its new position. Or a
                dict of such functions, by selector of boundaries and interfaces; the interior then
                follows. Flat walls that are not listed keep their planes, and curved ones stay.

        Example:
            A channel of any height h carries Poiseuille's rate h³Δp/(12ν).

            >>> from mpi4py import MPI
            >>> import dolfinx, dolfinx_ddpgd as dd
            >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
            >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
            >>> height, top = dd.Parameter("height", 0.5, 2), (lambda x: x[1] > 1 - 1e-9)
            >>> channel = dd.Geometry(mesh, boundaries=ends).morph({top: lambda x: (x[0], height)})
            >>> bcs = {"left": dd.Pressure(12), "right": dd.Pressure(0)}
            >>> flow = dd.Stokes(channel, viscosity=1, bcs=bcs, default=dd.NoSlip())
            >>> problem = dd.Problem(flow, outputs={"rate": dd.Flux("right")})
            >>> round(problem.solve({"height": 2}).outputs["rate"], 6)
            8.0
        """
        if self._moves is not None:
            raise InputError("This geometry morphs already. Give all moves in one call of morph.")
        other = self.tag()
        other._moves = moves_of(move, self.facets)
        return other

    def revolved(self) -> Self:
        """The body that this 2D mesh sweeps out about the x axis. This geometry does not change.

        The flow is axisymmetric with no swirl, and y ≥ 0 is the radius. The axis needs no
        condition. Every integral has the weight 2πy, so rates and forces are those of the whole
        body.

        Example:
            A pipe of radius 1 and length 1 carries Poiseuille's rate πΔp/(8ν).

            >>> from mpi4py import MPI
            >>> import dolfinx, dolfinx_ddpgd as dd
            >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
            >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
            >>> pipe = dd.Geometry(mesh, boundaries=ends).revolved()
            >>> bcs = {"left": dd.Pressure(8), "right": dd.Pressure(0)}
            >>> flow = dd.Stokes(pipe, viscosity=1, bcs=bcs, default=dd.NoSlip())
            >>> problem = dd.Problem(flow, outputs={"rate": dd.Flux("right")})
            >>> round(problem.solve({}).outputs["rate"], 5)
            3.14159
        """
        if self.dim != 2:
            raise InputError("revolved() is for a 2D mesh of half a section, and this one is 3D.")
        points = self._mesh.geometry.x[:, :2]
        if points[:, 1].min() < -self._axis_slack:
            raise InputError(
                "revolved() turns the mesh about the x axis, so y is a radius, but there is a node "
                f"at {place(points[points[:, 1].argmin()])}. Mesh only the half with y ≥ 0."
            )
        other = self.tag()
        other._revolved = True
        return other

    @property
    def _axis_slack(self) -> float:
        """The |y| up to which a node lies on the x axis, but for the rounding in a mesh file."""
        return 1e-7 * float(abs(self._mesh.geometry.x[:, 1]).max())

    def _describe_facets(self, facets: ArrayLike) -> str:
        """A few words that help to find some facets, for a message."""
        chosen = np.asarray(facets, dtype=np.int32).ravel()
        if not len(chosen):
            return "no facets"
        labels = self._boundaries.holding(chosen)
        owners = f" of {listing(labels, most=6)}" if labels else ""
        corners = self.topology.vertex_points[self.topology.facet_vertices[chosen[0]]]
        where = place(corners.mean(axis=0))
        if len(chosen) == 1:
            return f"1 facet{owners} at {where}"
        return f"{len(chosen)} facets{owners}, one at {where}"

    def __repr__(self) -> str:
        split = f", with {self._split} split" if self._split else ""
        cells = f"{self._mesh.topology.cell_name()} cells{split}{', revolved' * self._revolved}"
        return (
            f"<Geometry of {len(self.input_cells)} {cells}; "
            f"regions: {listing(self.regions) or 'none'}; "
            f"boundaries: {listing(self.boundaries) or 'none'}>"
        )

    @classmethod
    def _from(cls, arrays: MeshArrays, regions: Names, boundaries: Names) -> Self:
        """A geometry from checked arrays. Indices in selectors refer to those arrays."""
        self = cls.__new__(cls)
        find = self._build(arrays, lagrange_element(arrays.cell_type, arrays.cells.shape[1]))
        self._source = self._mesh

        def input_cells(rows: np.ndarray) -> np.ndarray:
            rows = checked_indices(rows, self.input_cells.max() + 1, "region")
            return np.flatnonzero(np.isin(self.input_cells, rows))

        def input_facets(rows: np.ndarray) -> np.ndarray:
            width = self.topology.facet_vertices.shape[1]
            if rows.shape[1:] != (width,) or rows.dtype.kind not in "iu" or (find(rows) < 0).any():
                raise InputError(
                    "Some rows of a boundary are not facets of the cells. "
                    f"Give the {width} vertices of each facet as integer point indices."
                )
            return find(rows)

        self._add_names(_translate(regions, input_cells), _translate(boundaries, input_facets))
        self._check_contacts()
        return self

    @classmethod
    def _shared(cls, ranks: Ranks, make: Callable[[], Self]) -> Self:
        """The geometry that rank 0 makes. The others get it as arrays, and compute nothing."""
        made: list[Self] = []

        def as_arrays() -> tuple[dict[str, Any], SentMesh]:
            made.append(make())
            plain = {k: v for k, v in vars(made[0]).items() if k not in ("_mesh", "_source")}
            return plain, SentMesh.of(made[0]._mesh)

        plain, sent = ranks.on_root(as_arrays)
        if made:
            return made[0]
        self = cls.__new__(cls)
        vars(self).update(plain)
        self._mesh = self._source = sent.mesh(self.topology.cell_vertices)
        return self

    def _build(self, arrays: MeshArrays, element: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Make the mesh and its groups. Returns the search for facets by their input points."""
        dim = CELL_TYPES[arrays.cell_type]
        used, cells = np.unique(arrays.cells, return_inverse=True)
        cells = cells.reshape(arrays.cells.shape)
        points, self.height = flatten(arrays.points[used], dim)
        check_cells(points, cells, element)
        self._mesh = serial_mesh(points, cells, basix.ufl.blocked_element(element, shape=(dim,)))
        self.topology = Topology(self._mesh)
        rows = np.array(self._mesh.topology.original_cell_index)
        self.input_cells = rows if arrays.origins is None else arrays.origins[rows]
        self._split = arrays.split

        nodes = used[np.asarray(self._mesh.geometry.input_global_indices)]
        vertex_of = np.full(len(arrays.points) + 1, -1)
        vertex_of[nodes[self.topology.vertex_nodes]] = np.arange(len(self.topology.vertex_nodes))

        def find(rows: np.ndarray) -> np.ndarray:
            known = np.clip(rows.astype(np.int64), -1, len(arrays.points))
            return self.topology.find_facets(vertex_of[known])

        cell_of = np.argsort(rows)
        self._regions = Groups(g._replace(members=cell_of[g.members]) for g in arrays.regions)
        # A file may tag the walls of cells that it leaves out.
        self._boundaries = Groups(
            g._replace(members=np.setdiff1d(find(g.members), [-1])) for g in arrays.boundaries
        )
        return find

    def _add_names(self, regions: Names, boundaries: Names) -> None:
        for name, selector in _entries(regions).items():
            self._regions.add(name, self.cells(selector), selector)
        for name, selector in _entries(boundaries).items():
            self._boundaries.add(name, self.facets(selector), selector)

    def _check_contacts(self) -> None:
        facets, cells = unshared_contacts(self._mesh, self.topology, self._boundaries.tagged())
        if not len(facets):
            return
        labels = self._regions.holding(np.append(cells, self.topology.facet_cells[facets, 0]))
        subject = f"Cells of {listing(labels, most=6)}" if labels else "Cells"
        raise InputError(
            f"{subject} touch or overlap without sharing nodes, along "
            f"{self._describe_facets(np.unique(facets))}. Mesh the parts together; in gmsh, use "
            "occ.fragment or BooleanFragments. Tag a slit that is meant as a boundary."
        )


def _entries(names: Names) -> Mapping[str, Selector]:
    if names is not None and not isinstance(names, Mapping):
        raise InputError(
            f"Regions and boundaries are named by a dict, as in {{'inlet': 1}}, not by {names!r}."
        )
    return names or {}


def _translate(names: Names, convert: Callable[[np.ndarray], np.ndarray]) -> Names:
    def translated(selector: Any) -> Any:
        if type(selector) in (tuple, list):
            return [translated(each) for each in selector]
        return convert(selector) if isinstance(selector, np.ndarray) else selector

    return {name: translated(selector) for name, selector in _entries(names).items()}
