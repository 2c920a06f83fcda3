"""Shows the map's anchors, and places them by a click."""

from collections.abc import Callable
from functools import partial

import numpy as np
import viser

from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.scenes.anchors import Anchor, anchors_bytes, change_anchors, parse_anchors
from splathloc.viewer import drawing, markup
from splathloc.viewer.bearings import coordinates
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context
from splathloc.viewer.splats import Splats

_COLOUR = 255, 212, 59
_MAX_LABELLED = 200  # each label is an element of the page


class AnchorPanel:
    def __init__(self, context: Context, splats: Callable[[], Splats]) -> None:
        """`splats` gives those that can be seen."""
        self._context, self._splats, gui = context, splats, context.web.gui
        self._shown: bytes | None = None  # the file's content
        self._placing, may_write = False, context.web.on_loopback
        with gui.add_folder("Anchors", expand_by_default=False):
            self._list = gui.add_html("")
            self._name = gui.add_text("Name", "", visible=may_write)
            self._data = gui.add_text("Data", "", hint="Your own text.", visible=may_write)
            place = gui.add_button("Click its place", visible=may_write)
            delete = gui.add_button("Delete it", color="gray", visible=may_write)
            self._report = gui.add_html("")
        handler = partial(context.handler, report=self._report)
        if may_write:
            place.on_click(handler(lambda _: self._ask()))
            delete.on_click(handler(lambda _: self._delete()))
            context.web.scene.on_click()(handler(self._place))
        self.follow_file = handler(self._draw)
        self.follow_file()

    def _ask(self) -> None:
        self._anchor_at(np.zeros(3))  # refuses a bad name before the click
        self._placing = True
        self._report.content = markup.paragraph("Click on the map.")

    def _place(self, click: viser.SceneClickEvent) -> None:
        if not self._placing:
            return
        point = self._splats().hit(np.array(click.ray_origin), np.array(click.ray_direction))
        if point is None:
            raise InputError("there is no surface under that click. Click on the splats.")
        anchor, self._placing = self._anchor_at(self._context.frame.to_world(point)), False
        change_anchors(self._context.folder, lambda anchors: anchors.with_set([anchor]))
        self._report.content = markup.paragraph(f"{anchor.name} is saved.")
        self._draw()

    def _anchor_at(self, position: np.ndarray) -> Anchor:
        if not (name := self._name.value.strip()):
            raise InputError("type the anchor's name first.")
        return Anchor.at(Pose(np.eye(3), position), self._context.scene.info.frame_id, name, self._data.value)

    def _delete(self) -> None:
        if (name := self._name.value.strip()) not in {anchor.name for anchor in self._anchors()}:
            raise InputError(f"no anchor is named {name!r}.")
        change_anchors(self._context.folder, lambda anchors: anchors.without([name]))
        self._report.content = markup.paragraph(f"{name} is deleted.")
        self._draw()

    def _anchors(self) -> list[Anchor]:
        return parse_anchors(self._shown or b"").in_frame(self._context.scene.info.frame_id)

    def _draw(self) -> None:
        before, self._shown = self._shown, anchors_bytes(self._context.folder)
        if self._shown == before:
            return
        anchors, scene, depth = self._anchors(), self._context.web.scene, self._context.scene.info.scale
        labelled = anchors[:_MAX_LABELLED]
        lines = [f"{each.name} at {coordinates(np.array(each.position), depth)}" for each in labelled]
        lines += [f"and {len(anchors) - len(labelled)} more"] if labelled != anchors else []
        self._list.content = markup.joined(*map(markup.paragraph, lines or ["None yet."]))
        scene.remove_by_name("/anchors")
        scene.add_frame("/anchors", show_axes=False)
        poses = [self._context.frame.pose(anchor.pose) for anchor in anchors]
        if poses:
            cross = 0.05 * DEPTH * np.stack([-np.eye(3), np.eye(3)], 1)
            drawing.lines(
                scene, "/anchors/crosses", np.concatenate([each.apply(cross) for each in poses]), _COLOUR, 5
            )
        for number, anchor in enumerate(labelled):
            above = poses[number].translation + np.array([0, 0, 0.1 * DEPTH])
            scene.add_label(f"/anchors/{number}", anchor.name, position=above, anchor="bottom-center")
