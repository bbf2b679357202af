"""``ddpgd view``: the page's state, and the loop that keeps it up with the sliders.

Names from the file reach the browser only as state, never in the template, so they stay text.
"""

import asyncio
import sys
from collections.abc import Callable
from dataclasses import fields
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from trame.app import get_server
from trame.ui.html import DivLayout
from trame.widgets import client, vtk

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import Error
from dolfinx_ddpgd.frontends.pictures.colouring import Colouring, choices
from dolfinx_ddpgd.frontends.pictures.outline import Outline
from dolfinx_ddpgd.frontends.pictures.section import Section, best_slice, has_flow
from dolfinx_ddpgd.frontends.pictures.stretch import ROUND_FACTORS, Stretch, stretch_factors
from dolfinx_ddpgd.model.model import Model

from .extent import extent
from .frames import Frame, Framer, Look
from .scene import Scene
from .server import claim, run
from .sliders import Sliders


def serve(
    model: Model,
    title: str,
    host: str,
    port: int | None,
    *,
    browser: bool,
    log: bool,
    stretch: Stretch,
) -> None:
    """Show a model until interrupted. The picture starts with ``log`` and ``stretch`` as a plot."""
    host, port = claim(host, port)
    words, sys.argv = sys.argv, sys.argv[:1]  # trame would take our options for its own
    try:
        server = get_server("ddpgd", client_type="vue3")
        _Viewer(server, model, title, log, stretch)
        run(server, host, port, browser)
    finally:
        sys.argv = words


class _Viewer:
    """One model's page: it ties the sliders, the solution and the scene to trame's state."""

    def __init__(self, server: Any, model: Model, title: str, log: bool, stretch: Stretch) -> None:
        self._model, self._server, self._state = model, server, server.state
        self._sliders = Sliders(model.parameters)
        self._asked = dict(self._sliders.values)
        self._solution = solution = model.solve(self._asked, estimate=True)
        outline = Outline(solution)
        low, high = extent(solution._unmoved, model._box)
        factors = stretch_factors(high - low, stretch).tolist()
        axis, position = best_slice(solution, outline)
        self._scene, self._framer = Scene(low, high), Framer(Section(outline, axis, position))
        self._stale = False
        self._task: asyncio.Task[None] | None = None

        info, labels = model.info(), choices(solution)
        count = info["subdomains"]
        self._state.update(
            {
                "trame__title": title,
                "facts": f"{info['dofs']:,} dofs · {count:,} subdomain{'s' * (count > 1)}",
                "fields": list(labels.items()),
                "field": next(iter(labels)),
                "flows": has_flow(solution),
                "streamlines": has_flow(solution),
                "hold": False,
                "log": log,
                "stretch": factors,
                "factors": _offered_factors(high - low, factors),
                "solid": outline.dim == 3,
                "axis": axis,
                "position": position,
                "search": "",
                "common": 0.5,
                "busy": False,
                "problem": "",
            }
        )
        self._show_sliders()
        self._show_numbers()
        self._show_frame(self._framer.of(solution, self._look()))
        self._lay_out()
        self._connect()

    def _lay_out(self) -> None:
        page = files(__package__).joinpath("viewer.html").read_text("utf-8")
        style = files(__package__).joinpath("viewer.css").read_text("utf-8")
        before, after = page.split("<!-- picture -->")
        with DivLayout(self._server) as layout:
            client.Style(style)
            layout.root.add_child(before)
            quality = {"interactive_ratio": 1, "interactive_quality": 80, "still_quality": 95}
            self._picture = vtk.VtkRemoteView(self._scene.window, **quality)
            layout.root.add_child(after)

    def _connect(self) -> None:
        server, sliders = self._server, self._sliders
        for action in (sliders.enter, sliders.set_all, sliders.randomise, sliders.turn):
            server.trigger(action.__name__)(self._acting(action))
        server.trigger("slide")(self._slide)
        server.trigger("release")(self._acting(sliders.slide))
        server.trigger("reset_camera")(self._reset_camera)
        self._state.change("search")(lambda search, **_: self._acting(sliders.filter)(search))
        self._state.change(*(each.name for each in fields(Look)))(self._request)

    def _acting(self, action: Callable[..., None]) -> Callable[..., None]:
        def act(*arguments: Any) -> None:
            try:
                self._state.problem = ""
                action(*arguments)
            except Error as error:
                self._state.problem = str(error)
            self._show_sliders()
            if self._sliders.values != self._asked:
                self._request()

        return act

    def _slide(self, name: str, position: float) -> None:
        """Take a dragged slider's position, without sending it back to fight the hand."""
        self._sliders.slide(name, position)
        self._state.update({"texts": self._sliders.texts(), "problem": ""})
        self._request()

    def _reset_camera(self) -> None:
        self._scene.reset_camera()
        self._picture.update()

    def _request(self, **_: object) -> None:
        self._asked = dict(self._sliders.values)
        self._stale = self._state.busy = True
        if self._task is None or self._task.done():
            self._task = asyncio.ensure_future(self._catch_up())

    async def _catch_up(self) -> None:
        """Answer the latest request; those that it overtook are never computed."""
        while self._stale:
            self._stale = False
            try:
                await self._answer(self._asked)
            except Error as error:
                self._state.problem = str(error)
            finally:
                self._state.busy = self._stale
                self._state.flush()

    async def _answer(self, values: dict[str, float]) -> None:
        """Show the outputs, then the picture, and last the error estimate, which costs most.

        The estimate is skipped while newer requests are waiting.
        """
        if values != self._solution.parameters:
            self._solution = await asyncio.to_thread(self._model.solve, values)
            self._show_numbers()
            self._state.flush()
        self._show_frame(await asyncio.to_thread(self._framer.of, self._solution, self._look()))
        self._state.flush()
        self._picture.update()
        if not self._stale and self._solution.error_estimate is None:
            checked = await asyncio.to_thread(self._model.solve, values, estimate=True)
            self._solution.error_estimate = checked.error_estimate
            self._show_numbers()

    def _look(self) -> Look:
        state = self._state
        cut = int(state.axis), float(state.position)
        stretch = np.array(state.stretch, dtype=float)
        return Look(state.field, state.log, state.hold, state.streamlines, *cut, stretch)

    def _show_sliders(self) -> None:
        self._state.update({"page": self._sliders.page(), "texts": self._sliders.texts()})
        # Send them even if they look unchanged: the browser edits its own copy.
        self._server.clear_state_client_cache("page", "texts")
        self._state.dirty("page", "texts")

    def _show_numbers(self) -> None:
        outputs, names = self._solution.outputs, self._solution._names
        estimate = self._solution.error_estimate or {}
        errors = {n: f"{estimate[n]:.0e}" if n in estimate else "…" for n in [*outputs, *names]}
        self._state.outputs = [(name, f"{outputs[name]:.6g}", errors[name]) for name in outputs]
        self._state.errors = [(name, errors[name]) for name in names]

    def _show_frame(self, frame: Frame) -> None:
        self._scene.show(frame)
        self._state.legend = _legend(frame.colouring)
        self._state.level = frame.section.describe()


def _offered_factors(size: Array, chosen: list[float]) -> list[float]:
    """The stretches in the menus: round ones, up to that which would make the domain a cube."""
    most = max(size.max() / size.min(), 10)
    return sorted({*chosen, *(each for each in ROUND_FACTORS if each <= most)})


def _legend(colouring: Colouring) -> dict[str, Any]:
    stops = ", ".join(to_hex(colouring.colours(each)) for each in np.linspace(0, 1, 17))
    return {
        "label": colouring.label,
        "gradient": f"linear-gradient(to right, {stops})",
        "ticks": [(f"{place:.2%}", text) for place, text in colouring.scale.ticks()],
    }
