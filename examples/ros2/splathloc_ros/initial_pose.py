"""An operator's guess at where the robot is, as a rough position for the images that follow."""

import math
import time
from typing import Any

import numpy as np

from splathloc_client import Near
from splathloc_ros.messages import read_pose

_SECONDS = 30.0  # after which a guess that has not helped is dropped, since it rules out every other place


class InitialPose:
    def __init__(self, message: Any, frame_id: str, radius: float) -> None:
        """From a PoseWithCovarianceStamped of the robot's base. Raises ValueError."""
        if message.header.frame_id.lstrip("/") not in ("", frame_id):
            raise ValueError(f"it is in the frame {message.header.frame_id}, not in {frame_id}")
        self._position = read_pose(message.pose.pose.position, message.pose.pose.orientation).position
        variance = np.reshape(message.pose.covariance, (6, 6)).diagonal()[:3].max()
        if not 0 <= variance < math.inf:
            raise ValueError("its covariance is negative or not finite")
        self._radius = radius + 3 * math.sqrt(variance)
        self._first_used: float | None = None
        self._start: np.ndarray | None = None  # the camera's position in the odometry's frame

    def gave(self, near: Near) -> bool:
        return near.position is self._position

    def near(self, odometry_from_camera: np.ndarray | None) -> Near | None:
        """For the next image. The radius grows as the robot drives away."""
        self._first_used = self._first_used or time.monotonic()
        if time.monotonic() - self._first_used > _SECONDS:
            return None
        driven = 0.0
        if odometry_from_camera is not None:
            self._start = odometry_from_camera[:3, 3] if self._start is None else self._start
            driven = math.dist(self._start, odometry_from_camera[:3, 3])
        return Near(position=self._position, radius=self._radius + driven)
