"""A camera from 2D-3D correspondences, without the interpreter lock. It always runs on the host.

`geometry.solver` holds the plain twins: `PosedCamera`, `LinearSystem`, and PoseLib's RANSAC, which needs no
viewpoint.
"""

import math
from dataclasses import replace

import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import (
    MAX_ZOOM_STEP,
    MIN_POINTS,
    RIDGE,
    Consensus,
    Correspondences,
    PosedCamera,
)
from splathloc.kernels import loader as kernels

_QUICK, _THOROUGH = (400, 2048), (800, 8192)  # points and hypotheses, at most
_ZOOMS = (0.89, 1.12, 0.75, 1.33, 0.58, 1.72)
_FOCAL_THRESHOLD, _CLEARLY_MORE = 5.0, 1.03
_RIDGE = RIDGE.diagonal().copy()


def camera_arguments(camera: PosedCamera) -> tuple[np.ndarray, tuple[float, ...]]:
    return camera.camera_from_map.matrix, _lens(camera.pinhole)


def _lens(pinhole: Pinhole) -> tuple[float, ...]:
    return pinhole.fx, pinhole.fy, pinhole.cx, pinhole.cy


def reprojection_errors(
    pixels: np.ndarray, points: np.ndarray, at: PosedCamera, isa: str | None = None
) -> np.ndarray:
    """(M,) in pixels."""
    errors = np.empty(len(pixels))
    kernels.load(isa).reprojection_errors(pixels, points, *camera_arguments(at), errors)
    return errors


def errors_across_edges(found: Correspondences, at: PosedCamera, isa: str | None = None) -> np.ndarray:
    """(M,) in pixels. A slide along a patch's own edge does not count."""
    errors = np.empty(len(found))
    kernels.load(isa).errors_across_edges(tuple(vars(found).values()), *camera_arguments(at), errors)
    return errors


def whitening_with_slack(
    points: np.ndarray, slack: np.ndarray, at: PosedCamera, sigma: float, isa: str | None = None
) -> np.ndarray:
    """(M, 3) for errors of `sigma` pixels, plus those of points that are off by a normal times `slack`."""
    whitening = np.empty(points.shape)
    kernels.load(isa).whiten_keypoints(points, slack, *camera_arguments(at), sigma, whitening)
    return whitening


def polish(
    found: Correspondences,
    start: PosedCamera,
    free_focal: bool,
    scales: tuple[float, ...],
    isa: str | None = None,
    *,
    reach: float = math.inf,
) -> PosedCamera:
    """One linearization, and a reweighted solve for each scale of the Cauchy loss, in standard deviations.

    Correspondences that `start` misses by `reach` pixels or more are left out.
    """
    matrix, lens, ridge = np.empty((3, 4)), start.pinhole, _RIDGE[: 6 + free_focal]
    problem = tuple(vars(found).values()), *camera_arguments(start), reach, MIN_POINTS
    zoom = kernels.load(isa).polish(*problem, ridge, scales, MAX_ZOOM_STEP, matrix)
    lens = lens if zoom == 1 else replace(lens, fx=zoom * lens.fx, fy=zoom * lens.fy)
    return PosedCamera(Pose(matrix[:, :3], matrix[:, 3]), lens)


def normal_matrices(
    found: Correspondences, at: PosedCamera, scale: float, cuts: np.ndarray, isa: str | None = None
) -> tuple[np.ndarray, float]:
    """(regions, 8, 8) between (2, N) cuts in x and y, row by row, and the sum of the weights."""
    matrices = np.empty(((cuts.shape[1] + 1) ** 2, 8, 8))
    arrays = tuple(vars(found).values())
    return matrices, kernels.load(isa).normal_matrices(arrays, *camera_arguments(at), scale, cuts, matrices)


def ransac_near(
    found: Correspondences,
    viewpoint: Pose,
    pinhole: Pinhole,
    threshold: float,
    *,
    thorough: bool = False,
    isa: str | None = None,
) -> Consensus | None:
    """For a camera that sees the points from about the side that `viewpoint`, a camera_from_map, does.

    An inlier lies within `threshold` pixels. `thorough` finds a pose that only a tenth of the points fit.
    """
    points, hypotheses = _THOROUGH if thorough else _QUICK
    sample, matrix = slice(None, None, len(found) // points + 1), np.empty((3, 4))
    arrays = found.pixels[sample], found.points[sample], viewpoint.inverse().translation
    if kernels.load(isa).search_pose(*arrays, _lens(pinhole), threshold, hypotheses, matrix) < MIN_POINTS:
        return None
    left, _, right = np.linalg.svd(matrix[:, :3])  # it was made in single precision
    camera = PosedCamera(Pose(left @ right, matrix[:, 3]), pinhole)
    scale = threshold / 2 * float(found.whitening[0, 0])
    for reach in (2.0, 1.5):
        camera = polish(found, camera, False, (scale, scale), isa, reach=reach * threshold)
    errors = reprojection_errors(found.pixels, found.points, camera, isa)
    return Consensus(camera, int(np.count_nonzero(errors < threshold)), found)


def ransac_over_focals(found: Correspondences, start: PosedCamera) -> PosedCamera:
    """With a wrong focal length one plane fits and the rest look like outliers, so descent cannot fix it."""
    errors = reprojection_errors(found.pixels, found.points, start)
    best, most = start, _CLEARLY_MORE * int(np.count_nonzero(errors < _FOCAL_THRESHOLD))
    for zoom in _ZOOMS:
        pinhole = replace(start.pinhole, fx=start.pinhole.fx * zoom, fy=start.pinhole.fy * zoom)
        solved = ransac_near(found, start.camera_from_map, pinhole, _FOCAL_THRESHOLD)
        if solved and solved.inliers > most:
            best, most = solved.camera, solved.inliers
    return best
