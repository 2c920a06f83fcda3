"""Where a camera is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Pose:
    """world_from_camera, or another target_from_source. A camera's axes are x right, y down, z forward."""

    position: np.ndarray  # (3,) the camera's centre in the world
    xyzw: np.ndarray  # (4,) a unit quaternion

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> Pose:
        """From a rigid 3x4 or 4x4 matrix."""
        values = np.asarray(matrix, float)
        if values.shape not in ((3, 4), (4, 4)) or not np.isfinite(values).all():
            raise ValueError("a pose matrix must be 3x4 or 4x4, and finite.")
        if len(values) == 4 and values[3].any():  # homogeneous, so its overall scale means nothing
            if np.abs(values[3, :3]).max() > 1e-3 * abs(values[3, 3]):
                raise ValueError("a pose matrix must end in the row 0 0 0 1. It may be transposed.")
            values = values / values[3, 3]
        rotation = values[:3, :3]
        if np.abs(rotation @ rotation.T - np.eye(3)).max() > 0.02 or np.linalg.det(rotation) < 0:
            raise ValueError("a pose matrix is not rigid: it scales, shears or mirrors.")
        # This is 4 q q^T, and its row with the largest diagonal gives q with the least rounding.
        outer = np.empty((4, 4))
        outer[:3, :3] = rotation + rotation.T + (1 - rotation.trace()) * np.eye(3)
        outer[3, :3] = outer[:3, 3] = (rotation - rotation.T)[(2, 0, 1), (1, 2, 0)]
        outer[3, 3] = 1 + rotation.trace()
        row = outer[outer.diagonal().argmax()]
        return cls(values[:3, 3].copy(), row / np.copysign(np.linalg.norm(row), row[3]))

    @property
    def matrix(self) -> np.ndarray:
        """(4, 4): x_world = matrix @ x_camera."""
        x, y, z, w = self.xyzw
        cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        matrix = np.eye(4)
        matrix[:3, :3] += 2 * w * cross + 2 * cross @ cross
        matrix[:3, 3] = self.position
        return matrix


@dataclass(frozen=True, eq=False)
class UncertainPose:
    pose: Pose
    covariance: np.ndarray  # (6, 6) x, y, z, then rotations about the world's axes in radians
