"""The viewer's picture: PyVista actors, rendered off screen."""

import os
from typing import Any

import numpy as np
import pyvista
from vtkmodules.vtkCommonCore import vtkLogger, vtkObject

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import MissingDependencyError
from dolfinx_ddpgd.frontends.pictures.colouring import BLANK, GREY, Colouring
from dolfinx_ddpgd.frontends.pictures.outline import Outline
from dolfinx_ddpgd.frontends.pictures.rulers import Rulers, lay_rulers
from dolfinx_ddpgd.frontends.pictures.streamlines import arrowheads

from .frames import Frame
from .overlay import FONT, PAPER, Overlay

_MARGIN = FONT * np.array([7, 4.5])  # pixels for the rulers, beside the domain and below it
_BAND = 0.012  # the width of a coloured wall in 2D, as a share of the domain's length


class Scene:
    """One window that shows a frame between rulers.

    Args:
        low: The lower corner of a box that holds every shape of the domain. The camera and the
            rulers go by this box, so they keep still while the shape changes.
        high: Its upper corner.
    """

    def __init__(self, low: Array, high: Array) -> None:
        # VTK reports each kind of window that it tries in vain before one works.
        os.environ.setdefault("EGL_LOG_LEVEL", "fatal")
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        vtkObject.GlobalWarningDisplayOff()
        self._plotter = plotter = pyvista.Plotter(off_screen=True)
        self.window = plotter.render_window
        if not self.window.SupportsOpenGL():
            raise MissingDependencyError(
                "The viewer found no OpenGL. Install OSMesa (libosmesa6 on Debian and Ubuntu). "
                "ddpgd plot works without it."
            )
        plotter.set_background(PAPER)
        plotter.enable_parallel_projection()
        self._box, self._size = np.array([low, high]), (0, 0)
        self._frame: Frame | None = None
        self._stretch = np.ones(len(low))
        self._sheet, self._walls = self._actor(color=BLANK), self._actor()
        self._screens = self._actor(culling="back")
        for actor in (self._sheet, self._walls, self._screens):
            actor.mapper.interpolate_before_map = True
            actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
            actor.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(2, 2)
        self._rim, self._baffles = self._actor(line_width=1.5), self._actor(line_width=3.0)
        self._lines, self._heads = self._actor(line_width=1.0), self._actor()
        if len(low) == 2:
            plotter.enable_2d_style()
        else:
            plotter.enable_trackball_style()
            self._creases = self._actor(color=GREY, line_width=1.2)
            self._glass = self._actor(color="#5b7fa6", opacity=0.08)
        self._overlay = Overlay(plotter.renderer)
        plotter.renderer.AddObserver("StartEvent", self._before_rendering)

    def show(self, frame: Frame) -> None:
        """Replace the shape, the field and the streamlines."""
        last, self._frame = self._frame, frame
        section, colouring = frame.section, frame.colouring
        outline = section.outline
        restaged = self._make_room(outline) or not np.array_equal(self._stretch, frame.stretch)
        self._stretch, mapper = frame.stretch, self._sheet.mapper
        if last is None or restaged or section is not last.section:
            points = _spatial(self._staged(section.points))
            mapper.dataset = pyvista.PolyData.from_regular_faces(points, section.triangles)
            rim = self._staged(section.rim)
            self._rim.mapper.dataset = _polylines(rim[~section.on_baffle])
            self._baffles.mapper.dataset = _polylines(rim[section.on_baffle])
        if outline.dim == 3 and (last is None or restaged or outline is not last.section.outline):
            self._creases.mapper.dataset = _polylines(self._staged(outline.creases()))
            self._glass.mapper.dataset = _triangles(self._staged(outline.surface))
        self._show_colours(colouring, section.triangles)

        self._show_streamlines([self._staged(each) for each in frame.streamlines], section.axes)
        self._lines.prop.color = self._heads.prop.color = colouring.lines
        self._rim.prop.color = self._baffles.prop.color = colouring.rim
        if last is None or last.section.axis != section.axis:
            self.reset_camera()
        elif restaged:
            self._fit()

    def reset_camera(self) -> None:
        """Look at the section from its front; in 3D, from a little above and to the right."""
        assert self._frame is not None
        section = self._frame.section
        right, up = np.eye(3)[section.axes]
        aside = 0.5 * right + 0.4 * up if section.outline.dim == 3 else 0
        self._plotter.camera_position = [section.front + aside, (0, 0, 0), up]
        self._fit()

    def _make_room(self, outline: Outline) -> bool:
        """Widen the box if a shape reaches well beyond it, and say whether it did."""
        low, high = self._box
        wider = np.array([np.minimum(low, outline.low), np.maximum(high, outline.high)])
        if (abs(wider - self._box) <= 0.02 * (high - low)).all():
            return False
        self._box = wider
        return True

    def _staged(self, points: Array) -> Array:
        """Points of the domain in the scene: stretched, and near 1 for single precision's sake."""
        size = (np.ptp(self._box, axis=0) * self._stretch).max()
        return (points - self._box.mean(axis=0)) * (self._stretch / size)

    def _show_colours(self, colouring: Colouring, triangles: Array) -> None:
        """Colour the section; or the walls, which in 3D take its place."""
        walls, is_solid = colouring.walls, len(self._stretch) == 3
        self._sheet.visibility = self._rim.visibility = not (walls and is_solid)
        self._sheet.mapper.scalar_visibility = self._walls.visibility = False
        self._screens.visibility = False
        if walls is None:
            _paint(self._sheet, colouring.places(triangles), colouring)
            return
        points, places = self._staged(walls.points), colouring.places(walls.pieces)
        if is_solid:
            screens = walls.screens()
            shown = [(self._walls, walls.pieces[~screens]), (self._screens, walls.pieces[screens])]
        else:  # a band on the fluid's side, so that a baffle shows both; above the streamlines
            inward = walls.inward / self._stretch
            inward *= _BAND / np.linalg.norm(inward, axis=1, keepdims=True)
            shown = [(self._walls, np.hstack([walls.pieces, len(points) + walls.pieces[:, ::-1]]))]
            points, places = np.vstack([points, points + inward]), np.tile(places, 2)
            points = np.c_[points, np.full(len(points), _BAND)]
        for actor, faces in (pair for pair in shown if len(pair[1])):
            actor.mapper.dataset = pyvista.PolyData.from_regular_faces(points, faces)
            _paint(actor, places, colouring)

    def _show_streamlines(self, lines: list[Array], axes: list[int]) -> None:
        self._lines.mapper.dataset = _polylines(lines)
        size = np.ptp(self._staged(self._box), axis=0)[axes]
        heads = np.zeros((len(lines), 3, 3))
        if lines:
            heads[:] = _spatial(lines[0][:1])  # in their plane
        heads[..., axes] = arrowheads([line[:, axes] for line in lines], size.sum() / 300)
        self._heads.mapper.dataset = _triangles(heads)

    def _before_rendering(self, *_: object) -> None:
        if self._size != self.window.GetSize():
            self._size = self.window.GetSize()
            self._fit()
        self._overlay.show(self._rulers())

    def _pixels(self, points: Array) -> Array:
        """Where rows of the domain's points lie in the window, from its lower left corner."""
        camera, size = self._plotter.camera, np.array(self.window.GetSize())
        view = pyvista.array_from_vtkmatrix(camera.GetViewTransformMatrix())[:2]
        seen = _spatial(self._staged(points)) @ view[:, :3].T + view[:, 3]
        return size / 2 + seen * size[1] / (2 * camera.parallel_scale)

    def _rulers(self) -> Rulers:
        """The rulers of the box; in 2D, of its part in view, so that they stay after a zoom."""
        low, high = self._box
        if len(low) == 2:
            start, end = self._pixels(self._box)
            window = np.array([_MARGIN, np.subtract(self._size, FONT)])
            first, last = low + (window - start) / (end - start) * (high - low)
            low, high = np.maximum(low, first), np.minimum(high, last)
            if (high <= low).any():
                return Rulers()
        return lay_rulers(low, high, self._stretch, self._pixels, FONT)

    def _fit(self) -> None:
        corners = _spatial(self._staged(self._box))
        renderer, camera = self._plotter.renderer, self._plotter.camera
        renderer.ResetCamera(*(corners + np.outer([-1, 1], [0, 0, 2 * _BAND])).T.ravel())
        turn = pyvista.array_from_vtkmatrix(camera.GetViewTransformMatrix())[:2, :3]
        window = np.array(self.window.GetSize())
        room = np.maximum(window - 2 * _MARGIN - 2, window / 2)
        camera.parallel_scale = window[1] / 2 * (abs(turn) @ np.ptp(corners, axis=0) / room).max()

    def _actor(self, **style: Any) -> Any:
        actor = pyvista.Actor(pyvista.DataSetMapper(pyvista.PolyData()))
        actor.mapper.scalar_visibility, actor.prop.lighting = False, False
        for name, value in style.items():
            setattr(actor.prop, name, value)
        self._plotter.add_actor(actor, render=False)
        return actor


def _paint(actor: Any, places: Array, colouring: Colouring) -> None:
    # In single precision on the graphics card, only the place in the scale is safe.
    mapper = actor.mapper
    mapper.dataset.point_data.set_scalars(places, "colour")
    mapper.lookup_table.cmap, mapper.scalar_range = colouring.colours, (0, 1)
    mapper.lookup_table.nan_color = BLANK
    actor.visibility = mapper.scalar_visibility = True


def _spatial(points: Array) -> Array:
    return np.pad(points.reshape(-1, points.shape[-1]), ((0, 0), (0, 3 - points.shape[-1])))


def _polylines(lines: Any) -> Any:
    if len(lines) == 0:
        return pyvista.PolyData()
    sizes = np.array([len(line) for line in lines])
    cells = np.insert(np.arange(sizes.sum()), np.cumsum(sizes) - sizes, sizes)
    return pyvista.PolyData(_spatial(np.concatenate(lines)), lines=cells)


def _triangles(corners: Array) -> Any:
    faces = np.arange(3 * len(corners)).reshape(-1, 3)
    return pyvista.PolyData.from_regular_faces(_spatial(corners), faces)
