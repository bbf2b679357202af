"""The flat part of a domain that a picture shows: all of it in 2D, and a slice in 3D."""

from copy import copy

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.nodal import CellMesh
from dolfinx_ddpgd.frontends.export.lattices import subdivision
from dolfinx_ddpgd.model.solution import Solution

from .outline import Outline
from .samples import Samples

_SQUARES = 30_000  # coarse cells are divided until a section has about so many
# With a simplex's vertices sorted by height and some below a plane, the edges of each piece.
_CUTS = {
    3: ((1, ((0, 1), (0, 2))), (2, ((0, 2), (1, 2)))),
    4: (
        (1, ((0, 1), (0, 2), (0, 3))),
        (2, ((0, 2), (0, 3), (1, 3))),
        (2, ((0, 2), (1, 3), (1, 2))),
        (3, ((0, 3), (1, 3), (2, 3))),
    ),
}


class Section:
    """The flat part of a domain that a picture shows, covered by small triangles.

    Args:
        outline: That of the domain.
        axis: In 3D, the coordinate axis normal to the slice.
        position: In 3D, where the slice is: from 0 to 1 across the domain.

    Attributes:
        points: The triangles' corners, with the domain's own number of coordinates.
        triangles: Rows of three points.
        subdomains: The subdomain of each point.
        samples: Evaluates fields at the points.
        rim: The ends of the segments in which the outline meets the section.
        on_baffle: Marks those segments that are baffles.
        axes: The two coordinates that vary in the section.
        level: In 3D, the value of the coordinate that does not vary.
    """

    def __init__(self, outline: Outline, axis: int, position: float) -> None:
        self.outline, self.axis, self.position = outline, axis, position
        self.axes = [each for each in range(3) if each != axis]
        self.level, patches = 0.0, outline.patches
        if outline.dim == 2:
            count = sum(len(each.labels) for each in patches)
            parts = [_whole(each.mesh, _steps(count, 24)) for each in patches]
            self.rim, self.on_baffle = outline.surface, outline.on_baffle
        else:
            # Slightly off the mark, so that rounding cannot pick a side at a face in the plane.
            share = 1e-6 + (1 - 3e-6) * position
            self.level = float(outline.low[axis] + share * (outline.high - outline.low)[axis])
            parts = [_slice(each.mesh, axis, self.level) for each in patches]
            self.rim, pieces = _cut(outline.surface, axis, self.level)
            self.on_baffle = outline.on_baffle[pieces]
        triangles, subdomains, start = [], [], 0
        for patch, (cells, _, corners) in zip(patches, parts, strict=True):
            triangles.append(corners + start)
            subdomains.append(patch.labels[cells])
            start += len(cells)
        self.triangles = np.concatenate(triangles[::-1])  # where patches overlap, the first shows
        self.samples = Samples(outline.tiling, patches, [part[:2] for part in parts])
        self.points, self.subdomains = self.samples.points(patches), np.concatenate(subdomains)

    @property
    def front(self) -> Array:
        """The unit normal from whose side the first of `axes` points right, and the second up."""
        return np.cross(*np.eye(3)[self.axes])

    def moved(self, outline: Outline) -> "Section":
        """The same section of another shape of the domain, whose outline is given."""
        if outline is self.outline:
            return self
        if outline.dim == 3:  # the plane meets other cells now
            return Section(outline, self.axis, self.position)
        section = copy(self)
        section.outline, section.rim = outline, outline.surface
        section.points = self.samples.points(outline.patches)
        return section

    def describe(self) -> str:
        """The position of a 3D slice, as text for a caption; empty in 2D."""
        if self.outline.dim == 2:
            return ""
        size = (self.outline.high - self.outline.low)[self.axis]
        level = round(self.level, 3 - int(np.floor(np.log10(size)))) + 0.0
        return f"slice at {'xyz'[self.axis]} = {level:g}"


def best_slice(solution: Solution, outline: Outline, field: str = "") -> tuple[int, float]:
    """The axis and position of a slice that least flow crosses, and that meets cells.

    It is central to the cells that have the field, and among those to the ones that have a flow.
    """
    if outline.dim == 2:
        return 2, 0.5
    size = outline.high - outline.low
    crossing = size / size.max()
    if has_flow(solution):
        sums = abs(solution.fields["velocity"]).sum(axis=0)
        crossing = 1e-4 * crossing + sums / (sums.max() or 1)
    axis = int(crossing.argmin())
    heights = [each.mesh.points[each.mesh.nodes.cells, axis] for each in outline.patches]
    spans = np.vstack([np.c_[h.min(axis=1), h.mean(axis=1), h.max(axis=1)] for h in heights])
    chosen = np.ones(len(spans), dtype=bool)
    for name in (each for each in (field, "velocity") if each in solution._names):
        has = np.concatenate([outline.tiling.has(tile, name) for tile in range(len(heights))])
        chosen = chosen & has if (chosen & has).any() else chosen
    lows, centres, highs = (spans[chosen].T - outline.low[axis]) / size[axis]
    middle = 0.5 if chosen.all() else float(lows.min() + highs.max()) / 2
    if ((lows <= middle) & (highs > middle + 0.001)).any():
        return axis, middle
    return axis, float(centres[abs(centres - middle).argmin()])


def has_flow(solution: Solution) -> bool:
    """Whether a solution has a velocity field to draw streamlines of."""
    dim = solution._placed[0].mesh.dim
    return "velocity" in solution._names and solution.fields["velocity"].shape[1:] == (dim,)


def _steps(cells: int, most: int) -> int:
    """Into how many steps to divide each cell's edges, for a section of so many cells."""
    return int(np.clip(np.sqrt(_SQUARES / max(cells, 1)), 1, most))


def _whole(mesh: CellMesh, steps: int) -> tuple[Array, Array, Array]:
    """Triangulate a 2D mesh: each point's cell and reference coordinates, and the triangles."""
    places, triangles = subdivision(2, mesh.nodes.cell.simplex, steps)
    cells = np.arange(len(mesh.nodes.cells))
    triangles = (triangles + len(places) * cells[:, None, None]).reshape(-1, 3)
    return cells.repeat(len(places)), np.tile(places, (len(cells), 1)), triangles


def _slice(mesh: CellMesh, axis: int, level: float) -> tuple[Array, Array, Array]:
    """Cut a 3D mesh by a plane, by marching tetrahedra on a subdivision of each cell.

    Returns each point's cell and reference coordinates, and the triangles.
    """
    heights = mesh.points[mesh.nodes.cells, axis] - level
    bulge = 0.2 * np.ptp(heights, axis=1) * (mesh.nodes.basis.degree > 1)
    cells = np.flatnonzero((heights.min(axis=1) < bulge) & (heights.max(axis=1) >= -bulge))
    places, tetrahedra = subdivision(3, mesh.nodes.cell.simplex, _steps(4 * len(cells), 8))
    heights = heights[cells] @ mesh.nodes.basis.values(places).T
    below = (heights < 0)[:, tetrahedra].sum(axis=2)
    owners, crossed = np.nonzero((below > 0) & (below < 4))
    corners = tetrahedra[crossed] + len(places) * owners[:, None]
    # Within a cell, the triangles that end on one edge share their point there.
    starts, ends, _ = _crossed_edges(corners, heights.ravel())
    edges, triangles = np.unique(starts * heights.size + ends, return_inverse=True)
    starts, ends = np.divmod(edges, max(heights.size, 1))
    pairs = places[starts % len(places)], places[ends % len(places)]
    references = _crossings(*pairs, heights.flat[starts], heights.flat[ends])
    return cells[starts // len(places)], references, triangles.reshape(-1, 3)


def _cut(triangles: Array, axis: int, level: float) -> tuple[Array, Array]:
    """The segments in which triangles in space meet a plane, and the triangle of each."""
    points = triangles.reshape(-1, 3)
    heights = points[:, axis] - level
    starts, ends, sources = _crossed_edges(np.arange(len(points)).reshape(-1, 3), heights)
    return _crossings(points[starts], points[ends], heights[starts], heights[ends]), sources


def _crossed_edges(simplices: Array, heights: Array) -> tuple[Array, Array, Array]:
    """Intersect simplices with a plane, given the signed height of each vertex above it.

    Returns:
        For each corner of the resulting segments or triangles, the lower and the upper vertex of
        the edge that it lies on; and for each of those pieces, the simplex that it comes from.
    """
    ordered = np.take_along_axis(simplices, heights[simplices].argsort(axis=1), axis=1)
    below = (heights[simplices] < 0).sum(axis=1)
    edges, sources = [], []
    for count, pairs in _CUTS[simplices.shape[1]]:
        sources.append(np.flatnonzero(below == count))
        edges.append(ordered[sources[-1]][:, np.array(pairs)])
    starts, ends = np.moveaxis(np.concatenate(edges), 2, 0)
    return starts, ends, np.concatenate(sources)


def _crossings(starts: Array, ends: Array, lower: Array, upper: Array) -> Array:
    """The points at height 0 on some edges, whose starts and ends have given heights."""
    return starts + (lower / (lower - upper))[..., None] * (ends - starts)
