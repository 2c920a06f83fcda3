"""Render at the estimate, align, solve, and repeat until it settles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splathloc.geometry.pose import separation, to_step
from splathloc.geometry.solver import PosedCamera, image_distance, image_motion
from splathloc.kernels.patches import Alignment
from splathloc.kernels.round import Anchors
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
_REUSED_SHARE = 0.5  # of the parallax that is allowed; the rest is for the error of the prediction
_ALIGNED = 1.5  # a streak is found against a render that lies this near, on average
_SHARP = 0.15  # a half-size error under which full size would do better still

_CONFIRMED = 0.03  # scene depths between an answer and where the patches put it
_BLURRED = 0.65  # the share of patches that look alike at the finest level, over that at the next
_AS_GOOD = 0.9  # of the inliers
_HARMLESS_MISFIT = 0.25  # pixels


class _Round(NamedTuple):
    estimate: Estimate
    start: PosedCamera  # of the next
    at_rest: bool
    typical_error: float  # of the finest level's patches, in its pixels
    correction: float  # likewise
    blurred: bool  # whether the query looks so beside the render
    aligned_render: GreyView | None  # if it lies on the query so well that a new one would show the same


class Refiner:
    def __init__(
        self, renderer: MapRenderer, matcher: Matcher, settings: LocalizationSettings, info: SceneInfo
    ) -> None:
        self._renderer, self._matcher, self._settings = renderer, matcher, settings
        # Splats average photos whose poses disagree. Landmarks stay true to the keyframes nearest the query.
        self._keypoint_weight = max(1.0, misfit_in_pixels(info) / _HARMLESS_MISFIT) ** 2
        self._level = int(is_smeared(info))

    def refine(self, candidate: Candidate, earlier: Sequence[Estimate] = ()) -> Estimate:
        """Work is saved if one of the `earlier` estimates has already got to the same pose."""
        view, settings, hybrid = candidate.view, self._settings, self._settings.matching == "hybrid"
        start = candidate.camera
        if candidate.keypoints and not candidate.held:
            with view.stopwatch.stage(Stage.SOLVE):
                start = with_likeliest_lens(view, candidate.keypoints, start)
        elif candidate.consensus and not candidate.held:
            start = polished(view, candidate.consensus)
        if settings.guided and hybrid and settings.fine == "alignment":
            # A bare viewpoint is too far off for patches, so it gets one round of full matching.
            start = rematched(self._matcher, view, start, not (candidate.consensus or candidate.near), hybrid)
            return self._aligned(candidate, _head_start(candidate, start, earlier))
        # The patches only inspect what other matches found.
        answer = rematched(self._matcher, view, start, settings.rounds, hybrid)
        inspection = self._round(candidate, answer, 0, 2).estimate
        gap = to_step(inspection.camera.camera_from_map @ answer.camera_from_map.inverse())
        settled = (
            separation(answer.camera_from_map, inspection.observation.at.camera_from_map)[0] < _CONFIRMED
        )
        covariance = inspection.covariance + inflation(inspection.evidence) * np.outer(gap, gap)
        return replace(inspection, camera=answer, covariance=covariance, settled=settled)

    def with_companions(self, lead: Estimate, companions: Sequence[Candidate]) -> Estimate:
        return solve_rig(self._renderer, lead, companions, self._keypoint_weight)

    def _aligned(self, candidate: Candidate, camera: PosedCamera) -> Estimate:
        """After rounds of patch alignment."""
        level = self._level if candidate.level is None else candidate.level
        # No match backs a prior, so its first round reaches further, and is drawn small.
        finest, top = (1, 3) if level or candidate.near else (0, 1)
        last = self._round(candidate, camera, finest, top)
        for _ in range(self._settings.rounds - 1):
            evidence = last.estimate.evidence
            needs_smear = last.blurred and not evidence.smeared
            if evidence.patches.agreement < HOPELESS or (last.at_rest and not needs_smear):
                break
            if not needs_smear and evidence.patches.agreement < candidate.needs:
                return replace(last.estimate, settled=False)
            if not finest or _needs_full_size(candidate, last.typical_error):
                finest, top = 0, 1 if last.correction < 1 else 2
            smear = evidence.smeared or last.blurred
            try:
                last = self._round(candidate, last.start, finest, top, smear, last.aligned_render)
            except OutOfTime:
                return replace(last.estimate, settled=last.correction < _MAX_CORRECTION)
        return last.estimate

    def _round(
        self,
        candidate: Candidate,
        at: PosedCamera,
        finest: int,
        top: int,
        smear: bool = False,
        render: GreyView | None = None,
    ) -> _Round:
        """One render and its patches, and then the camera that they call for."""
        view, matches = candidate.view, candidate.keypoints
        top = coarsest_level(view.pinhole, top)
        finest = finest if top >= finest + 2 else 0
        kept = None if smear else candidate.last_renders  # a streak is found against an aligned render
        with view.stopwatch.stage(Stage.RENDER):
            if kept and not render:
                render = kept.near(finest, self._renderer, _on_level(at, finest))
            render = render or self._renderer.grey_view(at.camera_from_map, shrunk(at.pinhole, finest))
        anchors = Anchors(matches.uncertain, view.keypoint_pixels, self._keypoint_weight) if matches else None
        done = align(view, render, at, range(finest, top + 1), anchors, smear=smear, held=candidate.held)
        aligned, points, lens = done.camera, done.levels[0].found.points, at.pinhole
        evidence = Evidence(
            Support.of([(view, done.patches)]),
            Support.of([(view, done.keypoints)]) if done.keypoints else None,
            smear,
        )
        camera, certainty, calibration = aligned, done.certainty, None
        if matches or done.patches.agreement >= HOPELESS:
            matched = Matched(view, done.levels[0].usable, matches)
            close_fit = certainty if done.patches.agreement >= CLOSE else None
            with view.stopwatch.timing(Stage.SOLVE):
                calibration = calibrated(matched, aligned, close_fit)
        if calibration and not candidate.held:
            camera = calibration.camera
            certainty = calibration.unrolled or certainty

        error = done.patches.typical_error / 2**finest
        allowed = _allowed_parallax(error, off_path=done.anchored)
        motion, parallax = image_motion(render.camera, _on_level(aligned, finest), points)
        correction = image_distance(done.before_finest, aligned, points) / 2**finest
        new_lens, adrift = view.lenses_differ(camera.pinhole, lens), error > _ADRIFT and not done.anchored
        at_rest = motion < (_SETTLED_ADRIFT if adrift else _SETTLED_MOTION) and parallax < allowed
        at_rest &= not (new_lens or (finest and _needs_full_size(candidate, error)))
        if kept:
            kept.keep(finest, self._renderer, render, points, _REUSED_SHARE * allowed)
        estimate = Estimate(
            candidate,
            camera,
            certainty.covariance,
            certainty.depth,
            calibration,
            evidence,
            at_rest and correction < _MAX_CORRECTION,
            Observation(view, aligned, done.levels, matches),
        )
        blurred = not candidate.sharp and _looks_blurred(done.levels)
        reusable = render if at_rest and motion < _ALIGNED else None
        return _Round(
            estimate, camera if new_lens else aligned, at_rest, error, correction, blurred, reusable
        )


def _head_start(candidate: Candidate, start: PosedCamera, earlier: Sequence[Estimate]) -> PosedCamera:
    """A pose that patches have refined, if the candidate's keypoints like it as much as their own."""
    if (matches := candidate.keypoints) is None:
        return start
    for estimate in earlier:
        comparable = (
            estimate.candidate.view is candidate.view and estimate.evidence.patches.agreement >= HOPELESS
        )
        at = estimate.observation.at
        if comparable and len(matches.inliers(at)) >= _AS_GOOD * len(matches.inliers(start)):
            return at
    return start


def _needs_full_size(candidate: Candidate, typical_error: float) -> bool:
    """After a round at half size."""
    return typical_error < _SHARP if candidate.level is None else candidate.level == 0


def _looks_blurred(levels: list[Alignment]) -> bool:
    """Whether the query has the render's coarse detail but lacks the fine."""
    shares = [level.alike.mean() for level in levels[:2] if len(level.alike)]
    return len(shares) == 2 and shares[0] < _BLURRED * shares[1]


def _on_level(camera: PosedCamera, level: int) -> PosedCamera:
    return PosedCamera(camera.camera_from_map, shrunk(camera.pinhole, level))


def _allowed_parallax(typical_error: float, off_path: bool) -> float:
    least, most = _SETTLED_PARALLAX
    return min(max(least, _PARALLAX_PER_ERROR * typical_error), _SETTLED_OFF_PATH if off_path else most)
