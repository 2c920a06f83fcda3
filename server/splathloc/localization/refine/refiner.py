"""Render at the estimate, align, solve, and repeat until it settles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splathloc.geometry.pose import separation, to_step
from splathloc.geometry.solver import PosedCamera, image_distance, image_motion
from splathloc.kernels.patches import Alignment
from splathloc.kernels.round import Anchors, Round
from splathloc.localization.paper.matcher import Matcher
from splathloc.localization.paper.rounds import polished, rematched
from splathloc.localization.propose.candidate import Candidate
from splathloc.localization.query.stopwatch import OutOfTime
from splathloc.localization.refine.camera import Matched, calibrated, with_likeliest_lens
from splathloc.localization.refine.evidence import (
    CLOSE,
    HOPELESS,
    Estimate,
    Evidence,
    Observation,
    Support,
    inflation,
)
from splathloc.localization.refine.last_renders import LastRenders
from splathloc.localization.refine.patch_alignment import align, coarsest_level, shrunk
from splathloc.localization.refine.rig import solve_rig
from splathloc.localization.render import GreyView, MapRenderer, is_smeared, misfit_in_pixels
from splathloc.localization.results import Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes.manifest import SceneInfo

# In pixels of the finest level. A turn only slides the patches, which alignment undoes. Parallax passes
# the rendered depth's errors on to the pose, and matters the more, the better the patches fit.
_SETTLED_MOTION = 24.0
_SETTLED_PARALLAX = 0.5, 4.0
_SETTLED_OFF_PATH = 2.0  # where keypoints were needed, the rendered depth is at its worst
# Patches that miss by this much at the median may have been out of reach, so the pose has to come to rest.
_ADRIFT, _SETTLED_ADRIFT = 1.5, 4.0
_MAX_CORRECTION = 1.5  # by which the finest level moves the pose that the level above has found
_PARALLAX_PER_ERROR = 8.0
_REUSED = (
    1 / 3,
    0.5,
)  # of the motion and the parallax that are allowed; the rest is for the prediction's error
_ALIGNED = 1.5  # a streak is found against a render that lies this near, on average
_SHARP = 0.15  # a half-size error under which full size would do better still
_ALIKE_IN_DETAIL = 160  # keypoints. With fewer, as at night or far from the path, full size adds only time

_CONFIRMED = 0.03  # scene depths between an answer and where the patches put it
_BLURRED = 0.65  # the share of patches that look alike at the finest level, over that at the next
_AS_GOOD = 0.9  # of the inliers
_HARMLESS_MISFIT = 0.25  # pixels


class _Round(NamedTuple):
    estimate: Estimate  # with the camera taken as known
    done: Round
    at_rest: bool
    correction: float  # by the finest level, in its pixels
    needs_smear: bool
    aligned_render: GreyView | None  # if it lies on the query so well that a new one would show the same


class Refiner:
    def __init__(
        self, renderer: MapRenderer, matcher: Matcher, settings: LocalizationSettings, info: SceneInfo
    ) -> None:
        self._renderer, self._matcher, self._settings = renderer, matcher, settings
        # Splats average photos whose poses disagree. Landmarks stay true to the keyframes nearest the query.
        self._keypoint_weight = max(1.0, misfit_in_pixels(info) / _HARMLESS_MISFIT) ** 2
        self._smeared = is_smeared(info)

    def refine(
        self, candidate: Candidate, earlier: Sequence[Estimate] = (), renders: LastRenders | None = None
    ) -> Estimate:
        """Work is saved if one of the `earlier` estimates has already got to the same pose."""
        view, settings, hybrid = candidate.view, self._settings, self._settings.matching == "hybrid"
        start, renders = candidate.camera, candidate.last_renders or renders or LastRenders()
        if candidate.consensus and not (candidate.keypoints or candidate.held):
            start = polished(view, candidate.consensus)
        elif candidate.keypoints and not candidate.held:
            with view.stopwatch.stage(Stage.SOLVE):
                start = with_likeliest_lens(view, candidate.keypoints, start)
        if settings.guided and hybrid and settings.fine == "alignment":
            # A bare viewpoint is too far off for patches, so it gets one round of full matching.
            start = rematched(self._matcher, view, start, not (candidate.consensus or candidate.near), hybrid)
            if ahead := _head_start(candidate, start, earlier):
                return self._aligned(candidate, ahead.observation.at, ahead.level, renders)
            return self._aligned(candidate, start, self._first_level(candidate), renders)
        # The patches only inspect what other matches found.
        answer = rematched(self._matcher, view, start, settings.rounds, hybrid)
        inspection = _with_camera(self._round(candidate, answer, 0, 2, renders))
        gap = to_step(inspection.camera.camera_from_map @ answer.camera_from_map.inverse())
        settled = (
            separation(answer.camera_from_map, inspection.observation.at.camera_from_map)[0] < _CONFIRMED
        )
        covariance = inspection.covariance + inflation(inspection.evidence) * np.outer(gap, gap)
        return replace(inspection, camera=answer, covariance=covariance, settled=settled)

    def with_companions(self, lead: Estimate, companions: Sequence[Candidate]) -> Estimate:
        return solve_rig(self._renderer, lead, companions, self._keypoint_weight)

    def _aligned(
        self, candidate: Candidate, camera: PosedCamera, finest: int, renders: LastRenders
    ) -> Estimate:
        """After rounds of patch alignment. A camera that is probably right is tested only after the last."""
        view = candidate.view
        last = self._round(candidate, camera, finest, 3 if finest else 1, renders)
        for left in reversed(range(self._settings.rounds)):
            estimate, agreement = last.estimate, last.done.patches.agreement
            camera, smear = estimate.camera, estimate.evidence.smeared or last.needs_smear
            if agreement < candidate.needs and not last.needs_smear:
                return replace(estimate, settled=False)
            over = not left or agreement < HOPELESS
            if over or (last.at_rest and not last.needs_smear) or view.mount.camera_prior.is_doubtful:
                estimate = _with_camera(last)
                if view.lenses_differ(estimate.camera.pinhole, camera.pinhole):
                    camera, last = estimate.camera, last._replace(at_rest=False, aligned_render=None)
                    estimate = replace(estimate, settled=False)
                if over or (last.at_rest and not last.needs_smear):
                    break
            top = 3
            if not finest or _needs_full_size(candidate, last.done):
                finest, top = 0, 1 if last.correction < 1 else 2
            try:
                last = self._round(candidate, camera, finest, top, renders, smear, last.aligned_render)
            except OutOfTime:
                return replace(_with_camera(last), settled=last.correction < _MAX_CORRECTION)
        return estimate

    def _first_level(self, candidate: Candidate) -> int:
        if candidate.near or self._smeared:  # no match backs a prior, so it has to reach far
            return 1
        if candidate.level is not None or candidate.keypoints is None:
            return candidate.level or 0
        return int(candidate.inliers < _ALIKE_IN_DETAIL)

    def _round(
        self,
        candidate: Candidate,
        at: PosedCamera,
        finest: int,
        top: int,
        renders: LastRenders,
        smear: bool = False,
        render: GreyView | None = None,
    ) -> _Round:
        """One render, its patches, and the pose that they call for."""
        view, matches = candidate.view, candidate.keypoints
        top = coarsest_level(view.pinhole, top)
        finest = finest if top >= finest + 2 else 0
        with view.stopwatch.stage(Stage.RENDER):
            if not (render or smear):  # a streak is found against an aligned render
                render = renders.near(finest, self._renderer, _on_level(at, finest))
            render = render or self._renderer.grey_view(at.camera_from_map, shrunk(at.pinhole, finest))
        anchors = Anchors(matches.uncertain, view.keypoint_pixels, self._keypoint_weight) if matches else None
        done = align(view, render, at, range(finest, top + 1), anchors, smear=smear, held=candidate.held)
        aligned, points = done.camera, done.levels[0].found.points
        evidence = Evidence(
            Support.of([(view, done.patches)]),
            Support.of([(view, done.keypoints)]) if done.keypoints else None,
            smear,
        )
        error = done.patches.typical_error / 2**finest
        allowed = _allowed_parallax(error, off_path=done.anchored)
        motion, parallax = image_motion(render.camera, _on_level(aligned, finest), points)
        correction = image_distance(done.before_finest, aligned, points) / 2**finest
        adrift = error > _ADRIFT and not done.anchored
        reach = _SETTLED_ADRIFT if adrift else _SETTLED_MOTION
        at_rest = motion < reach and parallax < allowed
        at_rest &= not (finest and _needs_full_size(candidate, done))
        renders.keep(finest, self._renderer, render, points, (_REUSED[0] * reach, _REUSED[1] * allowed))
        settled, seen = (
            at_rest and correction < _MAX_CORRECTION,
            Observation(view, aligned, done.levels, matches),
        )
        covariance, depth = done.certainty.covariance, done.certainty.depth
        return _Round(
            Estimate(candidate, aligned, covariance, depth, None, evidence, settled, seen),
            done,
            at_rest,
            correction,
            not (smear or candidate.sharp) and _looks_blurred(done.levels),
            render if at_rest and motion < _ALIGNED else None,
        )


def _with_camera(last: _Round) -> Estimate:
    """With the camera that the round's correspondences call for."""
    estimate, done, candidate = last.estimate, last.done, last.estimate.candidate
    if not candidate.keypoints and done.patches.agreement < HOPELESS:
        return estimate
    with candidate.view.stopwatch.timing(Stage.SOLVE):
        matched = Matched(candidate.view, done.levels[0].usable, candidate.keypoints)
        found = calibrated(matched, done.camera, done.certainty if done.patches.agreement >= CLOSE else None)
    if candidate.held:
        return replace(estimate, calibration=found)
    certainty = found.unrolled or done.certainty
    return replace(
        estimate,
        camera=found.camera,
        covariance=certainty.covariance,
        depth=certainty.depth,
        calibration=found,
    )


def _head_start(candidate: Candidate, start: PosedCamera, earlier: Sequence[Estimate]) -> Estimate | None:
    """One that patches have refined, if the candidate's keypoints like its pose as much as their own."""
    if (matches := candidate.keypoints) is None:
        return None
    for each in earlier:
        comparable = each.candidate.view is candidate.view and each.evidence.patches.agreement >= HOPELESS
        if comparable and len(matches.inliers(each.observation.at)) >= _AS_GOOD * len(matches.inliers(start)):
            return each
    return None


def _needs_full_size(candidate: Candidate, at_half_size: Round) -> bool:
    if candidate.level is not None:
        return candidate.level == 0
    return at_half_size.patches.typical_error / 2 < _SHARP


def _looks_blurred(levels: list[Alignment]) -> bool:
    """Whether the query has the render's coarse detail but lacks the fine."""
    shares = [level.alike.mean() for level in levels[:2] if len(level.alike)]
    return len(shares) == 2 and shares[0] < _BLURRED * shares[1]


def _on_level(camera: PosedCamera, level: int) -> PosedCamera:
    return PosedCamera(camera.camera_from_map, shrunk(camera.pinhole, level))


def _allowed_parallax(typical_error: float, off_path: bool) -> float:
    least, most = _SETTLED_PARALLAX
    return min(max(least, _PARALLAX_PER_ERROR * typical_error), _SETTLED_OFF_PATH if off_path else most)
