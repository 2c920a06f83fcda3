"""Geometric verification: matches a query with a viewpoint, and counts the inliers of the pose."""

from weakref import WeakKeyDictionary

import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import Consensus
from splathloc.kernels.solver import ransac_near
from splathloc.localization.matching.landmarks import LandmarkMatcher
from splathloc.localization.matching.matcher import Matcher
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Route, Stage
from splathloc.localization.retrieval.candidate import Candidate
from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes.scene_map import SceneMap

_MAX_CANVAS = 1600


class Verifier:
    def __init__(
        self,
        scene: SceneMap,
        matcher: Matcher,
        landmarks: LandmarkMatcher | None,
        settings: LocalizationSettings,
    ) -> None:
        self._views, self._matcher = scene.views, matcher
        self._landmarks, self._threshold = landmarks, settings.ransac_threshold
        lens = scene.info.mapping_camera.pinhole
        self._field = np.array([lens.width / lens.fx, lens.height / lens.fy])  # of the mapping photos
        self._first_looks = WeakKeyDictionary[QueryView, dict[int, Consensus | None]]()

    def quickly(self, view: QueryView, index: int) -> Candidate:
        """A mapping view by its landmarks, or else by its rendered features."""
        viewpoint = self._views.pose(index)
        if self._landmarks is None:
            return self.by_features(view, viewpoint)
        if index not in (done := self._first_looks.setdefault(view, {})):
            with view.stopwatch.stage(Stage.VERIFY):
                found = self._landmarks.cells(view, self._landmarks.keyframe_of_view[index])
                done[index] = ransac_near(found, viewpoint, view.pinhole, self._threshold)
        return Candidate(view, viewpoint, Route.RETRIEVAL, done[index])

    def by_features(self, view: QueryView, viewpoint: Pose, route: Route = Route.RETRIEVAL) -> Candidate:
        with view.stopwatch.stage(Stage.VERIFY):
            return Candidate(view, viewpoint, route, self._matcher.coarse(view, viewpoint, self.canvas(view)))

    def by_lightglue(self, view: QueryView, viewpoint: Pose, route: Route = Route.RETRIEVAL) -> Candidate:
        with view.stopwatch.stage(Stage.VERIFY):
            return Candidate(view, viewpoint, route, self._matcher.sparse(view, viewpoint, self.canvas(view)))

    def canvas(self, view: QueryView) -> Pinhole:
        """The query's focal length with a mapping photo's field of view, to find a crop anywhere in it."""
        focal = view.pinhole.fx
        width, height = (self._field * focal).round().clip(32, _MAX_CANVAS).astype(int).tolist()
        return Pinhole(width, height, focal, focal, width / 2, height / 2)
