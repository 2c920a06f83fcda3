"""Poses from 2D-3D correspondences: PoseLib's RANSAC, and robust weighted least squares."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import poselib

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose, from_step

_RANSAC_POINTS = 300  # a sample finds the same pose sooner
_RANSAC = {"min_iterations": 50, "success_prob": 0.9999}
_MAX_ITERATIONS = 1000
MIN_POINTS = 6
# Of a step of the pose, and then of the camera. It holds still what the matches say nothing about.
RIDGE = np.array([1.0] * 6 + [10.0] * 7)


@dataclass(frozen=True)
class Correspondences:
    pixels: np.ndarray  # (M, 2) in the query
    points: np.ndarray  # (M, 3) in the map
    # (M, 3) a, b, c: the error (a dx + b dy, c dy) has unit variance. An edge counts only across itself.
    whitening: np.ndarray
    weights: np.ndarray  # (M,) what each one counts for, given that it fits. Less if others share its error

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, chosen: np.ndarray) -> "Correspondences":
        return Correspondences(*rows_of(vars(self).values(), chosen))

    def scaled(self, weight: float) -> "Correspondences":
        return replace(self, weights=weight * self.weights)

    def __add__(self, other: "Correspondences") -> "Correspondences":
        return Correspondences(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


def rows_of(arrays: Iterable[np.ndarray], chosen: np.ndarray) -> list[np.ndarray]:
    """`array[chosen]` of each, for a mask or indices. `take` is several times quicker."""
    rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
    return [array.take(rows, 0) for array in arrays]


def isotropic(pixels: np.ndarray, points: np.ndarray, sigma: float) -> Correspondences:
    whitening = np.array([[1 / sigma, 0, 1 / sigma]]).repeat(len(pixels), 0)
    return Correspondences(pixels, points, whitening, np.ones(len(pixels)))


@dataclass(frozen=True)
class PosedCamera:
    """A pose, with the pinhole that goes with it: it may be under estimation too."""

    camera_from_map: Pose
    pinhole: Pinhole

    def project(self, points: np.ndarray) -> np.ndarray:
        """(M, 3) -> (M, 2). NumPy is far quicker along a long axis, so the work is done transposed."""
        pose, lens = self.camera_from_map, self.pinhole
        in_camera = pose.rotation @ points.T
        in_camera += pose.translation[:, None]
        x, y = pixels = in_camera[:2] / np.maximum(in_camera[2], 1e-9)
        x *= lens.fx
        x += lens.cx
        y *= lens.fy
        y += lens.cy
        return pixels.T

    def errors(self, found: Correspondences) -> np.ndarray:
        """(M,) in pixels."""
        return _lengths(self.project(found.points).T - found.pixels.T)

    def moved(self, step: np.ndarray) -> "PosedCamera":
        """By a translation and a rotation vector in the camera's frame."""
        return PosedCamera(from_step(step) @ self.camera_from_map, self.pinhole)


class Warp(NamedTuple):
    """What a pinhole leaves out: some radial distortion, and the turn of the camera as its rows are read."""

    readout: np.ndarray  # (3,) the affine map from a pixel to its time, which runs from -0.5 to 0.5
    terms: np.ndarray = np.zeros(4)  # the radial coefficient, and the rotation vector of a whole readout

    @property
    def values(self) -> list[float]:
        return [*self.readout.tolist(), *self.terms.tolist()]


def image_distance(a: PosedCamera, b: PosedCamera, points: np.ndarray) -> float:
    """The mean distance in pixels between where two cameras put the points."""
    sample = points[:: len(points) // 200 + 1]
    return float(_lengths((a.project(sample) - b.project(sample)).T).mean()) if len(sample) else np.inf


def image_motion(start: PosedCamera, end: PosedCamera, points: np.ndarray) -> tuple[float, float]:
    """The image distance between two cameras, and the parallax: the part that no turn or zoom explains."""
    rotation, centre = end.camera_from_map.rotation, start.camera_from_map.inverse().translation
    only_turned = PosedCamera(Pose(rotation, -rotation @ centre), end.pinhole)
    return image_distance(start, end, points), image_distance(only_turned, end, points)


def _lengths(offsets: np.ndarray) -> np.ndarray:
    """Of (2, M) vectors, in a fifth of the time that `hypot` takes."""
    return np.sqrt(offsets[0] ** 2 + offsets[1] ** 2)


@dataclass(frozen=True)
class Consensus:
    """What RANSAC made of some correspondences."""

    camera: PosedCamera
    inliers: int
    found: Correspondences  # outliers included


def ransac(
    found: Correspondences, pinhole: Pinhole, threshold: float, *, thorough: bool = False
) -> Consensus | None:
    """An inlier lies within `threshold` pixels. `thorough` finds a pose that only a tenth of them fit."""
    if len(found) < MIN_POINTS:
        return None
    sample = found[
        np.linspace(0, len(found) - 1, min(len(found), _RANSAC_POINTS * (1 + thorough))).astype(int)
    ]
    pose, report = poselib.estimate_absolute_pose(
        sample.pixels, sample.points, poselib_camera(pinhole), *ransac_options(threshold, thorough=thorough)
    )
    if report["num_inliers"] < MIN_POINTS or not np.isfinite(pose.Rt).all():  # it fails with the identity
        return None
    camera = PosedCamera(Pose(np.array(pose.R), np.array(pose.t)), pinhole)
    return Consensus(camera, int(np.sum(camera.errors(found) < threshold)), found)


def poselib_camera(pinhole: Pinhole) -> dict[str, object]:
    lens = [pinhole.fx, pinhole.fy, pinhole.cx, pinhole.cy]
    return {"model": "PINHOLE", "width": pinhole.width, "height": pinhole.height, "params": lens}


def ransac_options(threshold: float, *, thorough: bool) -> tuple[dict[str, float], dict[str, float]]:
    """PoseLib's, for the search and for the refinement."""
    search = {"max_reproj_error": threshold, "max_iterations": _MAX_ITERATIONS * (1 + 3 * thorough)}
    return _RANSAC | search, {"loss_scale": threshold / 2, "max_iterations": 10}


class LinearSystem:
    """Whitened errors and their derivatives by a step of `PosedCamera.moved`, with a Cauchy loss.

    With a `warp`, the camera's unknowns follow the pose's: a zoom less 1, a shift of the principal point
    in focal lengths, and the warp's terms.
    """

    def __init__(self, found: Correspondences, at: PosedCamera, warp: Warp | None = None) -> None:
        pinhole = at.pinhole
        x, y, z = at.camera_from_map.rotation @ found.points.T + at.camera_from_map.translation[:, None]
        inverse = 1 / z.clip(1e-3)
        x, y, zero = x * inverse, y * inverse, np.zeros(len(found))
        seen = pinhole.slopes(found.pixels).T
        shifts = [[inverse, zero], [zero, inverse], [-x * inverse, -y * inverse]]
        turns = np.array([[-x * y, -1 - y * y], [1 + x * x, x * y], [-y, x]])
        terms, error = [*shifts, *turns], seen - (x, y)
        if warp:
            times = found.pixels @ warp.readout[:2] + warp.readout[2]
            terms += [[x, y], [zero + 1, zero], [zero, zero + 1], seen * np.sum(seen**2, 0), *(turns * times)]
            error -= np.tensordot(warp.terms, terms[-4:], 1)
        along_x, along_y = np.array([*terms, error]).transpose(1, 0, 2)
        a, b, c = found.whitening.T * np.array([[pinhole.fx], [pinhole.fy], [pinhole.fy]])
        self.rows = np.stack([a * along_x + b * along_y, c * along_y], 1)  # (unknowns + 1, 2, M)
        self._weights = found.weights

    def weights(self, step: np.ndarray, scale: float) -> np.ndarray:
        """(M,) after `step`."""
        x, y = self.rows[-1] - (step @ self.rows[: len(step)].transpose(1, 0, 2))
        return self._weights / (1 + (x * x + y * y) / scale**2)

    def normal_matrix(self, weights: np.ndarray) -> np.ndarray:
        """The Hessian, bordered by the gradient."""
        flat = len(self.rows), 2 * len(weights)
        return (self.rows * weights).reshape(flat) @ self.rows.reshape(flat).T

    def solve(self, scales: tuple[float, ...]) -> np.ndarray:
        """One reweighted solve for each scale of the loss, in standard deviations."""
        step = np.zeros(len(self.rows) - 1)
        for scale in scales:
            step = solve_normal(self.normal_matrix(self.weights(step, scale)), len(step))
        return step


def solve_normal(matrix: np.ndarray, unknowns: int) -> np.ndarray:
    """The step of the first unknowns, for one bordered normal matrix or for each of a stack."""
    hessian = matrix[..., :unknowns, :unknowns] + np.diag(RIDGE[:unknowns])
    return np.linalg.solve(hessian, matrix[..., :unknowns, -1:])[..., 0]
