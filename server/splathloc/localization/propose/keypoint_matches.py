"""Matches between a query's keypoints and the landmarks of one or more keyframes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import Correspondences, PosedCamera, isotropic, rows_of
from splathloc.kernels.matches import (
    Tolerances,
    UncertainMatches,
    errors_with_slack,
    msac_score,
    near_correspondences,
    solve_with_slack,
)
from splathloc.kernels.solver import best_hypothesis, reprojection_errors
from splathloc.scenes.keypoint_counts import INLIER

SIGMA = 1.5  # pixels, between one corner's keypoints in two photos
# Blur and a rolling shutter displace any keypoint. Only a close fit may claim that its depth is off.
_TOLERANCES = Tolerances(SIGMA, INLIER, near=5.0, displaced=12.0)
# Of the loss, at each step. With only distant points, the pose creeps along a valley.
_SCALES = np.array([3, 2.5, 2, *[1.5] * 12])


@dataclass(frozen=True)
class KeypointMatches:
    keypoints: np.ndarray  # (M,) indices into the query's. One may be matched in several keyframes
    pixels: np.ndarray  # (M, 2) in the query
    points: np.ndarray  # (M, 3) in the map
    slack: np.ndarray  # (M, 3) one standard deviation of each point, along its keyframe's ray
    measured: np.ndarray  # (M,) bool. The others have a guessed depth

    def __len__(self) -> int:
        return len(self.keypoints)

    def __getitem__(self, chosen: np.ndarray) -> "KeypointMatches":
        return KeypointMatches(*rows_of(vars(self).values(), chosen))

    @property
    def plain(self) -> Correspondences:
        """For RANSAC. Guessed depths are wrong together, and can agree on a pose that is metres off."""
        pixels, points = rows_of((self.pixels, self.points), self.measured)
        return isotropic(pixels, points, SIGMA)

    @property
    def uncertain(self) -> UncertainMatches:
        """As the kernels take them."""
        arrays = (
            self.keypoints.astype(np.int64, copy=False),
            self.pixels,
            self.points,
            self.slack,
            self.measured,
        )
        return UncertainMatches(*arrays, _TOLERANCES)

    def errors(self, at: PosedCamera) -> np.ndarray:
        """(M,) in pixels."""
        return reprojection_errors(self.pixels, self.points, at)

    def misfits(self, at: PosedCamera) -> np.ndarray:
        """(M,) the errors, less what each point's uncertain depth explains."""
        return errors_with_slack(self.uncertain, at)

    def score(self, at: PosedCamera) -> float:
        """MSAC's, for comparing poses. Inliers favour one beside the keyframes, where no depth matters."""
        return msac_score(self.uncertain, at)

    def inliers(self, at: PosedCamera) -> np.ndarray:
        """The distinct query keypoints that fit."""
        return np.flatnonzero(np.bincount(self.keypoints[self.errors(at) < INLIER]))

    def near(self, at: PosedCamera, widening: float = 1.0) -> Correspondences:
        """Seen from beside its keyframe, a point's uncertain depth smears it along the epipolar line."""
        tolerances = _TOLERANCES._replace(near=widening * _TOLERANCES.near)
        return near_correspondences(self.uncertain._replace(tolerances=tolerances), at)


def pooled(parts: Sequence[KeypointMatches]) -> KeypointMatches:
    return KeypointMatches(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def propose(
    matches: KeypointMatches,
    viewpoint: Pose,
    pinhole: Pinhole,
    threshold: float,
    *,
    thorough: bool = False,
    at_least: float = 0.0,
) -> PosedCamera | None:
    """RANSAC's best pose, not yet solved."""
    pixels, points, slack = rows_of((matches.pixels, matches.points, matches.slack), matches.measured)
    return best_hypothesis(
        pixels, points, slack, viewpoint, pinhole, threshold, thorough=thorough, at_least=at_least
    )


def solve_keypoints(matches: KeypointMatches, start: PosedCamera) -> PosedCamera:
    steps = np.array([_SCALES, _TOLERANCES.near * _SCALES / _SCALES[-1]])
    return solve_with_slack(matches.uncertain, start, steps)
