"""Poses over time, and timestamps in whatever unit a tool wrote them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.captures.capture import Capture
from splathloc.geometry.pose import Pose, separation

MAX_GAP = 0.11  # seconds between two poses that a photo may be interpolated between

_SAME_TIME = 0.002  # seconds
_ENOUGH_FRAMES = 300
_FRAME_SPACING = (0.1, 5.0)  # metres, or degrees
TICKS = (1.0, 1e3, 1e6, 1e9)  # in a second

_UNIX_TIMES = (0.9e9, 4e9)  # seconds: the years 1998 to 2096
_NUMBER = re.compile(r"\d{10}[_-]\d{9}(?!\d)|\d+(?:\.\d+)?")  # the first is seconds, then nanoseconds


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


def thinned(recording: Capture) -> Capture:
    """All the frames of a short one, or else those that have moved since the last that was kept."""
    if len(frames := recording.photos) <= _ENOUGH_FRAMES:
        return recording
    for halvings in range(5):
        kept, (distance, angle) = [frames[0]], np.divide(_FRAME_SPACING, 2**halvings)
        for frame in frames:
            moved, turned = separation(frame.camera_from_world, kept[-1].camera_from_world)
            kept += [frame] if moved > distance or turned > angle else []
        if len(kept) >= _ENOUGH_FRAMES / 2:
            break
    return recording.with_photos(kept).noted(*spacing_notes(len(kept), len(frames)))


def spacing_notes(kept: int, frames: int) -> list[str]:
    return [f"{kept} of the {frames} frames are used. The others add no new view."] if kept < frames else []


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Unix times show their unit by their size, and other clocks by their step. Frame numbers stay."""
    known = np.unique(times[np.isfinite(times)])
    if not len(known):
        return times
    step = np.median(np.diff(known)) if len(known) > 1 else 0.0
    for ticks in TICKS:
        if _UNIX_TIMES[0] < known[len(known) // 2] / ticks < _UNIX_TIMES[1] and step / ticks < 1000:
            return times / ticks
    if step >= 2000:
        return times / (1e9 if step >= 2e6 else 1e6)
    # Every fifth frame's number has such steps too, but starts near 0.
    return times / 1e3 if step >= 5 and known[0] >= 1e4 else times


def numbers_in(names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each name's timestamp or frame number (NaN if it has none), and the name with # in its place.

    Of a name's several numbers, that is the one which differs most among the names.
    """
    paths = [PurePosixPath(name) for name in names]
    found = [list(_NUMBER.finditer(path.stem))[::-1] for path in paths]

    def column(place: int) -> list[float]:
        return [float(re.sub("[_-]", ".", each[place][0])) if place < len(each) else np.nan for each in found]

    def merit(place: int) -> tuple[int, bool]:
        values = {value for value in column(place) if np.isfinite(value)}
        return len(values), any(value >= 1e9 or value % 1 for value in values)

    place = max(range(max(map(len, found), default=0)), key=merit, default=0)
    patterns = [
        f"{path.parent}/{path.stem[: each[place].start()]}#{path.stem[each[place].end() :]}"
        if place < len(each)
        else str(path)
        for path, each in zip(paths, found, strict=True)
    ]
    return np.array(column(place), float), [pattern.removeprefix("./") for pattern in patterns]
