"""The colours of a section, alike in plots and in the viewer."""

from dataclasses import dataclass, replace
from typing import Any

import matplotlib
import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, unknown_name
from dolfinx_ddpgd.frontends.export.wall_values import WALL_SHEAR
from dolfinx_ddpgd.model.solution import Solution

from .colour_scale import ColourScale
from .section import Section
from .wall_surface import WallSurface

SUBDOMAINS = "subdomains"
INK = "#1d2733"
GREY = "#66727f"
BLANK = "#e2e8f0"  # a section whose walls have the colours, and cells that lack the field


@dataclass(frozen=True)
class Colouring:
    """A number for each point of a section, and how to show it.

    Attributes:
        label: The heading of the colour bar; empty where the numbers only tell parts apart.
        values: The number at each point; NaN where the field does not exist.
        scale: Where each number lies on the colour map.
        colours: A Matplotlib colour map.
        lines: A colour for streamlines that shows against it.
        rim: A colour for the outline.
        walls: If given, the numbers are those of its points, and the section is blank.
    """

    label: str
    values: Array
    scale: ColourScale
    colours: Any
    lines: str = INK
    rim: str = INK
    walls: WallSurface | None = None

    def places(self, triangles: Array) -> Array:
        """The place of each point on the colour bar, for shading linearly over some triangles."""
        values = self.values
        if self.scale.floor:
            # The line that best fits log x on (0, 1) starts near log 0.1. Without this bound, the
            # zero on a wall would darken the whole triangle beside it.
            corners = values[triangles]
            peaks = np.take_along_axis(corners, abs(corners).argmax(axis=1)[:, None], axis=1)
            is_small = abs(corners) < abs(peaks) / 10
            values = values.copy()
            values[triangles[is_small]] = np.broadcast_to(peaks / 10, corners.shape)[is_small]
        return self.scale.places(values)


def choices(solution: Solution) -> dict[str, str]:
    """The fields that a picture of this solution can be coloured by, each with its label."""
    labels = {}
    for name in solution._names:
        magnitude = "speed" if name == "velocity" else f"|{name}|"
        labels[name] = magnitude if solution.fields[name].ndim > 1 else name
    if solution._stresses:
        labels[WALL_SHEAR] = "wall shear"
    return labels | {SUBDOMAINS: SUBDOMAINS}


def colour(section: Section, solution: Solution, field: str, *, log: bool = False) -> Colouring:
    """The colouring of a section by a field's value or magnitude, or by subdomain."""
    labels = choices(solution)
    if field not in labels:
        field = {label: name for name, label in labels.items()}.get(field, field)
    if field == WALL_SHEAR and field not in labels:
        raise InputError("There is no wall shear to show. Give the problem a WallShear output.")
    if field not in labels:
        raise unknown_name("field", field, labels)
    if field == SUBDOMAINS:
        # An odd number of colours makes no stripes on arrays whose width is a power of two.
        colours = matplotlib.colors.ListedColormap(matplotlib.colormaps["Set3"].colors[:7])
        return Colouring("", section.subdomains % 7.0, ColourScale(-0.5, 6.5), colours)
    if field == WALL_SHEAR and solution._stresses:
        walls = WallSurface(solution)
        colouring = colour_values(labels[field], walls.stresses, walls.patch_numbers, log=log)
        lines = "#9aa6b4" if section.outline.dim == 2 else colouring.lines
        return replace(colouring, lines=lines, rim=GREY, walls=walls)
    values = section.samples.of(solution, field)
    is_species = field in section.outline.tiling.species
    patches = section.samples.patch_numbers
    return colour_values(labels[field], values, patches, log=log, is_species=is_species)


def colour_values(
    label: str, values: Array, patches: Array, *, log: bool, is_species: bool = False
) -> Colouring:
    """The colouring by a scalar, or a vector's magnitude, at points whose patches are given."""
    is_vector = values.ndim > 1
    values = np.linalg.norm(values, axis=1) if is_vector else values
    exists, lines, rim = ~np.isnan(values), INK, INK
    if is_vector:
        scale = ColourScale(0.0, float(values[exists].max(initial=0)) or 1.0)
        colours, lines, rim = matplotlib.colormaps["viridis"], "#ffffff", INK if log else "#d9975b"
        # By logarithms most of a channel is at the top, where white lines would vanish in yellow.
        colours = _shortened(colours) if log else colours
    elif is_species:
        # Dark lines would vanish at the dark end.
        scale = ColourScale.of_species(values[exists])
        colours = _shortened(matplotlib.colormaps["YlOrRd"])
    else:
        scale, colours = ColourScale.of_scalar(values[exists]), matplotlib.colormaps["RdYlBu_r"]
    scale = scale.logarithmic(values[exists], patches[exists]) if log else scale
    scale = scale.without_noise() if is_species else scale
    return Colouring(label, values, scale, colours.with_extremes(bad=BLANK), lines, rim)


def _shortened(colours: Any) -> Any:
    """A colour map without its last fifth."""
    return matplotlib.colors.ListedColormap(colours(np.linspace(0, 0.8, 256)))
