"""Evenly spaced streamlines in a section.

A streamline solves dx/ds = u/‖u‖. Lines are traced both ways from a lattice of seeds by the
midpoint rule, and each is cut where it comes too close to a longer one. That test of separation
follows Jobard and Lefer, "Creating evenly-spaced streamlines of arbitrary density" (1997).

The directions u/‖u‖ are interpolated on a raster, so lines pass from patch to patch, and go on
where a porous medium slows the flow by many orders of magnitude.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.model.solution import Solution

from .raster import Raster

# In steps of the raster.
_SPACING = 7
_STRIDE = 1.0
_SHORTEST = 16
_BORDER = 2


def trace(raster: Raster, solution: Solution) -> list[Array]:
    """The streamlines on a raster, each as rows of points in the direction of the flow."""
    section = raster.section
    velocity = np.nan_to_num(section.samples.of(solution, "velocity"))  # a solid is at rest
    velocity = raster.interpolation @ velocity * raster.stretch
    speed, along = np.linalg.norm(velocity, axis=1), velocity[:, section.axes]
    # Rounding errors have directions too: at walls, and where the flow only crosses a slice.
    moving = np.linalg.norm(along, axis=1) > 1e-2 * speed + 1e-13 * speed.max(initial=0)
    heading = (along[moving] / (raster.spacing * raster.stretch[section.axes])) @ (1, 1j)
    directions = np.zeros(raster.patches.shape, dtype=complex)
    directions.flat[raster.inside[moving]] = heading / abs(heading)

    step = 3 * _SPACING // 2
    rows, columns = (np.arange(min(step, count) // 2, count, step) for count in directions.shape)
    seeds = (rows[:, None] + 1j * columns)[directions[np.ix_(rows, columns)] != 0]
    paths = _spaced(_follow(directions, seeds), raster.patches)
    return [raster.points(np.column_stack([path.real, path.imag])) for path in paths]


def arrowheads(lines: list[Array], size: float) -> Array:
    """A triangle on each line in a plane. ``size`` is half its length."""
    heads = np.empty((len(lines), 3, 2))
    for number, line in enumerate(lines):
        at = int((0.25 + 0.5 * (0.618 * number % 1)) * len(line))  # staggered
        forward = line[at + 1] - line[at]
        forward /= np.linalg.norm(forward)
        side = 0.6 * forward[::-1] * (1, -1)
        heads[number] = line[at] + size * np.array([forward, side - forward, -side - forward])
    return heads


def _follow(directions: Array, seeds: Array) -> Array:
    """Paths by the midpoint rule, as rows of complex positions that are NaN beyond their ends.

    Each has its seed in the middle of its row.
    """
    count, heading = len(seeds), _bilinear(directions)
    paths = np.full((int(1.2 * sum(directions.shape) / _STRIDE), 2 * count), np.nan, complex)
    paths[0] = here = starts = np.tile(seeds, 2)
    strides, active = np.repeat([-_STRIDE, _STRIDE], count), np.arange(2 * count)
    move = strides * heading(here)
    for step in range(1, len(paths)):
        middle = heading(here + move / 2)  # the last move finds the midpoint well enough
        size = abs(middle)
        going = (size > 0.6) & ((abs(here - starts) > 0.6 * _STRIDE) | (step <= 4))
        if not going.all():
            kept = (each[going] for each in (active, here, starts, strides, middle, size))
            active, here, starts, strides, middle, size = kept
        if len(active) == 0:
            break
        move = middle * (strides / size)
        paths[step, active] = here = here + move
    return np.vstack([paths[:0:-1, :count], paths[:, count:]]).T


def _bilinear(values: Array) -> Callable[[Array], Array]:
    """The interpolant of values on a grid, at complex places. It is 0 just outside the grid."""
    table = np.zeros((4, *np.add(values.shape, 2 * _BORDER)), dtype=complex)
    corner, right = values[:-1, :-1], np.diff(values, axis=0)
    inner = slice(_BORDER, -_BORDER - 1)
    table[:, inner, inner] = corner, right[:, :-1], np.diff(values[:-1]), np.diff(right)
    width, rows = table.shape[2], table.reshape(4, -1).T.copy()

    def at(places: Array) -> Array:
        x, y = places.real + _BORDER, places.imag + _BORDER
        i, j = x.astype(int), y.astype(int)
        constant, by_x, by_y, by_both = rows.take(i * width + j, axis=0).T
        x, y = x - i, y - j
        return constant + by_x * x + (by_y + by_both * x) * y

    return at


def _spaced(paths: Array, patches: Array) -> list[Array]:
    """Thin out paths: longest first, keep the part round each seed that is clear of the others.

    ``patches`` holds the patch of each raster point, or -1 outside the domain.
    """
    reach, seed = _SPACING, paths.shape[1] // 2
    across = np.arange(-reach, reach + 1)
    distances = np.hypot(across[:, None], across)
    patches = np.pad(patches, (reach, reach + 2), constant_values=-1)
    width = patches.shape[1]
    offsets = (across[:, None] * width + across).ravel()
    clearance = np.full(patches.size, np.inf)
    lengths = np.isfinite(paths).sum(axis=1)
    lines = []
    for path in paths[np.argsort(-lengths, kind="stable")]:
        centre, path = np.isfinite(path[:seed]).sum(), path[np.isfinite(path)]
        pixels = (np.rint(path.real + reach) * width + np.rint(path.imag + reach)).astype(int)
        if clearance[pixels[centre]] < 0.8 * _SPACING:
            continue
        crowded, owners = clearance[pixels] < 0.3 * _SPACING, patches.flat[pixels]
        # Lines crowd together before they enter a membrane. They must still be seen to cross.
        crossings = (owners[1:] != owners[:-1]) & (owners[1:] >= 0) & (owners[:-1] >= 0)
        for step in np.flatnonzero(crossings):
            crowded[max(step - 2 * reach, 0) : step + 2 * reach] = False
        blocked = np.flatnonzero(crowded)
        start = blocked[blocked < centre].max(initial=-1) + 1
        stop = blocked[blocked > centre].min(initial=len(path))
        if stop - start >= _SHORTEST:
            lines.append(path[start:stop])
            near = (pixels[start:stop, None] + offsets).ravel()
            np.minimum.at(clearance, near, np.tile(distances.ravel(), stop - start))
    return lines
