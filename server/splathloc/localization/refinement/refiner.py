"""Render at the estimate, match, solve, and repeat until it settles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splathloc.geometry.pose import separation
from splathloc.geometry.solver import Consensus, PosedCamera, image_distance, image_motion
from splathloc.kernels.patches import Alignment
from splathloc.kernels.round import Anchors
from splathloc.kernels.solver import polish, ransac_over_focals
from splathloc.localization.matching.keypoint_matches import solve_focal, solve_keypoints
from splathloc.localization.matching.map_view import GreyView, MapRenderer, is_smeared, misfit_in_pixels
from splathloc.localization.matching.matcher import Matcher
from splathloc.localization.query.stopwatch import OutOfTime
from splathloc.localization.query.view import QueryView
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.evidence import Observation, evidence_of
from splathloc.localization.refinement.patch_alignment import align, coarsest_level, shrunk
from splathloc.localization.refinement.rig import solve_rig
from splathloc.localization.results import Stage
from splathloc.localization.retrieval.candidate import Candidate
from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes.scene_map import SceneMap

# In pixels of the finest level. A turn only slides the patches, which alignment undoes. Parallax passes
# the rendered depth's errors on to the pose, and matters the more, the better the patches fit.
_SETTLED_MOTION = 24.0
_SETTLED_PARALLAX = 0.5, 4.0
_SETTLED_OFF_PATH = 2.0  # where keypoints were needed, the rendered depth is at its worst
# Patches that miss by this much at the median may have been out of reach, so the pose has to come to rest.
_ADRIFT, _SETTLED_ADRIFT = 1.5, 4.0
_PARALLAX_PER_ERROR = 8.0
_REUSED_SHARE = 0.5  # of the parallax that is allowed; the rest is for the error of the prediction
_ALIGNED = 1.5  # a streak is found against a render that lies this near, on average
_UNCHANGED = 0.25  # for rounds that match afresh
_SHARP = 0.15  # a half-size error under which full size would do better still

_CONFIRMED = 0.03  # scene depths between an answer and where the patches put it
_BLURRED = 0.65  # the share of patches that look alike at the finest level, over that at the next
_AS_GOOD = 0.9  # of the inliers
_HARMLESS_MISFIT = 0.25  # pixels
_SAME_FOCAL = 0.025  # the log of a factor
_NO_BETTER = 1.0  # of the keypoints' score, which one more unknown gains by chance
_LOST = 0.02  # by which a free focal length lowers the agreement when its search has gone astray


class _Round(NamedTuple):
    estimate: Estimate
    blurred: bool  # whether the query looks so beside the render
    aligned_render: GreyView | None  # if it lies on the query so well that a new one would show the same


class Refiner:
    def __init__(
        self, renderer: MapRenderer, matcher: Matcher, settings: LocalizationSettings, scene: SceneMap
    ) -> None:
        self._renderer, self._matcher, self._settings = renderer, matcher, settings
        info, self._triangulated = scene.info, not scene.landmarks or scene.landmarks.triangulated
        # Splats average photos whose poses disagree. Landmarks stay true to the keyframes nearest the query.
        self._keypoint_weight = max(1.0, misfit_in_pixels(info) / _HARMLESS_MISFIT) ** 2
        self._level = int(is_smeared(info))

    def refine(self, candidate: Candidate, free_focal: bool, earlier: Sequence[Estimate] = ()) -> Estimate:
        """Work is saved if one of the `earlier` estimates has already got to the same pose."""
        settings = self._settings
        if settings.guided and (settings.matching, settings.fine) == ("hybrid", "alignment"):
            # A bare viewpoint is too far off for patches, so it gets one round of full matching.
            bare = not (candidate.consensus or candidate.near)
            start = _head_start(candidate, earlier) or self._rematched(candidate, int(bare), free_focal)
            return self._aligned(candidate, start, free_focal)
        # The patches only inspect what other matches found.
        answer = self._rematched(candidate, settings.rounds, free_focal)
        inspection = self._round(candidate, answer, 0, 2, free_focal).estimate
        gap = separation(answer.camera_from_map, inspection.aligned.camera_from_map)[0]
        return replace(inspection, camera=answer, settled=gap < _CONFIRMED)

    def with_companions(self, lead: Estimate, companions: Sequence[Candidate]) -> Estimate:
        return solve_rig(self._renderer, lead, companions, self._keypoint_weight)

    def with_free_focal(self, estimate: Estimate) -> Estimate | None:
        """None if the estimate's keypoints keep the focal length that it has."""
        candidate, camera = replace(estimate.candidate, level=estimate.level), estimate.camera
        if matches := candidate.keypoints:
            with candidate.view.stopwatch.stage(Stage.SOLVE):
                start = solve_focal(matches, camera)
                if abs(np.log(start.pinhole.fx / camera.pinhole.fx)) < _SAME_FOCAL:
                    return None
                if matches.score(start) < matches.score(solve_keypoints(matches, camera)) + _NO_BETTER:
                    return None
            return self._aligned(replace(candidate, held=False), start, True)
        freed = self.refine(candidate, free_focal=True) if candidate.consensus else None
        # One more unknown cannot fit worse. If it does, the search lost its way: descend from the estimate.
        if freed is None or freed.evidence.patches.agreement < estimate.evidence.patches.agreement - _LOST:
            return self._aligned(replace(candidate, near=True), estimate.aligned, free_focal=True)
        return freed

    def _rematched(self, candidate: Candidate, rounds: int, free_focal: bool) -> PosedCamera:
        """After rounds that match afresh, as the paper's do."""
        view, consensus = candidate.view, candidate.consensus
        camera = PosedCamera(candidate.viewpoint, view.pinhole)
        if consensus and candidate.keypoints:
            camera = consensus.camera
        elif consensus:
            if free_focal:  # a focal length needs matches at every depth
                consensus = self._matcher.coarse(view, candidate.viewpoint, view.pinhole) or consensus
            camera = _polished(view, consensus, free_focal)
        for _ in range(rounds):
            if (consensus := self._matched(view, camera)) is None:
                break
            before, camera = camera, _polished(view, consensus, free_focal)
            if image_distance(before, camera, consensus.found.points) < _UNCHANGED:
                break
        return camera

    def _matched(self, view: QueryView, at: PosedCamera) -> Consensus | None:
        if self._settings.matching == "hybrid":
            return self._matcher.hybrid(view, at)
        return self._matcher.sparse(view, at.camera_from_map, at.pinhole, at.pinhole)

    def _aligned(self, candidate: Candidate, camera: PosedCamera, free_focal: bool) -> Estimate:
        """After rounds of patch alignment."""
        level = self._level if candidate.level is None else candidate.level
        # No match backs a prior, so its first round reaches further, and is drawn small.
        finest, top = (1, 3) if level or candidate.near else (0, 1)
        estimate, blurred, render = self._round(candidate, camera, finest, top, free_focal)
        smear = False
        for _ in range(self._settings.rounds - 1):
            needs_smear = blurred and not smear
            if estimate.evidence.is_hopeless or (estimate.settled and not needs_smear):
                break
            if not needs_smear and estimate.evidence.patches.agreement < candidate.needs:
                return replace(estimate, settled=False)
            if not finest or _needs_full_size(candidate, estimate.typical_error):
                finest, top = 0, 1 if estimate.correction < 1 else 2
            smear = smear or blurred
            try:
                estimate, blurred, render = self._round(
                    candidate, estimate.camera, finest, top, free_focal, smear, render
                )
            except OutOfTime:
                return replace(estimate, settled=True)
        return estimate

    def _round(
        self,
        candidate: Candidate,
        at: PosedCamera,
        finest: int,
        top: int,
        free_focal: bool,
        smear: bool = False,
        render: GreyView | None = None,
    ) -> _Round:
        """One render and its patches."""
        view = candidate.view
        top = coarsest_level(view.pinhole, top)
        finest = finest if top >= finest + 2 else 0
        kept = None if smear else candidate.last_renders  # a streak is found against an aligned render
        with view.stopwatch.stage(Stage.RENDER):
            if kept and not render:
                render = kept.near(finest, self._renderer, _on_level(at, finest))
            render = render or self._renderer.grey_view(at.camera_from_map, shrunk(at.pinhole, finest))
        matches = candidate.keypoints
        anchors = Anchors(matches.uncertain, view.keypoint_pixels, self._keypoint_weight) if matches else None
        levels = range(finest, top + 1)
        done = align(
            view, render, at, levels, anchors, free_focal=free_focal, smear=smear, held=candidate.held
        )
        aligned, points = done.camera, done.levels[0].found.points
        error = done.patches.typical_error / 2**finest
        allowed = _allowed_parallax(error, off_path=done.anchored)
        motion, parallax = image_motion(render.camera, _on_level(aligned, finest), points)
        adrift = error > _ADRIFT and not done.anchored
        settled = motion < (_SETTLED_ADRIFT if adrift else _SETTLED_MOTION) and parallax < allowed
        settled &= not (finest and _needs_full_size(candidate, error))
        if kept:
            kept.keep(finest, self._renderer, render, points, _REUSED_SHARE * allowed)
        estimate = Estimate(
            candidate,
            aligned,
            aligned,
            evidence_of(view, done),
            image_distance(done.before_finest, aligned, points) / 2**finest,
            settled,
            free_focal,
            (Observation(view, aligned, done.levels, matches),),
            typical_error=error,
            smeared=smear,
            triangulated=self._triangulated,
        )
        blurred = not candidate.sharp and _looks_blurred(done.levels)
        return _Round(estimate, blurred, render if settled and motion < _ALIGNED else None)


def _head_start(candidate: Candidate, earlier: Sequence[Estimate]) -> PosedCamera | None:
    """A pose that patches have refined, and that the candidate's keypoints like as much as their own."""
    if candidate.keypoints is None:
        return None
    for estimate in earlier:
        comparable = estimate.candidate.view is candidate.view and not estimate.evidence.is_hopeless
        if comparable and len(candidate.keypoints.inliers(estimate.camera)) >= _AS_GOOD * candidate.inliers:
            return estimate.camera
    return None


def _needs_full_size(candidate: Candidate, typical_error: float) -> bool:
    """After a round at half size."""
    return typical_error < _SHARP if candidate.level is None else candidate.level == 0


def _polished(view: QueryView, consensus: Consensus, free_focal: bool) -> PosedCamera:
    """RANSAC saw a sample of the matches, and a fixed focal length."""
    found, camera = consensus.found, consensus.camera
    with view.stopwatch.stage(Stage.SOLVE):
        if free_focal:
            camera = ransac_over_focals(found, camera)
        for scale in (3, 2, 1.5, 1.5) if free_focal else (1.5,):
            camera = polish(found, camera, free_focal, (scale, scale), reach=10 * scale)
    return camera


def _looks_blurred(levels: list[Alignment]) -> bool:
    """Whether the query has the render's coarse detail but lacks the fine."""
    shares = [level.alike.mean() for level in levels[:2] if len(level.alike)]
    return len(shares) == 2 and shares[0] < _BLURRED * shares[1]


def _on_level(camera: PosedCamera, level: int) -> PosedCamera:
    return PosedCamera(camera.camera_from_map, shrunk(camera.pinhole, level))


def _allowed_parallax(typical_error: float, off_path: bool) -> float:
    least, most = _SETTLED_PARALLAX
    return min(max(least, _PARALLAX_PER_ERROR * typical_error), _SETTLED_OFF_PATH if off_path else most)
