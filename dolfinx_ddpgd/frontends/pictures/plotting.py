"""Pictures of a solution, drawn by Matplotlib so that they need no display and no OpenGL.

Everything is drawn on paper whose unit is the inch, with the domain's lower left at the origin.
"""

import os
import warnings
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import check_suffix
from dolfinx_ddpgd.core.storage.atomic import replacing
from dolfinx_ddpgd.model.solution import Solution, check_solution

from .colouring import BLANK, GREY, INK, Colouring, colour
from .outline import Outline
from .raster import Raster
from .rulers import Rulers, lay_rulers
from .section import Section, best_slice, has_flow
from .streamlines import arrowheads, trace
from .stretch import Stretch, stretch_factors
from .wall_surface import WallSurface

_LARGEST = np.array([10.0, 6.0])  # inches that the domain may take
_FONT = 9  # points
_BAND = 0.07  # inches: the width of a coloured wall


def plot(
    solution: Solution,
    path: str | os.PathLike[str],
    *,
    field: str = "velocity",
    streamlines: bool = True,
    title: str | None = None,
    log: bool = False,
    stretch: Stretch = "auto",
) -> None:
    """Draw a field, the outline of each physics and any baffles into a PNG file, atomically.

    A 3D domain is shown with a central slice along the flow, or for the shear with its walls.
    Cells in which the field does not exist are grey.

    Args:
        solution: From a model or a problem with a mesh.
        path: The file.
        field: Any field, of which a vector shows its magnitude; ``"subdomains"``; or
            ``"wall_shear"``, on the walls of the `WallShear` outputs. The field of one species is
            ``"concentration"``, and each of several has its own name.
        streamlines: Whether to draw those of the velocity, if there is one.
        title: Plain text above the picture.
        log: Colour by the logarithm, which shows the slow flow in a membrane beside a channel's.
        stretch: How many times wider to draw the thin direction, or a factor for each axis; 1 gives
            the true shape. ``"auto"`` stretches a domain more slender than 10:1 to about 4:1. The
            axes keep the true coordinates, and state the factor.

    Raises:
        InputError: If there is no such field or no mesh, the stretch is not valid, or the file's
            name is not a PNG's.
    """
    check_solution(solution)
    check_suffix(path, ".png", "pictures")
    outline = Outline(solution)
    factors = stretch_factors(outline.high - outline.low, stretch)
    section = Section(outline, *best_slice(solution, outline, field))
    colouring = colour(section, solution, field, log=log)

    paper = _Paper(section, factors)
    walls = colouring.walls
    if walls and outline.dim == 3:
        screens = walls.screens()
        picture = paper.draw_walls_in_space(walls, screens, colouring)
        caption = "the near walls are cut away" if screens.any() else ""
    else:
        picture, caption = paper.draw_field(colouring), section.describe()
        if streamlines and has_flow(solution):
            paper.draw_streamlines(trace(Raster(section, factors), solution), colouring.lines)
        paper.draw_rim(colouring.rim)
        picture = paper.draw_walls(walls, colouring) if walls else picture
    if outline.dim == 3:
        paper.draw_body()
    paper.draw_rulers(lay_rulers(outline.low, outline.high, factors, paper.place, _FONT / 72))
    paper.draw_headings(title, caption)
    if colouring.label:
        paper.draw_bar(picture, colouring)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        paper.figure.savefig(draft, format="png", dpi=150, bbox_inches="tight", pad_inches=0.2)


class _Paper:
    """A figure that has the shape of a stretched domain. Rulers and labels stand outside it."""

    def __init__(self, section: Section, stretch: Array) -> None:
        self._section, outline = section, section.outline
        view = stretch[:, None] * _projection(section)
        points = outline.surface.reshape(-1, outline.dim) @ view
        inches = (_LARGEST / np.ptp(points, axis=0)).min()
        self._view, self._origin = inches * view, inches * points.min(axis=0)
        self._metric = stretch**2
        self._size = np.maximum(inches * np.ptp(points, axis=0), 0.05)
        self._low, self._high = np.zeros(2), self._size  # of all that is drawn so far
        self.figure = Figure(figsize=self._size)
        self._axes = self.figure.add_axes((0, 0, 1, 1))
        self._axes.set(xlim=(0, self._size[0]), ylim=(0, self._size[1]))
        self._axes.set_axis_off()

    def place(self, points: Array) -> Array:
        """Where points of the domain lie on the paper."""
        return points @ self._view - self._origin

    def draw_field(self, colouring: Colouring) -> Any:
        """Colour the section, and return what Matplotlib needs for its colour bar."""
        mesh = Triangulation(*self.place(self._section.points).T, self._section.triangles)
        if colouring.walls:
            return self._shade(mesh, np.zeros(len(mesh.x)), ListedColormap([BLANK]))
        return self._shade(mesh, colouring.places(self._section.triangles), colouring.colours)

    def draw_walls(self, walls: WallSurface, colouring: Colouring) -> Any:
        """Colour a band along walls in 2D, on the fluid's side, so that a baffle shows both."""
        places = colouring.places(walls.pieces)[walls.pieces].mean(axis=1)
        points = self.place(walls.points)
        inward = walls.inward @ np.linalg.inv(self._view).T
        inner = points + _BAND * inward / np.linalg.norm(inward, axis=1, keepdims=True)
        corners = np.hstack([points[walls.pieces], inner[walls.pieces[:, ::-1]]])
        style = {"edgecolors": "face", "linewidths": 0.4, "zorder": 2.5, "clip_on": False}
        bands = PolyCollection(corners, cmap=colouring.colours, norm=Normalize(0, 1), **style)
        bands.set_array(places)
        return self._axes.add_collection(bands)

    def draw_walls_in_space(self, walls: WallSurface, screens: Array, colouring: Colouring) -> Any:
        """Colour walls in 3D from the back to the front, less the ``screens`` that face away."""
        towards = np.cross(*self._view.T)
        pieces = walls.pieces[~screens | (walls.areas() @ towards > 0)]
        pieces = pieces[np.argsort(walls.points[pieces].mean(axis=1) @ (towards * self._metric))]
        mesh = Triangulation(*self.place(walls.points).T, pieces)
        return self._shade(mesh, colouring.places(walls.pieces), colouring.colours)

    def draw_streamlines(self, lines: list[Array], colour: str) -> None:
        """Draw lines of the domain, each with an arrowhead."""
        lines = [self.place(each) for each in lines]
        self._draw_lines(lines, colour, 0.6, alpha=0.7)
        heads = PolyCollection(arrowheads(lines, 0.035), facecolors=colour, lw=0, alpha=0.85)
        self._axes.add_collection(heads)

    def draw_rim(self, colour: str) -> None:
        """Draw the outline in the section, with the baffles bolder."""
        section = self._section
        self._draw_lines(self.place(section.rim), colour, np.where(section.on_baffle, 2.0, 0.9))

    def draw_body(self) -> None:
        """Draw a 3D domain as glass behind its slice, with the edges before the slice on top."""
        section, creases = self._section, self._section.outline.creases()
        glass = {"facecolors": "#5b7fa6", "alpha": 0.07, "antialiased": False, "linewidths": 0}
        surface = self.place(section.outline.surface)
        self._axes.add_collection(PolyCollection(surface, zorder=0, **glass))
        behind = (creases.mean(axis=1) - section.level) @ section.front < 0
        self._draw_lines(self.place(creases[behind]), GREY, 0.7, zorder=0.5)
        self._draw_lines(self.place(creases[~behind]), GREY, 0.7, zorder=3)

    def draw_rulers(self, rulers: Rulers) -> None:
        """Draw rulers that were laid out on this paper."""
        self._draw_lines(rulers.strokes, GREY, 0.6)
        style = {"color": GREY, "size": _FONT, "ha": "center", "va": "center"}
        for each in rulers.inscriptions:
            self._axes.text(*each.centre, each.text, rotation=each.angle, **style)
            self._low = np.minimum(self._low, each.centre - each.reach(_FONT / 72))
            self._high = np.maximum(self._high, each.centre + each.reach(_FONT / 72))

    def draw_headings(self, title: str | None, caption: str) -> None:
        """Write a title above the picture, and a smaller caption between the two."""
        top = self._size[1] + 0.14
        for text, size, shade in ((caption, _FONT, GREY), (title, 13, INK)):
            if text:
                self._axes.text(0, top, text, color=shade, size=size, parse_math=False)
                top += 0.22

    def draw_bar(self, picture: Any, colouring: Colouring) -> None:
        """Draw the colour bar, below a wide picture and to the right of any other."""
        width, height = self._size
        if wide := width > 2.5 * height:
            inches = [0.25 * width, self._low[1] - 0.3, 0.5 * width, 0.14]
        else:
            inches = [self._high[0] + 0.25, 0.1 * height, 0.16, 0.8 * height]
        box = self.figure.add_axes(inches / np.tile(self._size, 2))
        scale, values = colouring.scale, colouring.values
        slack = 0 if scale.floor else 1e-3 * (scale.high - scale.low)  # less than one colour
        below, above = values < scale.low - slack, values > scale.high + slack
        beyond = int(below.any()) + 2 * int(above.any())
        extend = ("neither", "min", "max", "both")[beyond]
        location = "bottom" if wide else "right"
        bar = self.figure.colorbar(picture, box, location=location, extend=extend)
        places, texts = zip(*scale.ticks(), strict=True)
        bar.set_ticks(np.clip(places, 0, 1), labels=texts)
        bar.set_label(colouring.label, color=INK, size=11, parse_math=False)
        bar.outline.set_visible(False)
        box.tick_params(colors=GREY, labelsize=_FONT, length=3)

    def _shade(self, mesh: Triangulation, places: Array, colours: Any) -> Any:
        return self._axes.tripcolor(mesh, places, shading="gouraud", cmap=colours, vmin=0, vmax=1)

    def _draw_lines(self, lines: Any, colour: str, width: float | Array, **style: Any) -> None:
        style |= {"colors": colour, "linewidths": width, "capstyle": "round", "clip_on": False}
        self._axes.add_collection(LineCollection(lines, **style))


def _projection(section: Section) -> Array:
    """The matrix from space to a plane. A slice is seen from its front, above and to the right."""
    if section.outline.dim == 2:
        return np.eye(2)
    view = np.outer(-section.front, [0.42, 0.34])
    view[section.axes] = [[0.91, -0.16], [0.0, 0.93]]
    return view
