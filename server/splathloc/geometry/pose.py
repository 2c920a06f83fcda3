"""Rigid transforms, and the scaled frame in which a map is stored."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, Union

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from splathloc.errors import InputError

if TYPE_CHECKING:
    import splathloc_client

MAX_LENGTH = 1e15  # beyond any frame in use, and safe to square


@dataclass(frozen=True, eq=False)
class Pose:
    """x_target = rotation @ x_source + translation. Name each one `target_from_source`."""

    rotation: np.ndarray  # (3, 3) float64
    translation: np.ndarray  # (3,) float64

    @classmethod
    def identity(cls) -> Self:
        return cls(np.eye(3), np.zeros(3))

    @classmethod
    def from_quaternion(cls, wxyz: ArrayLike, translation: ArrayLike) -> Self:
        quaternion, offset = np.asarray(wxyz, float), np.asarray(translation, float)
        if not (np.isfinite(quaternion).all() and np.isfinite(offset).all()):
            raise InputError("a pose holds a number that is not finite.")
        largest = np.abs(quaternion).max()
        if largest < 1e-8:
            raise InputError("a pose has a zero quaternion. No rotation is w = 1, x = y = z = 0.")
        return cls(Rotation.from_quat(quaternion / largest, scalar_first=True).as_matrix(), offset)

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> Self:
        """From a 3x4 or 4x4 matrix. Rounding is removed; scale, shear and mirroring are refused."""
        values = np.asarray(matrix, float)
        if values.shape not in ((3, 4), (4, 4)) or not np.isfinite(values).all():
            raise InputError("a pose matrix must be 3x4 or 4x4, and finite.")
        if len(values) == 4 and values[3].any():  # homogeneous, so its overall scale means nothing
            if np.abs(values[3, :3]).max() > 1e-3 * abs(values[3, 3]):
                raise InputError("a pose matrix must end in the row 0 0 0 1. It may be transposed.")
            values = values / values[3, 3]
        left, stretch, right = np.linalg.svd(values[:3, :3])
        if np.abs(stretch - 1).max() > 0.01 or np.linalg.det(values[:3, :3]) < 0:
            raise InputError("a pose matrix is not rigid: it scales, shears or mirrors.")
        return cls(left @ right, values[:3, 3].copy())

    @classmethod
    def of(cls, given: "PoseLike") -> "Pose":
        """From any form that a caller may pass: a matrix, or the library's or the client's value."""
        return given if isinstance(given, Pose) else cls.from_matrix(getattr(given, "matrix", given))  # type: ignore[arg-type]

    @property
    def position(self) -> np.ndarray:
        """Of the source's origin in the target: for world_from_camera, the camera's centre."""
        return self.translation

    @property
    def xyzw(self) -> np.ndarray:
        return np.roll(self.wxyz, -1)

    @property
    def wxyz(self) -> np.ndarray:
        """With w >= 0. By hand, since SciPy's call overhead shows in a tracked frame."""
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = self.rotation.tolist()
        # The rows of 4 q q^T. That with the largest diagonal gives q with the least rounding.
        rows = (
            (1 + xx + yy + zz, zy - yz, xz - zx, yx - xy),
            (zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx),
            (xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy),
            (yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz),
        )
        row = rows[max(range(4), key=lambda index: rows[index][index])]
        return np.array(row) / math.copysign(math.hypot(*row), row[0])

    @property
    def matrix(self) -> np.ndarray:
        matrix = np.zeros((4, 4))
        matrix[:3, :3], matrix[:3, 3], matrix[3, 3] = self.rotation, self.translation, 1
        return matrix

    def inverse(self) -> "Pose":
        return Pose(self.rotation.T, -self.rotation.T @ self.translation)

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Moves (..., 3) points from the source frame to the target frame."""
        return points @ self.rotation.T + self.translation

    def __matmul__(self, other: "Pose") -> "Pose":
        return Pose(self.rotation @ other.rotation, self.apply(other.translation))


PoseLike = Union[Pose, "splathloc_client.Pose", ArrayLike]


def from_step(step: ArrayLike) -> Pose:
    """The transform for (tx, ty, tz, rx, ry, rz): a translation and a rotation vector."""
    values = np.asarray(step, float)
    angle = float(np.linalg.norm(values[3:]))
    x, y, z = values[3:] / angle if angle else (0.0, 0.0, 0.0)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    # Rodrigues' formula by hand: scipy's call overhead shows in the refinement loop.
    return Pose(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross, values[:3].copy())


def to_step(pose: Pose) -> np.ndarray:
    """(6,) the inverse of `from_step`."""
    wxyz = pose.wxyz
    sine = math.hypot(*wxyz[1:])
    return np.concatenate(
        [pose.translation, wxyz[1:] * (2 * math.atan2(sine, wxyz[0]) / sine if sine else 0)]
    )


def adjoint(target_from_source: Pose) -> np.ndarray:
    """(6, 6) from a small step in the source frame to the same motion as a step in the target frame."""
    matrix = np.kron(np.eye(2), target_from_source.rotation)
    matrix[:3, 3:] = np.cross(target_from_source.translation, target_from_source.rotation, axis=0)
    return matrix


def separation(camera_from_world: Pose, other_from_world: Pose) -> tuple[float, float]:
    """The distance between two cameras' centres, and the angle between them in degrees."""
    offset = camera_from_world.inverse().translation - other_from_world.inverse().translation
    chord = np.linalg.norm(camera_from_world.rotation - other_from_world.rotation) / np.sqrt(8)
    return float(np.linalg.norm(offset)), float(np.degrees(2 * np.arcsin(min(1.0, chord))))


@dataclass(frozen=True)
class MapFrame:
    """x_world = origin + scale * x_map.

    A map is centred on its cameras and its unit is their median viewing distance. That keeps float32
    exact enough far from the world's origin, and makes every threshold independent of the user's unit.
    """

    origin: tuple[float, float, float]
    scale: float

    def points_to_map(self, in_world: np.ndarray) -> np.ndarray:
        return (in_world - np.array(self.origin)) / self.scale

    def points_to_world(self, in_map: np.ndarray) -> np.ndarray:
        return np.array(self.origin) + self.scale * in_map.astype(float)

    def camera_from_map(self, world_from_camera: Pose) -> Pose:
        return Pose(world_from_camera.rotation, self.points_to_map(world_from_camera.translation)).inverse()

    def world_from_camera(self, camera_from_map: Pose) -> Pose:
        map_from_camera = camera_from_map.inverse()
        return Pose(map_from_camera.rotation, self.points_to_world(map_from_camera.translation))
