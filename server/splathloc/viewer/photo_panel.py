"""Localizes a photo that was dropped on the page, and shows the answer."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import viser

from splathloc.captures.images.photos import decode_photo
from splathloc.evaluation.illustration import Illustration, Illustrator
from splathloc.evaluation.wording import pose_error
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.results import Localized, Reason
from splathloc.viewer import drawing, markup
from splathloc.viewer.bearings import coordinates
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context

_SECONDS = 60
_FOUND, _NEAREST = (230, 0, 126), (253, 126, 20)
PLAIN_REASONS = {
    Reason.NO_TEXTURE: "The photo is black, blank or washed out.",
    Reason.NO_SIMILAR_VIEW: "Nothing in the map looks like the photo.",
    Reason.WEAK_MATCHES: "Too little of the photo matches the map to fix a pose.",
    Reason.RENDER_DISAGREES: "Seen from the best pose, the map does not look like the photo.",
    Reason.UNSTABLE: "The photo resembles the map, but its pose did not settle.",
    Reason.FOCAL_MISMATCH: "The photo fits the map, but not with this focal length. Clear the camera field.",
    Reason.OUT_OF_TIME: f"No pose was found within {_SECONDS} seconds.",
    Reason.AMBIGUOUS: "Two places in the map explain the photo about equally well.",
    Reason.OUTSIDE_RADIUS: "No place near the rough position fits the photo.",
    Reason.GRAVITY_MISMATCH: "The photo fits the map, but not with this direction of down.",
    Reason.RIG_MISMATCH: "The images fit the map one by one, but not together.",
}


class PhotoPanel:
    def __init__(self, context: Context, device: torch.device, weights: Path | None) -> None:
        self._context, self._device, self._weights = context, device, weights
        self._pose = Pose.identity()  # page_from_camera, of the last picture
        self.report = context.web.gui.add_html("")
        self._visit = context.web.gui.add_button("Look from there", visible=False)
        self._visit.on_click(context.handler(self._look_from_pose, self.report))

    @cached_property
    def _localizer(self) -> tuple[Pipeline, Illustrator]:
        """Made for the first photo, so a map can be seen without its networks' weights."""
        pipeline = Pipeline(self._context.scene, device=self._device, weights=self._weights)
        return pipeline, Illustrator(pipeline)

    def clear(self) -> None:
        self._context.web.scene.remove_by_name("/photo")
        self._visit.visible, self.report.content = False, ""

    def localize(self, name: str, content: bytes, camera: Camera | None) -> None:
        self.report.content = markup.paragraph(f"Localizing {name}...")
        query = Query(decode_photo(content, name), camera, name=name)
        pipeline, illustrator = self._localizer
        result = pipeline.localize(query, Deadline(_SECONDS))
        illustration = illustrator.illustrate(query, result)
        self._pose = self._context.frame.pose(illustration.world_from_camera)
        self._context.web.scene.add_frame("/photo", show_axes=False)
        if isinstance(result, Localized):
            self._show_pose(name, result, illustration)
        else:
            self._show_refusal(name, result.reason, illustration)
        self._visit.visible = True

    def _show_pose(self, name: str, result: Localized, illustration: Illustration) -> None:
        info, frame, scene = self._context.scene.info, self._context.frame, self._context.web.scene
        drawing.lines(scene, "/photo/camera", self._frustum(result.camera), _FOUND, 4)
        spread = frame.rotation @ result.covariance[:3, :3] @ frame.rotation.T / frame.unit**2
        drawing.lines(
            scene, "/photo/uncertainty", drawing.ellipsoid(self._pose.translation, spread), _FOUND, 2
        )
        pose, blocks = result.world_from_camera, (result.covariance[:3, :3], result.covariance[3:, 3:])
        distance, angle = (float(np.linalg.norm(block, 2)) ** 0.5 for block in blocks)
        facts = {
            "Photo": name,
            "Position": f"{coordinates(pose.translation, info.scale)} {info.unit or 'units'}",
            "Rotation": "wxyz " + ", ".join(f"{value:z.4f}" for value in pose.wxyz),
            "Uncertainty": f"{pose_error(distance, np.degrees(angle), info.unit)} (1 sigma, worst axis)",
            "Inliers": str(result.inliers),
        }
        if result.geopose:
            facts["On Earth"] = f"{result.geopose.position.lat:.7f}, {result.geopose.position.lon:.7f}"
        self.report.content = markup.joined(
            markup.picture(illustration.pixels, "The photo against the render"),
            markup.paragraph("At the right pose, edges run straight from the photo into the map's render."),
            markup.table(facts),
        )

    def _show_refusal(self, name: str, reason: Reason, illustration: Illustration) -> None:
        frustum = self._frustum(self._context.scene.info.mapping_camera)
        drawing.lines(self._context.web.scene, "/photo/nearest", frustum, _NEAREST, 4)
        self.report.content = markup.joined(
            markup.paragraph(f"{name} was not localized ({reason}). {PLAIN_REASONS[reason]}"),
            markup.picture(illustration.pixels, "The photo beside the nearest view"),
            markup.paragraph(
                f"On the right is the view that looks most like it, {illustration.nearest_view}."
            ),
        )

    def _frustum(self, camera: Camera) -> np.ndarray:
        return drawing.frustums([self._pose], camera.pinhole, 0.2 * DEPTH)

    def _look_from_pose(self, event: viser.GuiEvent) -> None:
        assert event.client
        with event.client.atomic():
            event.client.camera.position = self._pose.translation
            event.client.camera.look_at = self._pose.apply(np.array([0, 0, DEPTH]))
