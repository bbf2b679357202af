"""A regular grid over a section, filled from its triangles by scan conversion."""

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array

from .section import Section

_POINTS = 50_000
_SLACK = 1e-6


class Raster:
    """A grid over a section whose steps look square once the domain is stretched.

    Args:
        section: What it covers.
        stretch: The factor by which each axis is drawn longer.

    Attributes:
        spacing: The length of a step along each of the section's two axes.
        patches: The patch at each grid point, or -1 outside the domain and beside a baffle.
        inside: The flat indices of the points that have a patch.
        interpolation: The matrix from values at the section's points to values at those.
    """

    def __init__(self, section: Section, stretch: Array) -> None:
        self.section, self.stretch = section, stretch
        outline, axes = section.outline, section.axes
        self._low, size = outline.low[axes], (outline.high - outline.low)[axes]
        drawn = size * stretch[axes]
        shape = np.clip(drawn / np.sqrt(drawn.prod() / _POINTS), 8, _POINTS / 8).astype(int)
        self.spacing = size / (shape - 1)

        places = (section.points[:, axes] - self._low) / self.spacing
        triangles, pixels, weights = _covered(places[section.triangles])
        chosen = np.full(shape, -1)
        chosen[tuple(pixels.T)] = np.arange(len(pixels))
        # A gap in the grid keeps streamlines from stepping over a wall of no thickness.
        baffles = (section.rim[section.on_baffle][..., axes] - self._low) / self.spacing
        chosen[tuple(_around(baffles).clip(0, shape - 1).T)] = -1

        self.inside = np.flatnonzero(chosen >= 0)
        rows = chosen.flat[self.inside]
        corners = section.triangles[triangles[rows]]
        entries = (weights[rows].ravel(), corners.ravel(), 3 * np.arange(len(rows) + 1))
        self.interpolation = sparse.csr_array(entries, shape=(len(rows), len(places)))
        self.patches = np.full(shape, -1)
        self.patches.flat[self.inside] = section.samples.patch_numbers[corners[:, 0]]

    def points(self, places: Array) -> Array:
        """The coordinates in the domain of rows of places, which count the grid's steps."""
        points = np.full((len(places), self.section.outline.dim), self.section.level)
        points[:, self.section.axes] = self._low + places * self.spacing
        return points


def _covered(corners: Array) -> tuple[Array, Array, Array]:
    """The points with whole coordinates in triangles, whose corners are (triangles, 3, 2).

    Along each line of constant first coordinate, the three barycentric coordinates are linear, and
    the triangle is the interval in which none is negative.

    Returns:
        For each such point: its triangle, its two coordinates, and its barycentric coordinates.
    """
    x, y = corners.T.copy()
    first, last = np.ceil(x.min(axis=0) - _SLACK), np.floor(x.max(axis=0) + _SLACK)
    bottom, top = np.ceil(y.min(axis=0) - _SLACK), np.floor(y.max(axis=0) + _SLACK)
    areas = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
    is_empty = (abs(areas) < 1e-12) | (top < bottom)
    triangles, lines = _ranges(first, np.where(is_empty, first - 1, last))

    x, y, areas = x[:, triangles] - lines, y[:, triangles], areas[triangles]
    following, preceding = [1, 2, 0], [2, 0, 1]
    offsets = (x[following] * y[preceding] - x[preceding] * y[following]) / areas
    slopes = (x[preceding] - x[following]) / areas
    ends = -(offsets + _SLACK) / np.where(slopes == 0, 1, slopes)
    start = np.maximum(np.where(slopes > 0, ends, -np.inf).max(axis=0), bottom[triangles])
    stop = np.minimum(np.where(slopes < 0, ends, np.inf).min(axis=0), top[triangles])
    spans, heights = _ranges(np.ceil(start), np.floor(stop))
    weights = offsets[:, spans] + slopes[:, spans] * heights
    return triangles[spans], np.column_stack([lines[spans], heights]), weights.T


def _around(segments: Array) -> Array:
    """The grid points at the corners of the squares through which some segments pass."""
    steps = segments[:, 1] - segments[:, 0]
    counts = np.ceil(2 * np.linalg.norm(steps, axis=1)) + 1
    owners, numbers = _ranges(np.zeros(len(counts)), counts)
    points = segments[owners, 0] + (numbers / counts[owners])[:, None] * steps[owners]
    return (np.floor(points).astype(int)[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)


def _ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """All whole numbers from each first to its last, as the index of the pair and the number."""
    counts = np.maximum(last - first + 1, 0).astype(int)
    owners = np.arange(len(counts)).repeat(counts)
    steps = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    return owners, first[owners].astype(int) + steps
