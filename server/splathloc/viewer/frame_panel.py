"""Sets the map's scale, origin and floor from clicks, and saves the result as a new version."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import viser

from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.publishing.marks import Marks
from splathloc.publishing.reframing import publish_reframed
from splathloc.viewer import drawing, markup
from splathloc.viewer.bearings import coordinates
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context
from splathloc.viewer.splats import Splats

_UNITS = "m", "cm", "mm", "ft"
_COLOUR = 230, 0, 126


@dataclass(frozen=True)
class _Tool:
    name: str  # also the option of `splathloc reframe`
    clicks: int
    label: str


_DISTANCE = _Tool("distance", 2, "Click two points")
_ORIGIN = _Tool("origin", 1, "Click the origin")
_FLOOR = _Tool("floor", 3, "Click three points on the floor")


class FramePanel:
    def __init__(self, context: Context, splats: Callable[[], Splats], saved: Callable[[], None]) -> None:
        """`splats` gives those that can be seen."""
        self._context, self._splats, self._saved, gui = context, splats, saved, context.web.gui
        self._points: dict[_Tool, list[np.ndarray]] = {}  # in the world
        self._tool: _Tool | None = None
        with gui.add_folder("Scale, origin and floor", expand_by_default=False):
            buttons = {_DISTANCE: gui.add_button(_DISTANCE.label)}
            self._length = gui.add_text("Their distance", "")
            self._unit = gui.add_dropdown("Unit", _UNITS)
            buttons |= {tool: gui.add_button(tool.label) for tool in (_ORIGIN, _FLOOR)}
            self._report = gui.add_html("")
            self._save = gui.add_button(
                "Save as a new version", disabled=True, visible=context.web.on_loopback
            )
            clear = gui.add_button("Clear the points", color="gray")
        handler = partial(context.handler, report=self._report)
        for tool, button in buttons.items():
            button.on_click(handler(partial(self._choose, tool)))
        for field in (self._length, self._unit):
            field.on_update(handler(lambda _: self._update()))
        clear.on_click(handler(lambda _: self._clear()))
        if context.web.on_loopback:
            self._save.on_click(handler(lambda _: self._publish()))
        context.web.scene.on_click()(handler(self._mark))

    def _choose(self, tool: _Tool, _: viser.GuiEvent) -> None:
        if self._tool:  # it was left unfinished
            del self._points[self._tool]
        self._tool, self._points[tool] = tool, []
        self._update()

    def _clear(self) -> None:
        self._tool, self._points = None, {}
        self._update()

    def _mark(self, click: viser.SceneClickEvent) -> None:
        if not (tool := self._tool):
            return
        point = self._splats().hit(np.array(click.ray_origin), np.array(click.ray_direction))
        if point is None:
            raise InputError("there is no surface under that click. Click on the splats.")
        self._points[tool].append(self._context.frame.to_world(point))
        if len(self._points[tool]) == tool.clicks:
            self._tool = None
        self._update()

    def _update(self) -> None:
        self._save.disabled = True
        self._draw_points()
        if self._tool:
            number = len(self._points[self._tool]) + 1
            prompt = f"Click point {number} of {self._tool.clicks} on the map, for the {self._tool.name}."
            self._report.content = markup.paragraph(prompt)
        elif _DISTANCE in self._points and not self._length.value.strip():
            self._report.content = markup.paragraph(f"{self._present_distance()} Type their true distance.")
        elif self._points:
            self._preview()
        else:
            self._report.content = ""

    def _draw_points(self) -> None:
        scene = self._context.web.scene
        scene.remove_by_name("/marks")
        scene.add_frame("/marks", show_axes=False)
        for tool, in_world in self._points.items():
            points = self._context.frame.from_world(np.reshape(in_world, (-1, 3)))
            for number, point in enumerate(points, 1):
                name = f"/marks/{tool.name}-{number}"
                scene.add_icosphere(name, 0.012 * DEPTH, _COLOUR, position=point, cast_shadow=False)
                if tool.clicks > 1:
                    scene.add_label(f"{name}/label", f"{tool.name} {number}", position=(0, 0, 0.03 * DEPTH))
            if len(points) > 1:
                outline = np.stack([points, np.roll(points, 1, axis=0)], 1)
                drawing.lines(scene, f"/marks/{tool.name}", outline, _COLOUR)

    def _preview(self) -> None:
        marks = self._marks()
        new = marks.frame_in(self._context.scene)
        old_from_new = new.new_from_old.motion.inverse()
        axes = Pose(old_from_new.rotation, old_from_new.translation / new.new_from_old.scale)
        drawing.axes(
            self._context.web.scene, "/marks/axes", self._context.frame.pose(axes), 0.25 * DEPTH, "new origin"
        )
        sentences = [self._present_distance()] if _DISTANCE in self._points else []
        sentences += [*new.account(), "Saving gives the map a new frame id, as this command does:"]
        self._report.content = markup.joined(
            markup.paragraph(" ".join(sentences)), markup.code(self._command(marks))
        )
        self._save.disabled = False

    def _marks(self) -> Marks:
        ends, origin, floor = (
            np.array(self._points[tool]) if tool in self._points else None
            for tool in (_DISTANCE, _ORIGIN, _FLOOR)
        )
        try:
            length = 1.0 if ends is None else float(self._length.value)
        except ValueError:
            raise InputError(
                f"{self._length.value!r} is not a distance. Type a number, such as 2.5."
            ) from None
        return Marks(ends, length, self._unit.value, None if origin is None else origin[0], floor)

    def _present_distance(self) -> str:
        apart = np.linalg.norm(np.subtract(*self._points[_DISTANCE]))
        return f"The two points are now {apart:.4g} {self._context.scene.info.unit or 'units'} apart."

    def _command(self, marks: Marks) -> str:
        words = ["splathloc", "reframe", str(self._context.folder)]
        for tool, points in self._points.items():
            words += [
                f"--{tool.name}",
                *(coordinates(p, self._context.scene.info.scale, ",") for p in points),
            ]
            words += [f"{marks.length:.10g}", "--unit", marks.unit] if tool is _DISTANCE else []
        return shlex.join(words)

    def _publish(self) -> None:
        if self._save.disabled:
            return
        scene, marks = self._context.scene, self._marks()
        self._report.content = markup.paragraph("Saving...")
        publish_reframed(scene, marks.frame_in(scene), self._context.folder)
        self._saved()
