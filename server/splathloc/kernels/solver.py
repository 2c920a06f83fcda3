"""A camera from 2D-3D correspondences, without the interpreter lock. It always runs on the host.

`geometry.solver` holds the plain twins: `PosedCamera`, `LinearSystem`, and PoseLib's RANSAC, which needs no
viewpoint.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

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
RIDGE_DIAGONAL = RIDGE.diagonal().copy()


def camera_arguments(camera: PosedCamera) -> tuple[np.ndarray, tuple[float, ...]]:
    return camera.camera_from_map.matrix, _lens(camera.pinhole)


def _lens(pinhole: Pinhole) -> tuple[float, ...]:
    return pinhole.fx, pinhole.fy, pinhole.cx, pinhole.cy


def arrays_of(found: Correspondences) -> tuple[np.ndarray, ...]:
    return tuple(vars(found).values())


def room_for(count: int) -> list[np.ndarray]:
    """The arrays of that many correspondences, for a kernel to fill."""
    return [np.empty((count, 2)), np.empty((count, 3)), np.empty((count, 3)), np.empty(count)]


def reprojection_errors(
    pixels: np.ndarray, points: np.ndarray, at: PosedCamera, isa: str | None = None
) -> np.ndarray:
    """(M,) in pixels."""
    errors = np.empty(len(pixels))
    kernels.load(isa).reprojection_errors(pixels, points, *camera_arguments(at), errors)
    return errors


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
    matrix, ridge = np.empty((3, 4)), RIDGE_DIAGONAL[: 6 + free_focal]
    problem = arrays_of(found), *camera_arguments(start), reach, MIN_POINTS
    zoom = kernels.load(isa).polish(*problem, ridge, scales, MAX_ZOOM_STEP, matrix)
    return solved_camera(matrix, start.pinhole, zoom)


class MidFrame(NamedTuple):
    camera: PosedCamera  # at time 0
    rate: np.ndarray  # (3,) the turn in a unit of time
    gain: float  # the factor by which that multiplies the correspondences that fit


def fit_rolling_shutter(
    found: Correspondences,
    times: np.ndarray,
    start: PosedCamera,
    free_focal: bool,
    scales: Sequence[Sequence[float]],
    isa: str | None = None,
) -> MidFrame:
    """For correspondences seen at (M,) `times`. Each entry of `scales` is one linearization's."""
    matrix, rate = np.empty((3, 4)), np.empty(3)
    problem = arrays_of(found), times, *camera_arguments(start), free_focal, scales
    zoom, gain = kernels.load(isa).fit_rolling_shutter(*problem, MAX_ZOOM_STEP, matrix, rate)
    return MidFrame(solved_camera(matrix, start.pinhole, zoom), rate, gain)


def solved_camera(matrix: np.ndarray, lens: Pinhole, zoom: float = 1.0) -> PosedCamera:
    return PosedCamera(Pose(matrix[:, :3], matrix[:, 3]), lens if zoom == 1 else lens.zoomed(zoom))


def best_hypothesis(
    pixels: np.ndarray,
    points: np.ndarray,
    slack: np.ndarray | None,
    viewpoint: Pose,
    pinhole: Pinhole,
    threshold: float,
    *,
    thorough: bool = False,
    at_least: float = 0.0,
    isa: str | None = None,
) -> PosedCamera | None:
    """For a camera that sees the points from about the side that `viewpoint`, a camera_from_map, does.

    An inlier lies within `threshold` pixels, and further along its `slack`. `thorough` finds a pose that only
    a tenth of the points fit. The search ends once it would have found any pose with `at_least` inliers.
    """
    matrix, share = np.empty((3, 4)), min(1.0, at_least / max(1, len(pixels)))
    search = viewpoint.inverse().translation, _lens(pinhole), threshold, *(_THOROUGH if thorough else _QUICK)
    inliers = kernels.load(isa).search_pose(
        pixels, points, slack, *search, share, matrix, torch.get_num_threads()
    )
    return solved_camera(matrix, pinhole) if inliers >= MIN_POINTS else None


def ransac_near(
    found: Correspondences,
    viewpoint: Pose,
    pinhole: Pinhole,
    threshold: float,
    *,
    thorough: bool = False,
    isa: str | None = None,
) -> Consensus | None:
    """The `best_hypothesis` for exact points, polished."""
    return _consensus(found, viewpoint, [pinhole], threshold, _THOROUGH if thorough else _QUICK, isa)


def ransac_over_focals(found: Correspondences, start: PosedCamera) -> PosedCamera:
    """With a wrong focal length one plane fits and the rest look like outliers, so descent cannot fix it."""
    errors = reprojection_errors(found.pixels, found.points, start)
    enough = _CLEARLY_MORE * int(np.count_nonzero(errors < _FOCAL_THRESHOLD))
    lenses = list(map(start.pinhole.zoomed, _ZOOMS))
    best = _consensus(found, start.camera_from_map, lenses, _FOCAL_THRESHOLD, _QUICK)
    return best.camera if best and best.inliers > enough else start


def _consensus(
    found: Correspondences,
    viewpoint: Pose,
    pinholes: Sequence[Pinhole],
    threshold: float,
    effort: tuple[int, int],
    isa: str | None = None,
) -> Consensus | None:
    """With the first of the pinholes that has most inliers."""
    matrices = np.empty((len(pinholes), 3, 4))
    problem = arrays_of(found), viewpoint.inverse().translation, list(map(_lens, pinholes))
    search = threshold, *effort, MIN_POINTS, RIDGE_DIAGONAL[:6]
    inliers = kernels.load(isa).find_consensus(*problem, *search, matrices, torch.get_num_threads())
    best = inliers.index(most := max(inliers))
    return Consensus(solved_camera(matrices[best], pinholes[best]), most, found) if most >= 0 else None
