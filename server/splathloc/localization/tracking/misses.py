"""Refused frames that should have shown the map. They prove the transform wrong, as a dark frame does not."""

import cv2
import numpy as np

from splathloc.captures.images.photos import Photo, shrunk
from splathloc.geometry.pose import Pose
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.query.request import Query
from splathloc.localization.results import Localized, NotLocalized, Reason
from splathloc.localization.tracking.odometry_check import sigmas
from splathloc.scenes.site_map import Map

# The other reasons say that the map was seen, or that it was not looked for.
_NOT_THE_MAP = Reason.NO_SIMILAR_VIEW, Reason.WEAK_MATCHES, Reason.RENDER_DISAGREES, Reason.UNSTABLE
_FRAMES, _SECONDS = 10, 3.0  # either is too many. A frame counts for a second at most
# A gap between two cameras is their distance, in viewing distances, plus the angle between their axes.
_MAPPING_GAP, _LAST_GAP = 0.5, 0.1  # within which a camera sees what a mapping photo or the last pose saw
_WELL_SEEN = 0.3  # of the last pose's image. With less confirmed, it may have been at the map's edge
_SIDE = 192  # pixels. Shrinking to this averages the noise of a dark frame away
_CONTRAST, _GRID, _SHARP_SHARE = 14, 6, 0.4  # grey levels of a corner; tiles along a side; that have one


class Misses:
    def __init__(self) -> None:
        self._count = 0.0  # 1 is too many
        self._time: float | None = None
        self._last: Pose | None = None  # world_from_camera

    @property
    def too_many(self) -> bool:
        return self._count > 1 - 1e-6

    def clear(self, result: Localized, time: float | None) -> None:
        self._count, self._time = 0.0, time
        self._last = result.world_from_camera if result.confirmed_share >= _WELL_SEEN else None

    def add(
        self, query: Query, result: NotLocalized, camera: UncertainPose, scene: Map, time: float | None
    ) -> None:
        """`camera` is where the odometry puts the query's own."""
        seconds = abs(time - self._time) if time is not None and self._time is not None else 0.0
        self._time = time
        if result.reason not in _NOT_THE_MAP or self.too_many:
            return
        rig = [(view.photo, view.camera_from_view) for view in query.other_views if not view.earlier]
        if any(
            self._faces_map(camera.carried_to(camera.pose @ camera_from_view), scene) and is_sharp(photo)
            for photo, camera_from_view in [(query.photo, Pose.identity()), *rig]
        ):
            self._count += max(1 / _FRAMES, min(seconds, 1.0) / _SECONDS)

    def _faces_map(self, camera: UncertainPose, scene: Map) -> bool:
        """Even if it is a standard deviation off."""
        shift, turn = sigmas(camera)
        position, axis, views = camera.pose.translation, camera.pose.rotation[:, 2], scene.views

        def gap(centres: np.ndarray, axes: np.ndarray, depths: np.ndarray | float) -> float:
            distances = np.linalg.norm(centres - position, axis=-1) + shift
            return float(np.min(distances / depths + np.arccos((axes @ axis).clip(-1, 1)) + turn))

        scale, centres = scene.info.scale, scene.info.frame.points_to_world(views.centres)
        if self._last and gap(self._last.translation, self._last.rotation[:, 2], scale) < _LAST_GAP:
            return True
        return gap(centres, views.camera_from_map[:, 2, :3], scale * views.depths[:, 0]) < _MAPPING_GAP


def is_sharp(photo: Photo) -> bool:
    """Whether it has fine corners in many parts, which a covered, dark or smeared image has not."""
    grey = cv2.cvtColor(shrunk(photo.pixels, _SIDE), cv2.COLOR_RGB2GRAY)
    detail = cv2.addWeighted(grey, 1, cv2.GaussianBlur(grey, (0, 0), 1), -1, 128)
    corners = cv2.FastFeatureDetector.create(_CONTRAST).detect(detail)
    height, width = grey.shape
    tiles = {(_GRID * corner.pt[0] // width, _GRID * corner.pt[1] // height) for corner in corners}
    return len(tiles) >= _SHARP_SHARE * _GRID**2
