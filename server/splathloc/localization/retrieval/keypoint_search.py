"""The steps of a search that match keypoints with the mapping photos' own."""

import math

from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera
from splathloc.localization.matching.keypoint_matches import KeypointMatches
from splathloc.localization.matching.landmarks import LandmarkMatcher
from splathloc.localization.query.prepared import PreparedImage, PreparedQuery
from splathloc.localization.query.view import QueryView
from splathloc.localization.retrieval.candidate import Candidate, same_place, strongest
from splathloc.localization.retrieval.places import Places
from splathloc.localization.retrieval.ranking import Ranking
from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes.keypoint_counts import SYMMETRIC
from splathloc.scenes.scene_map import Views

_WORTH_REFINING = 20  # distinct inliers
_SCALES = 0.55, 1.7  # for a camera much nearer to things than the mapping one was, or much further
_LIGHTGLUE_PLACES = 2
_MIRRORED_KEYFRAMES = 8
_CONTENDS = 0.7  # of a pose's inliers, for its mirror image
_SIGNIFICANT = 3.0  # standard deviations of a sign test


class KeypointSearch:
    def __init__(
        self, landmarks: LandmarkMatcher, views: Views, ranking: Ranking, settings: LocalizationSettings
    ) -> None:
        self._keyframe_of_view, self._places = landmarks.keyframe_of_view, Places(landmarks, views)
        self._ranking, self._settings = ranking, settings
        self._has_symmetry = (
            landmarks.mirror_inliers is not None and landmarks.mirror_inliers.max() >= SYMMETRIC
        )

    def upright(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        return self.compared(image.upright, tried, image.free_focal)

    def rescaled(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        leading = strongest(tried).view
        views = dict.fromkeys(image.view(leading.plan.roll, scale) for scale in _SCALES)
        return [
            found
            for view in views
            if view is not leading
            for found in self.compared(view, tried, image.free_focal)
        ]

    def by_lightglue(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        view, viewpoints = strongest(tried).view, list[Pose]()
        for candidate in sorted(
            (each for each in tried if each.view is view), key=lambda each: -each.inliers
        ):
            pose = candidate.camera_from_map if candidate.inliers >= _WORTH_REFINING else candidate.viewpoint
            if not any(same_place(pose, other) for other in viewpoints):
                viewpoints.append(pose)
        found = self._places.by_lightglue(
            view, viewpoints[:_LIGHTGLUE_PLACES], self._settings.keypoints, image.free_focal
        )
        return _noted(found, tried)

    def compared(self, view: QueryView, tried: list[Candidate], free_focal: bool) -> list[Candidate]:
        """The places that contend. Those of the prior and of the best quick match are always tried."""
        own = [candidate for candidate in tried if candidate.view is view]
        known = [
            candidate
            for candidate in own
            if candidate.near or (candidate.consensus and candidate is strongest(own))
        ]
        ranked = self._ranked(view, familiar=any(self._is_strong(each) for each in known))
        return _noted(
            self._places.compare(view, ranked, [each.camera_from_map for each in known], free_focal), tried
        )

    def across_images(self, query: PreparedQuery) -> list[Candidate]:
        """From the matches of all images together, of which none may have enough alone."""
        views = [image.upright for image in query.images]
        ranked = [self._ranked(view) for view in views]
        return self._places.across(views, ranked, [image.upright for image in query.present])

    def matches_at(self, view: QueryView, camera_from_map: Pose) -> KeypointMatches | None:
        return self._places.matches_at(view, camera_from_map)

    def mirror_inliers(self, camera: PosedCamera) -> int | None:
        return self._places.mirror_inliers(camera)

    def is_symmetric(self, camera: PosedCamera) -> bool:
        return self._has_symmetry and (self.mirror_inliers(camera) or 0) >= SYMMETRIC

    def around(self, view: QueryView, poses: list[Pose], free_focal: bool) -> list[Candidate]:
        return _noted(self._places.compare(view, [], poses, free_focal), [])

    def rival_of(
        self, own: Candidate, mirrored: QueryView, free_focal: bool, familiar: bool
    ) -> list[Candidate]:
        return [
            rival
            for rival in self._best_place(mirrored, free_focal, familiar)
            if rival.inliers > _CONTENDS * own.inliers and not _clearly_more(own, rival)
        ]

    def rule_out_mirror(self, own: Candidate, mirrored: QueryView, free_focal: bool) -> bool:
        """For a pose that was found without keypoints."""
        ours = self.around(own.view, [own.camera_from_map], free_focal)
        rivals = self._best_place(mirrored, free_focal, familiar=True)
        return any(_clearly_more(each, rival) for each in ours for rival in rivals)

    def _best_place(self, mirrored: QueryView, free_focal: bool, familiar: bool) -> list[Candidate]:
        ranked = self._ranked(mirrored, familiar)[:_MIRRORED_KEYFRAMES]
        return self._places.compare(mirrored, ranked, [], free_focal)[:1]

    def _ranked(self, view: QueryView, familiar: bool = False) -> list[int]:
        """A `familiar` image has matched well at a first look, so its ranking at full size is enough."""
        count = self._settings.compared_keyframes
        if familiar:
            return self._keyframes(self._ranking.ranked(view))[: math.ceil(count / 2)]
        return self._keyframes(self._ranking.at_both_sizes(view))[:count]

    def _is_strong(self, candidate: Candidate) -> bool:
        return candidate.inliers > self._settings.strong_inliers

    def _keyframes(self, views: list[int]) -> list[int]:
        return list(dict.fromkeys(self._keyframe_of_view[views].tolist()))


def _clearly_more(own: Candidate, rival: Candidate) -> bool:
    return own.inliers - rival.inliers > _SIGNIFICANT * math.sqrt(own.inliers + rival.inliers)


def _noted(found: list[Candidate], tried: list[Candidate]) -> list[Candidate]:
    tried += found
    return [candidate for candidate in found if candidate.inliers >= _WORTH_REFINING]
