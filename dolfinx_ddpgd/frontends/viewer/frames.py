"""What the viewer's picture shows, as arrays. They are computed away from the rendering thread."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.frontends.pictures.colour_scale import ColourScale
from dolfinx_ddpgd.frontends.pictures.colouring import Colouring, colour
from dolfinx_ddpgd.frontends.pictures.raster import Raster
from dolfinx_ddpgd.frontends.pictures.section import Section
from dolfinx_ddpgd.frontends.pictures.streamlines import trace
from dolfinx_ddpgd.model.solution import Solution


@dataclass(frozen=True)
class Look:
    """The page's settings for the picture.

    Attributes:
        field: What it is coloured by.
        log: Whether the colour scale is logarithmic.
        hold: Whether the colour scale stays as it last was for that field.
        streamlines: Whether they are drawn.
        axis: In 3D, the axis normal to the slice.
        position: In 3D, where the slice is, from 0 to 1.
        stretch: The factor by which each axis is drawn longer.
    """

    field: str
    log: bool
    hold: bool
    streamlines: bool
    axis: int
    position: float
    stretch: Array


@dataclass(frozen=True)
class Frame:
    """All that changes in the picture."""

    section: Section
    colouring: Colouring
    streamlines: list[Array]
    stretch: Array


class Framer:
    """Makes the frames of one model's solutions, and keeps what the next frame can use again."""

    def __init__(self, section: Section) -> None:
        self._section = section
        self._raster: Raster | None = None
        self._scales: dict[tuple[str, bool], ColourScale] = {}

    def of(self, solution: Solution, look: Look) -> Frame:
        """The frame that shows a solution, in its own shape."""
        outline = self._section.outline.moved(solution)
        if (look.axis, look.position) == (self._section.axis, self._section.position):
            self._section = self._section.moved(outline)
        else:
            self._section = Section(outline, look.axis, look.position)
        lines = trace(self._raster_for(look.stretch), solution) if look.streamlines else []
        return Frame(self._section, self._colouring(solution, look), lines, look.stretch)

    def _raster_for(self, stretch: Array) -> Raster:
        last = self._raster
        if last and last.section is self._section and np.array_equal(last.stretch, stretch):
            return last
        self._raster = Raster(self._section, stretch)
        return self._raster

    def _colouring(self, solution: Solution, look: Look) -> Colouring:
        colouring = colour(self._section, solution, look.field, log=look.log)
        if not colouring.label:
            return colouring
        key = look.field, look.log
        if not (look.hold and key in self._scales):
            self._scales[key] = colouring.scale.rounded()
        return replace(colouring, scale=self._scales[key])
