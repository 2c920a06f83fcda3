"""Matches between a query's keypoints and the landmarks of one or more keyframes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splathloc.geometry.solver import Correspondences, PosedCamera, isotropic, rows_of
from splathloc.kernels.solver import polish

INLIER = 4.0  # pixels
_NEAR = 12.0  # pixels from a pose, beyond which a match is left out of its solve
SIGMA = 1.5  # pixels, between one corner's keypoints in two photos


@dataclass(frozen=True)
class KeypointMatches:
    keypoints: np.ndarray  # (M,) indices into the query's. One may be matched in several keyframes
    pixels: np.ndarray  # (M, 2) in the query
    points: np.ndarray  # (M, 3) in the map
    slack: np.ndarray  # (M, 3) one standard deviation of each point, along its keyframe's ray

    def __len__(self) -> int:
        return len(self.keypoints)

    def __getitem__(self, chosen: np.ndarray) -> "KeypointMatches":
        return KeypointMatches(*rows_of(vars(self).values(), chosen))

    @property
    def plain(self) -> Correspondences:
        return isotropic(self.pixels, self.points, SIGMA)

    def inliers(self, at: PosedCamera) -> np.ndarray:
        """The distinct query keypoints that fit."""
        return np.unique(self.keypoints[at.errors(self.plain) < INLIER])

    def near(self, at: PosedCamera, reach: float = 1.0) -> "KeypointMatches":
        return self[at.errors(self.plain) < reach * _NEAR]

    def weighted(self, at: PosedCamera) -> Correspondences:
        """Seen from beside its keyframe, a point's uncertain depth smears it along the epipolar line."""
        nudge = 1e-3 / np.linalg.norm(self.slack / self._ranges(at)[:, None], axis=1, keepdims=True).clip(
            1e-3
        )
        dx, dy = (
            ((at.project(self.points + nudge * self.slack) - at.project(self.points)) / nudge)
            .clip(-1e3, 1e3)
            .T
        )
        determinant = SIGMA**2 * (SIGMA**2 + dx * dx + dy * dy)
        a = np.sqrt((SIGMA**2 + dy * dy) / determinant)
        whitening = np.stack([a, -dx * dy / determinant / a, 1 / np.sqrt(SIGMA**2 + dy * dy)], 1)
        # The matches of one query keypoint share that keypoint's half of the error.
        repeats = np.bincount(self.keypoints)[self.keypoints]
        return Correspondences(self.pixels, self.points, whitening, 2 / (1 + repeats))

    def _ranges(self, at: PosedCamera) -> np.ndarray:
        """(M,) distances."""
        return np.linalg.norm(at.camera_from_map.apply(self.points), axis=1).clip(1e-6)


def pooled(parts: Sequence[KeypointMatches]) -> KeypointMatches:
    return KeypointMatches(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def solve_keypoints(matches: KeypointMatches, start: PosedCamera, free_focal: bool) -> PosedCamera:
    camera = start
    for scale in (4, 3, 2, 1.5, 1.5) if free_focal else (2.5, 1.5):
        camera = polish(
            matches.near(camera, max(1, scale - 1.5)).weighted(camera), camera, free_focal, (scale, scale)
        )
    return camera
