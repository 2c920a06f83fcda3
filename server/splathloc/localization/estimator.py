"""Makes the estimates that acceptance judges: those of the candidates, and the rivals of the best."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from splathloc.localization.acceptance.rivals import (
    as_rival,
    doubted_views,
    doubts_focal,
    doubts_handedness,
    doubts_render,
    loses_to_zoomed,
    shutter_explains,
)
from splathloc.localization.acceptance.rules import is_confirmed, objection
from splathloc.localization.matching.map_view import is_smeared
from splathloc.localization.query.prepared import PreparedQuery
from splathloc.localization.query.request import Tracking
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.refiner import Refiner
from splathloc.localization.refinement.rolling_shutter import weighed_without_shutter, zoom_beside_shutter
from splathloc.localization.retrieval.candidate import Candidate
from splathloc.localization.retrieval.search import Retrieval
from splathloc.scenes.manifest import SceneInfo


class Estimator:
    def __init__(self, retrieval: Retrieval, refiner: Refiner, info: SceneInfo) -> None:
        self._retrieval, self._refiner, self._info = retrieval, refiner, info

    def refined(
        self, query: PreparedQuery, candidates: list[Candidate], earlier: Sequence[Estimate] = ()
    ) -> list[Estimate]:
        """Each on its own image first, and then with the query's others."""
        estimates = []
        for candidate in candidates:
            estimate = self._refiner.refine(candidate, query.free_focal, earlier)
            if len(query.images) > 1 and (candidate.keypoints or not estimate.evidence.is_hopeless):
                companions = self._retrieval.companions(query, candidate, estimate.aligned.camera_from_map)
                estimate = self._refiner.with_companions(estimate, companions)
            if objection(estimate) and is_confirmed(estimate):
                estimate = weighed_without_shutter(estimate)
            estimates.append(estimate)
        return estimates

    def second_opinions(self, query: PreparedQuery, estimate: Estimate) -> list[Estimate]:
        """If patches alone carry the pose: the places that look like it, and what keypoints make of each."""
        if objection(estimate) or estimate.candidate.keypoints:
            return []
        view, camera_from_map = estimate.candidate.view, estimate.camera.camera_from_map
        twins = self._retrieval.look_alikes(view, camera_from_map)
        found = self.refined(query, [as_rival(twin, estimate) for twin in twins])
        if doubts_render(estimate, query.request.tracking, is_smeared(self._info)):
            places = [estimate, *(each for each in found if not objection(each))]
            poses = [each.camera.camera_from_map for each in places]
            found += self.refined(query, self._retrieval.by_keypoints(view, poses, query.free_focal), places)
        return found

    def rivals(
        self, query: PreparedQuery, estimate: Estimate
    ) -> tuple[Estimate | None, list[Estimate], list[Estimate]]:
        """As far as the estimate is in doubt: another focal length, the mirror image, and single views."""
        uprights = [image.upright for image in query.present]
        mirror_inliers = partial(self._retrieval.mirror_inliers, estimate.camera)
        doubted = doubts_handedness(estimate, mirror_inliers, estimate.candidate.view in uprights)
        mirrored, singles = self._mirrored(query, estimate) if doubted else [], []
        for view in doubted_views(estimate):
            if view in uprights:
                singles += self._retrieval.alone(view)
        zoomed = self._zoomed(estimate, query.request.tracking)
        return zoomed, self._unaided(query, mirrored), self._unaided(query, singles)

    def _mirrored(self, query: PreparedQuery, estimate: Estimate) -> list[Candidate]:
        """At the pose's roll, and upright: a mirrored photo that is turned over can pass for a true one."""
        own = estimate.candidate
        turned = [
            image.upright
            for image in query.present
            if image.mount is own.view.mount and image.upright.plan.roll != own.view.plan.roll
        ]
        return [
            replace(found, level=estimate.level)
            for view in (own.view, *turned)
            for found in self._retrieval.mirrored(own, view.mirrored(), query.free_focal)
        ]

    def _zoomed(self, joint: Estimate, tracking: Tracking | None) -> Estimate | None:
        """Of the leading view. A rig's others hold the pose, and so can clear its focal length of doubt."""
        estimate = joint.alone
        if not all(doubts_focal(each, self._info.pose_misfit, tracking) for each in (estimate, joint)):
            return None
        zoomed = self._refiner.with_free_focal(estimate)
        if zoomed and loses_to_zoomed(estimate, zoomed):
            beside_shutter = zoom_beside_shutter(estimate, zoomed)
            return None if shutter_explains(estimate, zoomed, beside_shutter) else zoomed
        return zoomed

    def _unaided(self, query: PreparedQuery, candidates: Iterable[Candidate]) -> list[Estimate]:
        return [self._refiner.refine(candidate, query.free_focal) for candidate in candidates]
