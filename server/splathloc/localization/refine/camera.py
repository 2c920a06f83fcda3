"""Estimates the camera along with the pose, under the prior of its calibration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splathloc.geometry.solver import RIDGE, Correspondences, PosedCamera, Warp
from splathloc.kernels.evidence import Certainty, WeighedView, pose_certainty
from splathloc.kernels.solver import camera_step, ransac_over_lenses
from splathloc.localization.propose.keypoint_matches import KeypointMatches, solve_keypoints
from splathloc.localization.query.camera_prior import LENS, CameraError, Posterior
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.patch_alignment import LOSS_SCALE
from splathloc.scenes.keypoint_counts import INLIER

_ZOOMS = 0.89, 1.12, 0.75, 1.33, 0.58, 1.72  # that RANSAC tries
_SCALES = (12, 6), (6, 3), (3, 2), (LOSS_SCALE, LOSS_SCALE)  # of the loss, for each linearization
_SAMPLE = 600  # patches, for all but the last
_MAX_STEP = 0.25
_NEAREST, _WILD = 0.01, 60.0  # a quantile of the keypoints' depths; pixels
# While the camera is free, a prior only has to keep it from drifting where the image says nothing. The
# solver takes its correspondences for independent, so this one is about ten times as wide as it looks.
_LOOSE = np.r_[RIDGE[:6], 1 / np.array([0.08, 0.04, 0.04, 0.02, 0.02, 0.02, 0.02]) ** 2]
_HELD = np.r_[RIDGE[:6], np.full(7, 1e14)]
# On real scenes a camera's errors have this share of the variance that its certainty states. A few matches
# were chosen because they fit, so they say less than they seem to.
_SCATTER, _FEW = 0.3, 100
_SHOWS = 1.15  # a rolling shutter is allowed for if so many times as many correspondences then fit
_SURE = 0.9
_HIDDEN = 3.0  # a robust loss hides up to this factor of a camera's error, until the camera is moved


class Calibration(NamedTuple):
    camera: PosedCamera  # the likeliest, with the pose at the time of the middle row
    unrolled: Certainty | None  # of the pose, if a rolling shutter had set the image's regions at odds
    posterior: Posterior  # in the photo's own axes
    covariance: np.ndarray  # (6, 6) that the camera's uncertainty adds to a step of the pose


class Matched(NamedTuple):
    """What a view's pose rests on."""

    view: QueryView
    patches: Correspondences
    keypoints: KeypointMatches | None

    def trusted(self, at: PosedCamera) -> "Matched":
        """Without what would pin the camera where it is: wild matches, and patches nearer than any keypoint.

        A faint Gaussian before a surface draws its depth nearer. That does no harm at the pose of the render,
        but it claims a parallax, and so a knowledge of the focal length, that the image does not have.
        """
        if not self.keypoints:
            return self
        errors = self.keypoints.errors(at)
        fitting = self.keypoints.points[self.keypoints.measured & (errors < INLIER)]
        axis = at.camera_from_map.rotation[2]
        nearest = np.quantile(fitting @ axis, _NEAREST) if len(fitting) else -np.inf
        patches = self.patches[self.patches.points @ axis > nearest]
        return self._replace(patches=patches, keypoints=self.keypoints[errors < _WILD])

    def near(self, at: PosedCamera, scale: float, most: int | None = None) -> Correspondences:
        patches = self.patches
        if most and len(patches) > most:
            patches = patches[np.arange(0, len(patches), len(patches) // most + 1)]
        if not self.keypoints:
            return patches
        return patches + self.keypoints.near(at, scale / LOSS_SCALE)


class _State(NamedTuple):
    camera: PosedCamera
    error: np.ndarray  # (7,) from the view's stated camera, in the view's axes


def calibrated(matched: Matched, at: PosedCamera, close_fit: Certainty | None = None) -> Calibration:
    """`close_fit` is the certainty at `at`, if nearly all fits there. It often makes a solve needless."""
    view = matched.view
    start = _State(at, view.error_of(at.pinhole))
    count = matched.patches.weights.sum() + (len(matched.keypoints.inliers(at)) if matched.keypoints else 0)
    checked = matched.keypoints and view.mount.camera_prior.is_doubtful  # see `Matched.trusted`
    if close_fit and not checked and _is_as_stated(view, start, close_fit, count):
        state, certainty, rolling = start, close_fit, False
    else:
        trusted = matched.trusted(at)
        state, gain = _freed(trusted, start)
        keypoints = trusted.keypoints.near(state.camera) if trusted.keypoints else None
        weighed = WeighedView(trusted.patches, keypoints, state.camera, Warp(view.readout, state.error[3:]))
        certainty = pose_certainty([weighed], LOSS_SCALE)
        rolling = gain > _SHOWS and not close_fit and len(matched.patches) > 0
    known = _posterior(view, state, certainty, count, rolling=rolling)
    error, spread = known.error.mapped(view.photo_from_errors.T)
    error = state.error if known.contradicted else error  # or the next round would hide the contradiction
    if np.abs(error - start.error).max() < np.abs(error - state.error).max():
        state = start
    change = np.r_[np.expm1(error[0] - state.error[0]), error[1:] - state.error[1:]]
    moved = _moved(view, state, np.r_[certainty.step_per_camera @ change, change]) if change.any() else state
    if state is not start:
        moved = _solved(matched, moved, _HELD, np.zeros(13), (3, LOSS_SCALE, LOSS_SCALE))[0]
    # A map that was made through a rolling shutter took some of it for pose, so the correction is in doubt.
    spread[LENS:, LENS:] += np.outer(error[LENS:], error[LENS:])
    covariance = certainty.step_per_camera @ spread @ certainty.step_per_camera.T
    return Calibration(moved.camera, certainty if rolling else None, known, covariance)


def with_likeliest_lens(
    view: QueryView, found: KeypointMatches | Correspondences, at: PosedCamera
) -> PosedCamera:
    """Before anything is rendered. `at` itself, unless the matches call for another lens."""
    keypoints, plain = (found, found.plain) if isinstance(found, KeypointMatches) else (None, found)
    lens = at.pinhole
    if keypoints and not view.mount.camera_prior.is_doubtful:
        weighed = WeighedView(plain[np.arange(0)], keypoints.near(at), at, Warp(view.readout))
        certainty, count = pose_certainty([weighed], LOSS_SCALE), len(keypoints.inliers(at))
        if _is_as_stated(view, _State(at, view.error_of(lens)), certainty, count):
            return at
    centred = replace(lens, cx=lens.width / 2, cy=lens.height / 2)
    start = ransac_over_lenses(plain, at, [*map(lens.zoomed, _ZOOMS), *{centred} - {lens}])
    rest = plain[np.arange(0)] if keypoints else plain[start.errors(plain) < 30]
    camera = calibrated(Matched(view, rest, keypoints), start).camera
    if not view.lenses_differ(camera.pinhole, lens):
        return at
    return solve_keypoints(keypoints, camera) if keypoints else camera


def _is_as_stated(view: QueryView, state: _State, certainty: Certainty, count: float) -> bool:
    """Whether one step of the solve shows that the rest is not needed."""
    at_worst = _posterior(view, state, certainty._replace(camera_step=_HIDDEN * certainty.camera_step), count)
    return at_worst.usual > _SURE and not at_worst.contradicted


def _posterior(
    view: QueryView, state: _State, certainty: Certainty, count: float, rolling: bool = False
) -> Posterior:
    """From so many correspondences."""
    factor = _SCATTER * (1 + (_FEW / (count + 1)) ** 2)
    seen = CameraError(state.error + certainty.camera_step, factor * certainty.camera_covariance)
    return view.mount.camera_prior.given(seen.mapped(view.photo_from_errors), rolling)


def _freed(matched: Matched, state: _State) -> tuple[_State, float]:
    """With the factor by which freeing the camera multiplies the correspondences that fit."""
    before = _solved(matched, state, _HELD, np.zeros(13), (LOSS_SCALE,))[1]
    for scales in _SCALES:
        most = None if scales is _SCALES[-1] else _SAMPLE
        state, after = _solved(matched, state, _LOOSE, np.r_[np.zeros(6), -state.error], scales, most)
    return state, after / (before + 1e-9)


def _solved(
    matched: Matched,
    state: _State,
    information: np.ndarray,
    target: np.ndarray,
    scales: tuple[float, ...],
    most: int | None = None,
) -> tuple[_State, float]:
    found, warp = matched.near(state.camera, scales[-1], most), Warp(matched.view.readout, state.error[3:])
    step, fitting = camera_step(found, state.camera, warp, information, target, scales)
    step = np.nan_to_num(step)
    return _moved(matched.view, state, step / max(1.0, np.abs(step[6:]).max() / _MAX_STEP)), fitting


def _moved(view: QueryView, state: _State, step: np.ndarray) -> _State:
    """A step back and a zoom cancel exactly only if the zoom is linear in the step."""
    error = state.error + np.r_[np.log1p(step[6]), step[7:]]
    return _State(PosedCamera(state.camera.moved(step[:6]).camera_from_map, view.pinhole_with(error)), error)
