"""Matches between a query's keypoints and the landmarks of one or more keyframes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splathloc.geometry.solver import Correspondences, PosedCamera, isotropic, rows_of
from splathloc.kernels.solver import polish, reprojection_errors, whitening_with_slack

INLIER = 4.0  # pixels
_NEAR = 12.0  # pixels from a pose, beyond which a match is left out of its solve
SIGMA = 1.5  # pixels, between one corner's keypoints in two photos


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

    def errors(self, at: PosedCamera) -> np.ndarray:
        """(M,) in pixels."""
        return reprojection_errors(self.pixels, self.points, at)

    def inliers(self, at: PosedCamera) -> np.ndarray:
        """The distinct query keypoints that fit."""
        return self.distinct(self.errors(at) < INLIER)

    def distinct(self, chosen: np.ndarray) -> np.ndarray:
        """The query keypoints of the `chosen` matches, once each."""
        return np.flatnonzero(np.bincount(self.keypoints[chosen]))

    def near(self, at: PosedCamera, reach: float = 1.0) -> "KeypointMatches":
        return self[self.errors(at) < reach * _NEAR]

    def weighted(self, at: PosedCamera) -> Correspondences:
        """Seen from beside its keyframe, a point's uncertain depth smears it along the epipolar line."""
        whitening = whitening_with_slack(self.points, self.slack, at, SIGMA)
        # The matches of one query keypoint share that keypoint's half of the error.
        repeats = np.bincount(self.keypoints)[self.keypoints]
        return Correspondences(self.pixels, self.points, whitening, 2 / (1 + repeats))


def pooled(parts: Sequence[KeypointMatches]) -> KeypointMatches:
    return KeypointMatches(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def solve_keypoints(matches: KeypointMatches, start: PosedCamera, free_focal: bool) -> PosedCamera:
    camera = start
    for scale in (4, 3, 2, 1.5, 1.5) if free_focal else (2.5, 1.5):
        camera = polish(
            matches.near(camera, max(1, scale - 1.5)).weighted(camera), camera, free_focal, (scale, scale)
        )
    return camera
