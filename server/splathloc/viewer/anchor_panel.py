"""Shows the map's anchors, and places them by a click."""

import numpy as np

from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.scenes.anchors import Anchor, anchors_bytes, change_anchors, parse_anchors
from splathloc.viewer import drawing, markup
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, Panel

_MAX_LABELLED = 200  # each label is an element of the page


class AnchorPanel(Panel):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._shown: bytes | None = None  # the file's content
        with self.gui.add_folder("Anchors", expand_by_default=False):
            self._list = self.gui.add_html("")
            if context.web.on_loopback:
                self._name = self.gui.add_text("Name", "")
                self._data = self.gui.add_text("Data", "", hint="Your own text.")
                self.button("Click its place", self._ask)
                self.button("Delete it", self._delete, minor=True)
            self.report = self.gui.add_html("")

    def _ask(self) -> None:
        self._anchor_at(np.zeros(3))  # refuses a bad name before the click
        self.ask_for_click("Click on the map.")

    def clicked(self, in_world: np.ndarray) -> None:
        anchor = self._anchor_at(in_world)
        change_anchors(self.context.folder, lambda anchors: anchors.with_set([anchor]))
        self.say(markup.paragraph(f"{anchor.name} is saved."))
        self.follow_files()

    def _anchor_at(self, position: np.ndarray) -> Anchor:
        if not (name := self._name.value.strip()):
            raise InputError("type the anchor's name first.")
        return Anchor.at(Pose(np.eye(3), position), self.info.frame_id, name, self._data.value)

    def _delete(self) -> None:
        self.context.prompts.pop(self, None)
        if (name := self._name.value.strip()) not in {anchor.name for anchor in self._anchors()}:
            raise InputError(f"no anchor is named {name!r}.")
        change_anchors(self.context.folder, lambda anchors: anchors.without([name]))
        self.say(markup.paragraph(f"{name} is deleted."))
        self.follow_files()

    def _anchors(self) -> list[Anchor]:
        return parse_anchors(self._shown or b"").in_frame(self.info.frame_id)

    def follow_files(self) -> None:
        before, self._shown = self._shown, anchors_bytes(self.context.folder)
        if self._shown == before:
            return
        anchors = self._anchors()
        labelled = anchors[:_MAX_LABELLED]
        lines = [f"{each.name} at {self.frame.coordinates(np.array(each.position))}" for each in labelled]
        lines += [f"and {len(anchors) - len(labelled)} more"] if labelled != anchors else []
        self._list.content = "".join(map(markup.paragraph, lines or ["None yet."]))
        drawing.clear(self.canvas, "/anchors")
        poses = [self.frame.pose(anchor.pose) for anchor in anchors]
        crosses = [pose.apply(0.05 * DEPTH * drawing.CROSS) for pose in poses]
        drawing.lines(self.canvas, "/anchors/crosses", crosses, drawing.COLOURS["anchor"], 5)
        for number, anchor in enumerate(labelled):
            drawing.label(self.canvas, f"/anchors/{number}", anchor.name, poses[number].translation)
