"""Rulers as flat actors, which lie over the viewer's picture and are placed in pixels."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pyvista
from matplotlib.colors import to_rgb
from vtkmodules.vtkCommonCore import VTK_FONT_FILE
from vtkmodules.vtkRenderingCore import vtkActor2D, vtkPolyDataMapper2D, vtkTextActor

from dolfinx_ddpgd.frontends.pictures.colouring import GREY
from dolfinx_ddpgd.frontends.pictures.rulers import Rulers

FONT = 13  # pixels
PAPER = "#f4f6f9"


class Overlay:
    """The strokes and the text of the rulers in one renderer."""

    def __init__(self, renderer: Any) -> None:
        self._renderer, self._strokes = renderer, vtkPolyDataMapper2D()
        self._strokes.SetInputData(pyvista.PolyData())
        self._texts: list[Any] = []
        actor = vtkActor2D()
        actor.SetMapper(self._strokes)
        actor.GetProperty().SetColor(to_rgb(GREY))
        renderer.AddViewProp(actor)

    def show(self, rulers: Rulers) -> None:
        """Replace the rulers by some that were laid out in pixels."""
        ends = np.floor(np.reshape(rulers.strokes, (-1, 2))) + 0.5  # sharp, on pixels' centres
        strokes = pyvista.PolyData()
        if len(ends):
            strokes = pyvista.line_segments_from_points(np.pad(ends, ((0, 0), (0, 1))))
        self._strokes.SetInputData(strokes)
        while len(self._texts) < len(rulers.inscriptions):
            self._texts.append(self._new_text())
        for index, actor in enumerate(self._texts):
            actor.SetVisibility(index < len(rulers.inscriptions))
        for actor, each in zip(self._texts, rulers.inscriptions, strict=False):
            actor.SetInput(each.text)
            actor.SetPosition(*np.rint(each.centre))
            actor.GetTextProperty().SetOrientation(round(each.angle))

    def _new_text(self) -> Any:
        actor = vtkTextActor()
        style = actor.GetTextProperty()
        # VTK's own fonts have no raised digits.
        style.SetFontFamily(VTK_FONT_FILE)
        style.SetFontFile(str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")))
        style.SetFontSize(FONT)
        style.SetColor(to_rgb(GREY))
        style.SetBackgroundColor(to_rgb(PAPER))
        style.SetBackgroundOpacity(0.9)
        style.SetJustificationToCentered()
        style.SetVerticalJustificationToCentered()
        self._renderer.AddViewProp(actor)
        return actor
