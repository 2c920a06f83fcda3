"""Poses in the axes of ROS, OpenGL, ARKit, ARCore and Unity.

The service's camera has x right, y down and z forward, which is also ROS's optical frame. Its worlds are
right-handed, so z changes sign between one of them and Unity's. A world is otherwise left as it is, unless
`up` says which way is up in it: it is then turned by the least angle that makes that the convention's up.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Axes = Literal["ros_optical", "ros_body", "opengl", "arkit", "arcore", "unity"]

# The columns are each convention's x, y and z, in the service's camera frame.
_CAMERA_FROM = {
    "ros_optical": np.eye(3),
    "ros_body": np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]),  # x forward, y left, z up (REP 103)
    "opengl": np.diag([1.0, -1, -1]),  # x right, y up, z backward
    "arkit": np.diag([1.0, -1, -1]),  # the same, for the landscape image that ARFrame.capturedImage holds
    "arcore": np.diag([1.0, -1, -1]),  # the same, for Camera.getPose() and the image as the sensor reads it
    "unity": np.diag([1.0, -1, 1]),  # x right, y up, z forward: a Transform, which is left-handed
}


def to_axes(world_from_camera: ArrayLike, axes: Axes, *, up: ArrayLike | None = None) -> np.ndarray:
    """The 4x4 pose of the same camera with other axes."""
    return _theirs_from_world(axes, up) @ _matrix(world_from_camera, 4) @ _camera_from(axes)


def from_axes(pose: ArrayLike, axes: Axes, *, up: ArrayLike | None = None) -> np.ndarray:
    """The service's 4x4 for a camera's pose in other axes: a prior or, without `up`, odometry_from_camera."""
    return _theirs_from_world(axes, up).T @ _matrix(pose, 4) @ _camera_from(axes).T


def transform_to_axes(
    world_from_odometry: ArrayLike, axes: Axes, *, up: ArrayLike | None = None
) -> np.ndarray:
    """A 4x4 between two frames that are no cameras. With `up`, the target is turned as in `to_axes`."""
    return _theirs_from_world(axes, up) @ _matrix(world_from_odometry, 4) @ _theirs_from_world(axes, None).T


def covariance_to_axes(covariance: ArrayLike, axes: Axes, *, up: ArrayLike | None = None) -> np.ndarray:
    """The 6x6 for what `to_axes` or `transform_to_axes` gives. Only a change of the world alters it."""
    change = _theirs_from_world(axes, up)[:3, :3]
    both = np.kron(np.diag([1, np.linalg.det(change)]), change)  # a mirror reverses a rotation's sense
    return both @ _matrix(covariance, 6) @ both.T


def direction_from_axes(direction: ArrayLike, axes: Axes) -> np.ndarray:
    """A direction, such as gravity, in the service's camera frame."""
    return _camera_from(axes)[:3, :3] @ np.asarray(direction, float)


def change_world(
    new_from_world: ArrayLike, world_from_camera: ArrayLike, covariance: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """A 4x4 pose and its 6x6 covariance in another world frame, given the rigid 4x4 that leads there."""
    motion = _matrix(new_from_world, 4)
    rotation = motion[:3, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3) or np.linalg.det(rotation) < 0:
        raise ValueError("new_from_world is not rigid: it scales, shears or mirrors.")
    both = np.kron(np.eye(2), rotation)
    return motion @ _matrix(world_from_camera, 4), both @ _matrix(covariance, 6) @ both.T


def _camera_from(axes: Axes) -> np.ndarray:
    if axes not in _CAMERA_FROM:
        raise ValueError(f"axes {axes!r} is not one of {', '.join(_CAMERA_FROM)}.")
    matrix = np.eye(4)
    matrix[:3, :3] = _CAMERA_FROM[axes]
    return matrix


def _theirs_from_world(axes: Axes, up: ArrayLike | None) -> np.ndarray:
    matrix = np.eye(4)
    if up is not None:
        matrix[:3, :3] = _least_turn(np.asarray(up, float), np.eye(3)[2 if axes.startswith("ros") else 1])
    matrix[2] *= np.sign(np.linalg.det(_camera_from(axes)))
    return matrix


def _least_turn(up: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Two reflections that take `up` to `axis`, which is y or z. Opposites get half a turn about x."""
    if up.shape != (3,) or not 0 < np.linalg.norm(up) < np.inf:
        raise ValueError("up must be three finite numbers, not all zero.")
    between = up / np.linalg.norm(up) + axis
    if np.linalg.norm(between) < 1e-9:
        return np.diag([1.0, -1, -1])
    return (np.eye(3) - 2 * np.outer(axis, axis)) @ (
        np.eye(3) - 2 * np.outer(between, between) / (between @ between)
    )


def _matrix(values: ArrayLike, side: int) -> np.ndarray:
    matrix = np.asarray(getattr(values, "matrix", values), float)
    if matrix.shape != (side, side):
        raise ValueError(f"expected a {side}x{side} matrix, not shape {matrix.shape}.")
    return matrix
