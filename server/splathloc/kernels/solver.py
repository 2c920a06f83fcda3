"""A camera from 2D-3D correspondences, without the interpreter lock. It always runs on the host.

`geometry.solver` holds the plain twins: `PosedCamera`, `LinearSystem`, and PoseLib's RANSAC, which needs no
viewpoint.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import MIN_POINTS, RIDGE, Consensus, Correspondences, PosedCamera, Warp
from splathloc.kernels import loader as kernels

_QUICK, _THOROUGH = (400, 2048), (800, 8192)  # points and hypotheses, at most
_LENS_THRESHOLD, _CLEARLY_MORE = 5.0, 1.03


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
    scales: tuple[float, ...],
    isa: str | None = None,
    *,
    reach: float = math.inf,
) -> PosedCamera:
    """One linearization, and a reweighted solve for each scale of the Cauchy loss, in standard deviations.

    Correspondences that `start` misses by `reach` pixels or more are left out.
    """
    matrix = np.empty((3, 4))
    kernels.load(isa).polish(
        arrays_of(found), *camera_arguments(start), reach, MIN_POINTS, RIDGE, scales, matrix
    )
    return solved_camera(matrix, start.pinhole)


def camera_step(
    found: Correspondences,
    at: PosedCamera,
    warp: Warp,
    information: np.ndarray,
    target: np.ndarray,
    scales: tuple[float, ...],
    isa: str | None = None,
) -> tuple[np.ndarray, float]:
    """As `polish` solves it, the (13,) step of the pose and the camera. Then how many correspondences fit.

    A prior of this `information` draws each unknown to its `target`.
    """
    step = np.empty(len(RIDGE))
    problem = arrays_of(found), *camera_arguments(at), warp.values
    return step, kernels.load(isa).camera_step(*problem, information, target, scales, step)


def solved_camera(matrix: np.ndarray, lens: Pinhole) -> PosedCamera:
    return PosedCamera(Pose(matrix[:, :3], matrix[:, 3]), lens)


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


def ransac_over_lenses(found: Correspondences, start: PosedCamera, lenses: Sequence[Pinhole]) -> PosedCamera:
    """With a wrong focal length one plane fits and the rest look like outliers, so descent cannot fix it."""
    errors = reprojection_errors(found.pixels, found.points, start)
    enough = _CLEARLY_MORE * int(np.count_nonzero(errors < _LENS_THRESHOLD))
    best = _consensus(found, start.camera_from_map, lenses, _LENS_THRESHOLD, _QUICK)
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
    search = threshold, *effort, MIN_POINTS, RIDGE
    inliers = kernels.load(isa).find_consensus(*problem, *search, matrices, torch.get_num_threads())
    best = inliers.index(most := max(inliers))
    return Consensus(solved_camera(matrices[best], pinholes[best]), most, found) if most >= 0 else None
