"""Localizes a photo that was dropped on the page, and shows the answer."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import viser

from splathloc.captures.images.photos import decode_photo
from splathloc.evaluation.overlay import Illustration, illustrate
from splathloc.evaluation.wording import pose_error
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.results import Localized, NotLocalized
from splathloc.viewer import drawing, markup
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, Panel
from splathloc.viewer.refusals import explained

_SECONDS = 60
_CORRECTED = 0.005  # the change of a focal length that is worth a mention


class PhotoPanel(Panel):
    def __init__(self, context: Context, camera: str, device: torch.device, weights: Path | None) -> None:
        super().__init__(context)
        self._device, self._weights = device, weights
        self._pose = Pose.identity()  # page_from_camera, of the last picture
        self.gui.add_upload_button("Choose a photo, or drop one on the page")  # drop.js sends the file
        self.camera = self.gui.add_text(
            "Camera", camera, hint="Such as PINHOLE 640 480 525 525 320 240. If empty, it is estimated."
        )
        self.report = self.gui.add_html("")
        self._visit = self.gui.add_button("Look from there", visible=False)
        self._visit.on_click(lambda event: self.attempt(self._look_from_pose, event.client))

    @cached_property
    def _pipeline(self) -> Pipeline:
        """Made for the first photo, so a map can be seen without its networks' weights."""
        return Pipeline(self.context.scene, device=self._device, weights=self._weights)

    def typed_camera(self) -> Camera | None:
        return Camera.from_string(self.camera.value) if self.camera.value.strip() else None

    def clear(self) -> None:
        drawing.clear(self.canvas, "/photo")
        self._visit.visible, self.report.content = False, ""

    def localize(self, name: str, content: bytes, camera: Camera | None) -> None:
        self.clear()
        self.say(markup.paragraph(f"Localizing {name}..."))
        query = Query(decode_photo(content, name), camera, name=name)
        result, warning = self._pipeline.localize(query, Deadline(_SECONDS)), markup.Html("")
        if camera and not result.localized:  # a camera that is far off leaves no match that could reveal it
            unaided = self._pipeline.localize(replace(query, camera=None), Deadline(_SECONDS))
            if isinstance(unaided, Localized):
                warning = markup.problem(
                    f"{name} is refused with its camera ({result.reason}), and localized without it. "
                    "Check the camera against this one."
                )
                result = unaided
        illustration = illustrate(self._pipeline, query, result)
        self._pose = self.frame.pose(illustration.world_from_camera)
        if isinstance(result, Localized):
            self.say(warning, *self._show_pose(query, result, illustration))
        else:
            self.say(*self._show_refusal(name, result, illustration))
        self._visit.visible = True

    def _show_pose(self, query: Query, result: Localized, illustration: Illustration) -> list[markup.Html]:
        frame, unit, pose = self.frame, self.info.unit, result.world_from_camera
        blocks = result.covariance[:3, :3], result.covariance[3:, 3:]
        spread = frame.rotation @ blocks[0] @ frame.rotation.T / frame.unit**2
        region = drawing.ellipsoid(self._pose.translation, spread)
        drawing.lines(self.canvas, "/photo/uncertainty", region, drawing.COLOURS["photo"], 2)
        self._draw_camera(result.camera, "photo")
        distance, angle = (float(np.linalg.norm(block, 2)) ** 0.5 for block in blocks)
        facts = {
            "Photo": query.name,
            "Position": f"{frame.coordinates(pose.translation)} {unit or 'units'}",
            "Rotation": "wxyz " + ", ".join(f"{value:z.4f}" for value in pose.wxyz),
            "Uncertainty": f"{pose_error(distance, np.degrees(angle), unit)} (1 sigma, worst axis)",
            "Confidence": f"{result.confidence:.3f} that the place is right",
            "Inliers": str(result.inliers),
            "Focal length": _focal_length(query.camera, result.camera),
            "Camera used": str(
                replace(result.camera, params=tuple(float(f"{p:.5g}") for p in result.camera.params))
            ),
        }
        if result.geopose:
            facts["On Earth"] = f"{result.geopose.position.lat:.7f}, {result.geopose.position.lon:.7f}"
        return [
            markup.picture(illustration.pixels, "The photo against the render"),
            markup.paragraph("At the right pose, edges run straight from the photo into the map's render."),
            markup.table(facts),
        ]

    def _show_refusal(self, name: str, result: NotLocalized, illustration: Illustration) -> list[markup.Html]:
        self._draw_camera(self.info.mapping_camera, "nearest view")
        nearest = (
            f"On the right is the nearest view, {illustration.nearest_view}, with {result.inliers} inliers."
        )
        return [
            markup.paragraph(f"{name} was not localized ({result.reason}). {explained(result.reason)}"),
            markup.picture(illustration.pixels, "The photo beside the nearest view"),
            markup.legend([(drawing.COLOURS["nearest view"], nearest)]),
        ]

    def _draw_camera(self, camera: Camera, role: str) -> None:
        frustum = drawing.frustums([self._pose], camera.pinhole, 0.2 * DEPTH)
        drawing.lines(self.canvas, "/photo/camera", frustum, drawing.COLOURS[role], 4)

    def _look_from_pose(self, client: viser.ClientHandle) -> None:
        with client.atomic():
            client.camera.position = self._pose.translation
            client.camera.look_at = self._pose.apply(np.array([0, 0, DEPTH]))


def _focal_length(given: Camera | None, used: Camera) -> str:
    """`used` is scaled to the photo, and `given` may be for another size."""
    text = f"{used.pinhole.fx:.1f} pixels"
    if given is None:
        return f"{text}, estimated"
    stated = given.pinhole.fx * max(used.width, used.height) / max(given.width, given.height)
    return f"{text}, corrected from {stated:.1f}" if abs(used.pinhole.fx / stated - 1) > _CORRECTED else text
