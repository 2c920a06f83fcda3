"""How far a calibration may be off, before and after an image has been matched.

A camera's error has the seven terms of `LinearSystem`: the log of a zoom, a shift of the principal point in
focal lengths, a radial coefficient, and the turn of a rolling shutter. The first four are the lens's.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from splathloc.geometry.camera import Camera, Pinhole, amended
from splathloc.geometry.rectify import bending

LENS = 4

# Each mixture has rows of a weight and a standard deviation. The likeliest comes first.
Mixture = tuple[tuple[float, float], ...]
STATED: Mixture = (0.7, 0.004), (0.2, 0.03), (0.1, 0.1)  # calibrated, from a data sheet, or mistaken
# The map was made to fit this one, but a stabiliser's crop or another unit's lens has the same numbers.
MAPPING: Mixture = (0.98, 0.0), (0.02, 0.06)
EXIF: Mixture = (0.95, 0.025), (0.05, 0.15)
UNKNOWN: Mixture = ((1.0, 0.2),)
_MAX_RADIAL = 0.03  # a lens that is calibrated loosely has about as much distortion left as zoom
# The odds that the camera is really the mapping camera, calibrated otherwise. They fall off with the
# zoom between the two.
_SAME_CAMERA, _SAME_CAMERA_REACH = 0.2, 0.1
# They are lower for what looks like another unit of that model: its own principal point lies so far from the
# mapping camera's, in sides of the image. A photo hardly tells that from a turn of a degree or two.
_ANOTHER_UNIT, _SELDOM = (0.002, 0.035), 0.01
_CROPPED = 0.15  # of the image's side: a principal point so far from the middle was put there on purpose
_SWAPPED = 20.0  # the odds that cx and cy are in each other's place, if they look it
_AS_MAPPED = [0.001, 0.001, 0.001, 0.005]
_SHUTTER = np.repeat([0, 0.05], [LENS, 3]) ** 2  # radians in one readout, where a rolling shutter shows

# Errors of the map that look like a camera's in every view of it, so that no number of frames removes them.
_OF_THE_MAP = np.diag([0.004, 0.005, 0.005, 0.008, 0.003, 0.003, 0.003]) ** 2
_LEAST_SHOWN = 0.1  # of a principal point's error, through a distorted lens
_TAILS = 6.0  # degrees of freedom of Student's t: a measurement is now and then far worse than it claims
_TEMPERED = 0.6  # a power of the components' probabilities
_DRIFT = 0.001  # from one frame to the next, as focusing makes it
_AS_GIVEN = 0.005  # a term that is known as well as this is kept, since the image would only add its noise
# Standard deviations of the focal length. Between the two, a tight prior holds, but its scatter grows.
_DISPUTES, _CONTRADICTS = 4.0, 7.0
_WIDE = 0.1  # a standard deviation of the zoom that allows for a gross error
_CHANGED = 25.0  # a squared Mahalanobis distance, from which two measurements are not of one lens


class CameraError(NamedTuple):
    """A Gaussian."""

    mean: np.ndarray
    covariance: np.ndarray

    def mapped(self, matrix: np.ndarray) -> "CameraError":
        return CameraError(matrix @ self.mean, matrix @ self.covariance @ matrix.T)

    def misfit(self, lens: np.ndarray, covariance: np.ndarray) -> float:
        """The squared Mahalanobis distance of the lens's terms."""
        gap = self.mean[:LENS] - lens[:LENS]
        return float(gap @ np.linalg.solve(self.covariance[:LENS, :LENS] + covariance[:LENS, :LENS], gap))


class LensSeen(NamedTuple):
    """What a stream has learnt of its lens."""

    stated: Camera | None
    camera: Camera  # that its frames are resampled with
    error: CameraError  # of that one


class Posterior(NamedTuple):
    error: CameraError  # the likeliest component's mean, and the whole mixture's scatter about it
    usual: float  # the probability of the first component, in which the camera is as stated
    contradicted: bool  # whether the image asks for a camera that the prior does not allow
    measured: CameraError  # what this image and the earlier frames say of the lens


@dataclass(frozen=True, eq=False)
class CameraPrior:
    """A mixture of K Gaussians."""

    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, 7)
    variances: np.ndarray  # (K, 7)
    gains: np.ndarray  # (7,) from what a solve on the undistorted image finds to the camera's own error
    earlier: CameraError | None = None  # of the lens, as the stream's earlier frames measured it

    def seen_from(self, error: np.ndarray) -> Self:
        """As the prior of a camera that has already been amended by so much."""
        return replace(self, means=self.means - error)

    def after(self, earlier: CameraError | None) -> Self:
        if earlier is None:
            return self
        return replace(self, earlier=CameraError(earlier.mean, earlier.covariance + _DRIFT**2 * np.eye(LENS)))

    @property
    def is_doubtful(self) -> bool:
        """Whether it allows for gross errors, and so follows the image wherever that is sure."""
        return bool(self.weights @ (self.variances[:, 0] >= _WIDE**2) > 0.01)

    @property
    def expected(self) -> np.ndarray:
        """(7,) the error from which a search starts."""
        return self.given(CameraError(np.zeros(7), np.eye(7))).error.mean if self.earlier else np.zeros(7)

    def given(self, seen: CameraError, rolling: bool = False) -> Posterior:
        """`seen` is what one image says by itself, and `rolling` whether a shutter may be part of it."""
        pooled = self._pooled(seen.mapped(np.diag(self.gains)))
        variances = (self.variances + rolling * _SHUTTER)[..., None]
        spreads = pooled.covariance + _OF_THE_MAP * self.gains**2 + variances * np.eye(7)
        inverses, gaps = np.linalg.inv(spreads), pooled.mean - self.means
        pulls = np.einsum("kij,kj->ki", inverses, gaps)
        # The components differ only in the lens. With these tails, a shutter's misfit would drown theirs.
        of_lens, gap = spreads[:, :LENS, :LENS], gaps[:, :LENS, None]
        misfits = (_TAILS + LENS) * np.log1p((gap.mT @ np.linalg.solve(of_lens, gap))[:, 0, 0] / _TAILS)
        logs = np.log(self.weights) - (misfits + np.linalg.slogdet(of_lens)[1]) / 2
        weights, best = softmax(logs), int(logs.argmax())
        # Matches were chosen with the camera that the solve began with, so they favour it. Where they
        # confirm it, the scatter still gives the other components some weight.
        wary = softmax(_TEMPERED * logs) if best == 0 else weights
        means = self.means + variances[..., 0] * pulls
        likeliest = np.where(variances[best, :, 0] > _AS_GIVEN**2, means[best], self.means[best])
        offsets = means - likeliest
        moments = variances * (np.eye(7) - inverses * variances.mT) + offsets[..., None] * offsets[:, None]
        misfit = abs(pooled.mean[0] - likeliest[0]) / math.sqrt(pooled.covariance[0, 0] + _OF_THE_MAP[0, 0])
        scatter = np.tensordot(wary, moments, 1)
        if misfit > _DISPUTES:
            scatter[0, 0] += (pooled.mean[0] - likeliest[0]) ** 2 / 4
        return Posterior(
            CameraError(likeliest, scatter),
            float(weights[0]),
            misfit > _CONTRADICTS and not self.is_doubtful,
            CameraError(pooled.mean[:LENS], pooled.covariance[:LENS, :LENS]),
        )

    def _pooled(self, seen: CameraError) -> CameraError:
        if self.earlier is None or seen.misfit(self.earlier.mean, self.earlier.covariance) > _CHANGED:
            return seen
        shared = seen.covariance[:LENS]
        gain = np.linalg.solve(shared[:, :LENS] + self.earlier.covariance, shared).T
        return CameraError(
            seen.mean + gain @ (self.earlier.mean - seen.mean[:LENS]), seen.covariance - gain @ shared
        )


def error_between(stated: Pinhole, true: Pinhole) -> np.ndarray:
    """(7,) by which one would have to be amended to become the other."""
    shift = (true.cx - stated.cx) / true.fx, (true.cy - stated.cy) / true.fy
    return np.array([math.log(true.fx / stated.fx), *shift, 0, 0, 0, 0])


def unswapped(camera: Camera) -> Camera | None:
    """With cx and cy exchanged, if that brings the principal point from far away to the image's middle."""
    lens = camera.pinhole
    side, x, y = max(lens.width, lens.height), lens.width / 2, lens.height / 2
    if (
        math.hypot(lens.cy - x, lens.cx - y) < 0.05 * side
        and math.hypot(lens.cx - x, lens.cy - y) > 0.1 * side
    ):
        return amended(camera, 1.0, (lens.cy - lens.cx) / np.array([lens.fx, -lens.fy]))
    return None


@lru_cache(maxsize=256)
def camera_prior(camera: Camera, focal: Mixture, to_mapping: tuple[float, ...] | None = None) -> CameraPrior:
    """`to_mapping` is the error that would make it the mapping camera, if it may be that one.

    A principal point is as stated, or else near the image's middle as most are, or seldom anywhere.
    """
    lens = camera.pinhole
    side = max(lens.width / lens.fx, lens.height / lens.fy)
    middle = lens.slopes(np.array([lens.width, lens.height]) / 2)
    doubt, precision = (1e-4, 0.0) if focal is MAPPING else (1.0, 0.002)
    astray = 0.005 + 0.09 * math.exp(-((np.hypot(*middle) / side / _CROPPED) ** 2))
    centres = [
        (0.9, np.zeros(2), precision),
        (doubt * astray, middle, 0.02),
        (doubt * 0.005, np.zeros(2), 0.1),
    ]
    if swapped := unswapped(camera):
        centres.append((doubt * _SWAPPED, error_between(lens, swapped.pinhole)[1:3], precision))
    rows = [
        (a * b, [0, *shift, 0], [zoom, side * share, side * share, min(zoom, _MAX_RADIAL)])
        for (a, zoom), (b, shift, share) in product(focal, centres)
    ]
    if to_mapping:
        odds = _SAME_CAMERA * math.exp(-((to_mapping[0] / _SAME_CAMERA_REACH) ** 2) / 2) + 1e-12
        measured, shift = np.hypot(*middle) / side > _ANOTHER_UNIT[0], math.hypot(*to_mapping[1:3]) / side
        odds *= _SELDOM if measured and _ANOTHER_UNIT[0] < shift < _ANOTHER_UNIT[1] else 1
        rows.append((odds, list(to_mapping), _AS_MAPPED))
    weights, means, sigmas = map(np.array, zip(*rows, strict=True))
    # Distortion that is removed about a wrong centre adds to the sign of that error, or hides it. Through a
    # fisheye, a shift of the principal point is nearly a turn.
    gain = 1 / max(_LEAST_SHOWN, 1 + 3 * bending(camera))
    no_shutter = (0, 0), (0, 3)
    return CameraPrior(
        weights,
        np.pad(means, no_shutter),
        np.pad(sigmas**2, no_shutter),
        np.array([1, gain, gain, 1, 1, 1, 1]),
    )
