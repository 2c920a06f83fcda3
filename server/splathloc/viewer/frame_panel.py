"""Sets the map's scale, origin and floor from clicks, and saves the result as a new version."""

import shlex
from collections.abc import Callable
from functools import partial

import numpy as np

from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.publishing.marks import Marks
from splathloc.publishing.reframing import publish_reframed
from splathloc.viewer import drawing, markup
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, Panel

# Each mark has the name of its option in `splathloc reframe`.
_CLICKS = {"distance": 2, "origin": 1, "floor": 3}
_LABELS = {
    "distance": "Click two points",
    "origin": "Click the origin",
    "floor": "Click three points on the floor",
}


class FramePanel(Panel):
    def __init__(self, context: Context, saved: Callable[[], None]) -> None:
        super().__init__(context)
        self._saved = saved
        self._points: dict[str, list[np.ndarray]] = {}  # in the world. The mark that was begun last is last
        with self.gui.add_folder("Scale, origin and floor", expand_by_default=False):
            self._buttons = {mark: self.button(_LABELS[mark], partial(self._begin, mark)) for mark in _CLICKS}
            self._length = self.gui.add_text("True distance", "", hint="Between the two points.")
            self._unit = self.gui.add_dropdown("Unit", ("m", "cm", "mm", "ft"))
            self.report = self.gui.add_html("")
            self._save = self.button("Save as a new version", self._publish)
            self._save.disabled, self._save.visible = True, context.web.on_loopback
            self.button("Clear the points", self._clear, minor=True)
        for field in (self._length, self._unit):
            field.on_update(lambda _: self.attempt(self._update))

    def close(self) -> str:
        return "Your marks were not saved." if self._points else ""

    @property
    def _unfinished(self) -> list[str]:
        return [mark for mark, points in self._points.items() if len(points) < _CLICKS[mark]]

    def _begin(self, mark: str) -> None:
        """The button of an unfinished mark cancels it. Any other leaves it waiting."""
        cancelled = mark in self._unfinished
        self._points.pop(mark, None)
        self._points |= {} if cancelled else {mark: []}
        self._update()

    def _clear(self) -> None:
        self._points, self._length.value = {}, ""  # type: ignore[misc]
        self._update()

    def clicked(self, in_world: np.ndarray) -> None:
        self._points[self._unfinished[-1]].append(in_world)
        self._update()

    def _update(self) -> None:
        self._save.disabled, typed = True, self._length.value.strip()
        self.context.prompts.pop(self, None)
        self._draw_points()
        for mark, button in self._buttons.items():
            button.label = f"Cancel the {mark}" if mark in self._unfinished else _LABELS[mark]
        if self._unfinished:
            number = len(self._points[mark := self._unfinished[-1]]) + 1
            self.ask_for_click(f"Click point {number} of {_CLICKS[mark]} on the map, for the {mark}.")
        elif typed and "distance" not in self._points:
            self.say(markup.paragraph("Click the two points that are this far apart, or clear the distance."))
        elif not typed and "distance" in self._points:
            self.say(markup.paragraph(f"{self._present_distance()} Type their true distance."))
        elif self._points:
            self._preview()
        else:
            self.say()

    def _draw_points(self) -> None:
        drawing.clear(self.canvas, "/marks")
        colour = drawing.COLOURS["mark"]
        for mark, in_world in self._points.items():
            points = self.frame.from_world(np.reshape(in_world, (-1, 3)))
            for number, point in enumerate(points, 1):
                name = f"/marks/{mark}-{number}"
                self.canvas.add_icosphere(name, 0.012 * DEPTH, colour, position=point, cast_shadow=False)
                if _CLICKS[mark] > 1:
                    drawing.label(self.canvas, f"{name}-label", f"{mark} {number}", point)
            drawing.lines(self.canvas, f"/marks/{mark}", np.stack([points, np.roll(points, 1, 0)], 1), colour)

    def _preview(self) -> None:
        marks = self._marks()
        new = marks.frame_in(self.context.scene)
        old_from_new = new.new_from_old.motion.inverse()
        axes = Pose(old_from_new.rotation, old_from_new.translation / new.new_from_old.scale)
        drawing.axes(self.canvas, "/marks/axes", self.frame.pose(axes), 0.25 * DEPTH, "new origin")
        sentences = [self._present_distance()] if "distance" in self._points else []
        sentences += [*new.sentences(), "Saving gives the map a new frame id, as this command does:"]
        words = ["splathloc", "reframe", str(self.context.folder)]
        for mark, points in self._points.items():
            words += [f"--{mark}", *(self.frame.coordinates(point, ",") for point in points)]
            words += [f"{marks.length:.10g}", "--unit", marks.unit] if mark == "distance" else []
        self.say(markup.paragraph(" ".join(sentences)), markup.code(shlex.join(words)))
        self._save.disabled = False

    def _marks(self) -> Marks:
        ends, origin, floor = (
            np.array(self._points[mark]) if mark in self._points else None for mark in _CLICKS
        )
        try:
            length = 1.0 if ends is None else float(self._length.value)
        except ValueError:
            raise InputError(
                f"{self._length.value!r} is not a distance. Type a number, such as 2.5."
            ) from None
        return Marks(ends, length, self._unit.value, None if origin is None else origin[0], floor)

    def _present_distance(self) -> str:
        apart = np.linalg.norm(np.subtract(*self._points["distance"]))
        return f"The two points are now {apart:.4g} {self.info.unit or 'units'} apart."

    def _publish(self) -> None:
        if self._save.disabled or not self.context.web.on_loopback:
            return
        scene, marks = self.context.scene, self._marks()
        self.say(markup.paragraph("Saving..."))
        publish_reframed(scene, marks.frame_in(scene), self.context.folder)
        self._points = {}
        self._saved()
