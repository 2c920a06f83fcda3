"""The robot's odometry, and the transform from the map to it."""

import math
import time
from bisect import bisect_left
from collections import deque

import numpy as np

from splathloc_client import Pose, Result
from splathloc_ros.messages import carried
from splathloc_ros.settings import Settings

_KEPT, _MAX_GAP_NS = 1000, 250_000_000  # samples; between two that an image may be placed between
_SILENT = 2.0  # seconds without a sample
# A step is a reset if it is longer than this, in metres or radians, and what these speeds would add.
_LEAP, _START_SPEED, _SPEED_UP = np.array([0.3, 0.5]), np.array([2.0, 3.0]), 3.0
_WITHHELD = {
    "waiting": "no image has been localized yet",
    "lost": "the map is not where the odometry puts it",
    "unconfirmed": "the odometry disagrees with the camera",
    "wrong_unit": "the odometry is not in the map's unit",
    "wrong_axes": "the odometry moves in other directions than the camera. Is its frame an optical one?",
}


class Odometry:
    """The samples of odom_from_base since the last reset, which has to be noticed without a server."""

    def __init__(self) -> None:
        self.frame = self.base = ""
        self.resets = 0
        self.samples: deque[tuple[int, Pose]] = deque(maxlen=_KEPT)  # with their nanoseconds
        self._speed, self._arrived = np.zeros(2), -math.inf

    @property
    def silent(self) -> bool:
        return time.monotonic() - self._arrived > _SILENT

    def add(self, frame: str, base: str, time_ns: int, pose: Pose) -> None:
        if self.samples:
            before_ns, before = self.samples[-1]
            angle = 2 * math.acos(min(1.0, abs(pose.xyzw @ before.xyzw)))
            step, seconds = (
                np.array([math.dist(pose.position, before.position), angle]),
                (time_ns - before_ns) / 1e9,
            )
            watched = min(seconds, _MAX_GAP_NS / 1e9)  # a longer gap may be a restart of its driver
            leap = (step > _LEAP + (_START_SPEED + _SPEED_UP * self._speed) * watched).any()
            # Time goes back when a bag or a simulation starts again.
            if leap or seconds < 0 or (frame, base) != (self.frame, self.base):
                self.samples.clear()
                self.resets += 1
            self._speed = step / seconds if seconds > 0 and not leap else self._speed
        self.frame, self.base, self._arrived = frame, base, time.monotonic()
        self.samples.append((time_ns, pose))

    def at(self, time_ns: int) -> np.ndarray:
        """(4, 4) odom_from_base. Raises ValueError."""
        index = bisect_left(self.samples, time_ns, key=lambda sample: sample[0])
        if index < len(self.samples):
            (start, before), (end, after) = self.samples[index - 1], self.samples[index]
            if end == time_ns:
                return after.matrix
            if index and end - start <= _MAX_GAP_NS:
                share = (time_ns - start) / (end - start)
                turn = (1 - share) * before.xyzw + np.copysign(share, before.xyzw @ after.xyzw) * after.xyzw
                position = (1 - share) * before.position + share * after.position
                return Pose(position, turn / np.linalg.norm(turn)).matrix
        ahead = (time_ns - self.samples[-1][0]) / 1e9
        raise ValueError(f"no odometry around the image's stamp, which is {ahead:+.2f} s from the newest")


class MapToOdom:
    """tf has no covariance and no status, so a transform is withheld unless a robot may steer by it."""

    def __init__(self, odometry: Odometry, settings: Settings) -> None:
        self._odometry, self._settings = odometry, settings
        self._result: Result | None = None
        self._resets = 0  # of the odometry, when an image was last localized with it

    def take(self, result: Result, resets: int) -> None:
        """The answer to a frame with odometry, which had been reset so many times by then."""
        self._result = result
        if result.localized:
            self._resets = resets

    def get(self) -> np.ndarray:
        """(4, 4) map_from_odom. Raises ValueError with the reason why there is none."""
        result, (time_ns, base) = self._result, self._odometry.samples[-1]
        if self._odometry.frame == self._settings.frame_id:
            raise ValueError("the odometry's frame has the map's name. Change frame_id")
        if result is None:
            raise ValueError(_WITHHELD["waiting"])
        if not (transform := result.world_from_odometry) or result.odometry_status in _WITHHELD:
            scale = f": multiply it by {result.odometry_scale:.3g}" if result.odometry_scale else ""
            raise ValueError(_WITHHELD.get(result.odometry_status or "", "the server gives none") + scale)
        if self._resets != self._odometry.resets:
            raise ValueError("the odometry was reset, and no image has been localized since")
        if (time_ns - (result.capture_time_ns or 0)) / 1e9 > self._settings.transform_timeout:
            raise ValueError("no image with odometry has been answered within transform_timeout")
        matrix = transform.pose.matrix
        variance = carried(transform.covariance, matrix[:3, :3] @ base.position)[:3, :3].trace()
        if variance > self._settings.max_sigma**2:
            raise ValueError("the robot's position is less certain than max_sigma")
        return matrix
