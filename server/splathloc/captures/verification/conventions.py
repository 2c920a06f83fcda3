"""The ways in which tools write a camera's pose."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import permutations, product
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.captures.trajectory import Trajectory
from splathloc.geometry.pose import Pose

Order = Literal["xyzw", "wxyz"]
Axes = tuple[str, str, str]  # where x, y and z point

OPTICAL: Axes = ("right", "down", "forward")
OPENGL: Axes = ("right", "up", "backward")

_USUAL = {OPTICAL: "OpenCV", OPENGL: "OpenGL or ARKit", ("forward", "left", "up"): "ROS body"}
_DIRECTIONS = dict(zip((*OPTICAL, "left", "up", "backward"), np.r_[np.eye(3), -np.eye(3)], strict=True))
_SAME_AXES = 1 + 2 * np.cos(np.radians(20))  # the trace of such a turn


@dataclass(frozen=True)
class Convention:
    axes: Axes | Pose = OPTICAL  # the camera's, or body_from_camera if the poses are a body's
    inverted: bool = False  # camera_from_world
    order: Order | None = None  # of its quaternions, if it has them

    @property
    def is_usual(self) -> bool:
        return isinstance(self.axes, Pose) or self.axes in _USUAL

    @property
    def frame_from_camera(self) -> Pose:
        if isinstance(self.axes, Pose):
            return self.axes
        return Pose(np.array([_DIRECTIONS[direction] for direction in self.axes]), np.zeros(3))

    def camera_from_world(self, written: Pose) -> Pose:
        return ((written.inverse() if self.inverted else written) @ self.frame_from_camera).inverse()

    def reread(self, world_from_camera: np.ndarray, other: "Convention") -> np.ndarray:
        """The (N, 4, 4) poses that were read in this convention, as `other` reads the same numbers."""
        poses = world_from_camera.copy()
        known = np.isfinite(poses).all((1, 2))
        written = poses[known] @ self.frame_from_camera.inverse().matrix
        if self.inverted:
            written = np.linalg.inv(written)
        if self.order != other.order:
            numbers = Rotation.from_matrix(written[:, :3, :3]).as_quat(scalar_first=self.order == "wxyz")
            written[:, :3, :3] = Rotation.from_quat(numbers, scalar_first=other.order == "wxyz").as_matrix()
        meant = np.linalg.inv(written) if other.inverted else written
        poses[known] = meant @ other.frame_from_camera.matrix
        return poses

    def alternatives(self, body_from_camera: Pose | None) -> Iterator["Convention"]:
        """Every other convention. A known mounting stands in for the axes that are nearest to it."""
        frames: list[Axes | Pose] = [body_from_camera] if body_from_camera else []
        for x, y, z in permutations(_DIRECTIONS, 3):
            rotation = Convention((x, y, z)).frame_from_camera.rotation
            mounted = body_from_camera and np.vdot(rotation, body_from_camera.rotation) > _SAME_AXES
            if np.linalg.det(rotation) > 0.5 and not mounted:
                frames.append((x, y, z))
        orders: tuple[Order | None, ...] = ("xyzw", "wxyz") if self.order else (None,)
        for order, inverted, axes in product(orders, (False, True), frames):
            if (other := Convention(axes, inverted, order)) != self:
                yield other

    def differences(self, expected: "Convention") -> list[str]:
        found = []
        if isinstance(self.axes, Pose):
            found.append("the body's frame, with the camera mounted as its calibration file says")
        elif self.axes != expected.axes:
            pointing = ", ".join(f"{axis} {to}" for axis, to in zip("xyz", self.axes, strict=True))
            found.append(f"{_USUAL.get(self.axes, 'camera')} axes ({pointing})")
        if self.inverted != expected.inverted:
            found.append(f"inverted poses ({'camera_from_world' if self.inverted else 'world_from_camera'})")
        if self.order != expected.order:
            found.append(f"quaternions with qw {'first' if self.order == 'wxyz' else 'last'}")
        return found


@dataclass(frozen=True, eq=False)
class Origin:
    """How a capture's files gave its poses, and so in which other ways they could be meant."""

    convention: Convention = field(default_factory=Convention)
    body_from_camera: Pose | None = None  # that the calibration gives, and that was not applied
    trajectory: Trajectory | None = None
