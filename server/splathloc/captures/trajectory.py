"""Poses over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.geometry.pose import Pose

MAX_GAP = 0.11  # seconds between two poses that a photo may be interpolated between

_SAME_TIME = 0.002  # seconds
_ENOUGH_FRAMES = 300
_FRAME_SPACING = (0.1, np.radians(5))  # metres, or a turn


@dataclass(frozen=True, eq=False)
class Trajectory:
    times: np.ndarray  # (T,) seconds, rising
    poses: np.ndarray  # (T, 4, 4) world_from_frame
    max_gap: float = MAX_GAP
    timed: bool = True  # or else the times are the poses' numbers, from 0

    @classmethod
    def from_samples(cls, times: np.ndarray, poses: np.ndarray, max_gap: float = MAX_GAP) -> Self:
        """In any order. Of several at one time, the first is kept."""
        rising, first = np.unique(times, return_index=True)
        return cls(rising, poses[first], max_gap)

    def mounted(self, frame_from_camera: Pose) -> Self:
        return replace(self, poses=self.poses @ frame_from_camera.matrix)

    def matrices_at(self, times: np.ndarray) -> np.ndarray:
        """(N, 4, 4), and NaN where the trajectory has no pose."""
        after = np.searchsorted(self.times, times).clip(0, len(self.times) - 1)
        before = (after - 1).clip(0)
        since, until = times - self.times[before], self.times[after] - times
        poses = self.poses[np.where(np.abs(since) < np.abs(until), before, after)]
        sampled = np.minimum(np.abs(since), np.abs(until)) <= _SAME_TIME
        between = ~sampled & (since > 0) & (until > 0) & (since + until <= self.max_gap)
        if between.any():
            start, end = self.poses[before[between]], self.poses[after[between]]
            share = (since[between] / (since + until)[between])[:, None]
            turn = Rotation.from_matrix(start[:, :3, :3].mT @ end[:, :3, :3]).as_rotvec()
            poses[between, :3, :3] = start[:, :3, :3] @ Rotation.from_rotvec(share * turn).as_matrix()
            poses[between, :3, 3] = (1 - share) * start[:, :3, 3] + share * end[:, :3, 3]
        poses[~(sampled | between)] = np.nan
        return poses

    def at(self, times: np.ndarray) -> list[Pose | None]:
        return [as_pose(matrix) for matrix in self.matrices_at(times)]


def as_pose(matrix: np.ndarray) -> Pose | None:
    return Pose(matrix[:3, :3], matrix[:3, 3]) if np.isfinite(matrix).all() else None


def matrices(positions: np.ndarray, xyzw: np.ndarray) -> np.ndarray:
    """(N, 4, 4) from (N, 3) and (N, 4)."""
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(xyzw).as_matrix(), positions
    return poses


def spaced(world_from_camera: Sequence[Pose]) -> list[int]:
    """Which frames of a recording to keep: all of a short one, or else those that moved since the last."""
    if len(world_from_camera) <= _ENOUGH_FRAMES:
        return list(range(len(world_from_camera)))
    for halvings in range(5):
        distance, angle = np.divide(_FRAME_SPACING, 2**halvings)
        kept = [0]
        for index, pose in enumerate(world_from_camera):
            last = world_from_camera[kept[-1]]
            turned = np.vdot(pose.rotation, last.rotation) < 1 + 2 * np.cos(angle)
            if turned or np.linalg.norm(pose.translation - last.translation) > distance:
                kept.append(index)
        if len(kept) >= _ENOUGH_FRAMES / 2:
            break
    return kept


def spacing_notes(kept: int, frames: int) -> list[str]:
    return [f"{kept} of the {frames} frames are used. The others add no new view."] if kept < frames else []
