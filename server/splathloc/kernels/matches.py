"""Matches with landmarks whose depths are uncertain. It always runs on the host.

The pixels err by `sigma`, and each point is off by a normal times its vector of `slack`.
"""

from typing import NamedTuple

import numpy as np

from splathloc.geometry.solver import MIN_POINTS, RIDGE, Correspondences, PosedCamera
from splathloc.kernels import loader as kernels
from splathloc.kernels.solver import camera_arguments, room_for, solved_camera

_AT_REST = 5e-4  # scene depths in one step


class Tolerances(NamedTuple):
    """In pixels."""

    sigma: float
    inlier: float  # an error
    near: float  # an error with slack, beyond which a match says nothing of a pose
    displaced: float  # an error under which a match is near all the same


class UncertainMatches(NamedTuple):
    keypoints: np.ndarray  # (M,) int64. The matches of one keypoint share that keypoint's half of the error
    pixels: np.ndarray  # (M, 2)
    points: np.ndarray  # (M, 3)
    slack: np.ndarray  # (M, 3)
    measured: np.ndarray  # (M,) bool
    tolerances: Tolerances


def errors_with_slack(matches: UncertainMatches, at: PosedCamera, isa: str | None = None) -> np.ndarray:
    """(M,) the errors in pixels that would be as unlikely if the points were exact.

    Slack explains an error along its own image, and makes even a close fit less likely.
    """
    errors, uncertain = np.empty(len(matches.pixels)), (matches.pixels, matches.points, matches.slack)
    kernels.load(isa).errors_with_slack(*uncertain, *camera_arguments(at), matches.tolerances.sigma, errors)
    return errors


def msac_score(matches: UncertainMatches, at: PosedCamera, isa: str | None = None) -> float:
    """Each keypoint adds up to 1, for its best match with a measured point."""
    return kernels.load(isa).msac_score(matches, camera_arguments(at))


def near_correspondences(
    matches: UncertainMatches, at: PosedCamera, isa: str | None = None
) -> Correspondences:
    """The near matches, for a solve in which each point's place along its slack is unknown too.

    Each point is moved to its likeliest place, and its pixel by as much, so the residual stays and only the
    derivatives change. Those at the stored points would bias the pose to where their errors do not show.
    """
    arrays = room_for(len(matches.pixels))
    count = kernels.load(isa).near_correspondences(matches, camera_arguments(at), arrays)
    return Correspondences(*(array[:count] for array in arrays))


def solve_with_slack(
    matches: UncertainMatches, start: PosedCamera, steps: np.ndarray, isa: str | None = None
) -> PosedCamera:
    """Slides the points and polishes, in turn, until the camera rests.

    `steps` is (2, N): for each, the scale of the loss, and the error with slack up to which a match counts.
    They end on their lowest scale, the only one at which the solve stops early.
    """
    matrix, limits = np.empty((3, 4)), (_AT_REST, MIN_POINTS, RIDGE)
    kernels.load(isa).solve_with_slack(matches, camera_arguments(start), *steps, *limits, matrix)
    return solved_camera(matrix, start.pinhole)
