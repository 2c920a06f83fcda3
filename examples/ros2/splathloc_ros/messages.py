"""Between ROS's geometry messages and 4x4 matrices."""

from typing import Any

import numpy as np

from splathloc_client import Pose


def nanoseconds(stamp: Any) -> int:
    return int(stamp.sec) * 10**9 + int(stamp.nanosec)


def read_pose(position: Any, turn: Any) -> Pose:
    """Raises ValueError."""
    xyz, xyzw = np.array([position.x, position.y, position.z]), np.array([turn.x, turn.y, turn.z, turn.w])
    if not (np.isfinite(xyz).all() and abs(np.linalg.norm(xyzw) - 1) < 0.02):
        raise ValueError("its position is not finite, or its quaternion is not of unit length")
    return Pose(xyz, xyzw / np.linalg.norm(xyzw))


def write_pose(position: Any, turn: Any, matrix: np.ndarray) -> None:
    pose = Pose.from_matrix(matrix)
    position.x, position.y, position.z = pose.position.tolist()
    turn.x, turn.y, turn.z, turn.w = pose.xyzw.tolist()


def write_header(header: Any, frame_id: str, time_ns: int) -> None:
    header.frame_id = frame_id
    header.stamp.sec, header.stamp.nanosec = divmod(time_ns, 10**9)


def carried(covariance: np.ndarray, lever: np.ndarray) -> np.ndarray:
    """(6, 6) of a frame on the same rigid body, `lever` away along the map's axes. Its order is ROS's."""
    change = np.eye(6)
    change[:3, 3:] = np.cross(np.eye(3), lever).T
    return change @ covariance @ change.T
