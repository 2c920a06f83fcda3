"""Finds how a capture's frame lies in a map's, by localizing its photos in that map."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.captures.capture import Capture
from splathloc.evaluation.run import localize_all
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline

_PHOTOS = 32
MIN_INLIERS = 4
# An error is in scene depths or in radians, whichever is more: either moves what a camera sees by as much.
INLIER_ERROR = 0.05
_MIN_SPREAD = 0.05  # scene depths, of the inliers' centres; any closer, and they say nothing of the scale


class NotRegistered(Exception):
    """Its message is a clause that says why."""


@dataclass(frozen=True, eq=False)
class Similarity:
    """x_map = motion @ (scale * x_capture), where x_map is in the map's world."""

    scale: float
    motion: Pose


@dataclass(frozen=True, eq=False)
class Sightings:
    """The N photos of a capture that a map has localized. Each pose is a (3, 4) world_from_camera."""

    in_capture: np.ndarray  # (N, 3, 4)
    in_map: np.ndarray  # (N, 3, 4)
    tried: int  # photos
    depth: float  # of the map's scene

    def __len__(self) -> int:
        return len(self.in_map)

    def offsets(self, similarity: Similarity) -> tuple[np.ndarray, np.ndarray]:
        """(N,) distances in the map's unit, and (N,) angles in radians."""
        centres = similarity.motion.apply(similarity.scale * self.in_capture[..., 3])
        turns = similarity.motion.rotation @ self.in_capture[..., :3] @ self.in_map[..., :3].swapaxes(1, 2)
        cosines = (np.trace(turns, axis1=1, axis2=2) - 1) / 2
        return np.linalg.norm(centres - self.in_map[..., 3], axis=1), np.arccos(cosines.clip(-1, 1))

    def errors(self, similarity: Similarity) -> np.ndarray:
        distances, angles = self.offsets(similarity)
        return np.maximum(distances / self.depth, angles)


def sight(pipeline: Pipeline, capture: Capture, count: int = _PHOTOS) -> Sightings:
    """Tries `count` photos. A capture that overlaps the map only a little needs more."""
    outcomes = localize_all(pipeline, capture.sample(count))
    pairs = [
        (outcome.photo.camera_from_world.inverse().matrix[:3], outcome.world_from_camera.matrix[:3])
        for outcome in outcomes
        if outcome.world_from_camera
    ]
    poses = np.reshape(pairs, (-1, 2, 3, 4))
    return Sightings(poses[:, 0], poses[:, 1], len(outcomes), pipeline.scene.info.scale)


def check_enough(sightings: Sightings) -> None:
    if len(sightings) < MIN_INLIERS:
        raise NotRegistered(f"that map localizes only {len(sightings)} of the {sightings.tried} photos tried")


def register(
    sightings: Sightings, *, keep_scale: bool = False, tolerance: float = INLIER_ERROR
) -> Similarity:
    """The similarity that most sightings agree on, from the best pair. `Capture.moved` applies it."""
    check_enough(sightings)
    spread_out = range(0, len(sightings), -(-len(sightings) // _PHOTOS))
    guesses = (_fit(sightings, pair, keep_scale) for pair in combinations(spread_out, 2))
    best = min(guesses, key=lambda guess: np.minimum(sightings.errors(guess), tolerance).sum())
    for _ in range(2):
        inliers = np.flatnonzero(sightings.errors(best) < tolerance)
        if len(inliers) < MIN_INLIERS or 2 * len(inliers) <= len(sightings):
            scale = " at the capture's scale" if keep_scale else ""
            raise NotRegistered(
                f"only {len(inliers)} of the {len(sightings)} photos found in that map agree{scale}"
            )
        best = _fit(sightings, inliers.tolist(), keep_scale)
    spread = np.linalg.norm(sightings.in_map[inliers, :, 3].std(0))
    if not keep_scale and spread < _MIN_SPREAD * sightings.depth:
        raise NotRegistered("the photos found in that map were taken at one spot, which gives no scale")
    return best


def _fit(sightings: Sightings, chosen: Sequence[int], keep_scale: bool) -> Similarity:
    """Least squares over centres and camera axes. The axes fix the roll about a straight walk."""
    source, target = sightings.in_capture[list(chosen)], sightings.in_map[list(chosen)]
    arms = [poses[..., 3] - poses[..., 3].mean(0) for poses in (source, target)]
    lengths = [float(np.linalg.norm(each)) for each in arms]
    scale = 1.0 if keep_scale or not all(lengths) else lengths[1] / lengths[0]
    axes = [poses[..., :3].swapaxes(1, 2).reshape(-1, 3) for poses in (source, target)]
    turn, _ = Rotation.align_vectors(
        np.r_[axes[1], arms[1] / sightings.depth], np.r_[axes[0], scale * arms[0] / sightings.depth]
    )
    rotation = turn.as_matrix()
    return Similarity(
        scale, Pose(rotation, target[..., 3].mean(0) - scale * rotation @ source[..., 3].mean(0))
    )
