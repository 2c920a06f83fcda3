"""Keeps world_from_odometry: a Kalman filter that odometry moves and visual poses correct."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from splathloc.geometry.pose import Pose, to_step
from splathloc.geometry.uncertainty import UncertainPose

_DRIFT, _WORST_DRIFT = 0.015, 0.1  # of the way since the last pose
_AT_REST = 2e-5  # scene depths and radians in each frame
_FRAME_RATE = 30.0  # at which the time without a connection counts as frames
_MEMORY = 0.08  # the weight of the newest innovation in their running mean and scatter
_LASTING = 0.03  # of that mean is taken for drift in each frame
_GATE = 40.0  # on the squared Mahalanobis distance, with six degrees of freedom
_MIN_JUMP = 0.06, np.radians(6)  # scene depths and radians; less is worked off smoothly
_SUDDEN, _MIN_SUDDEN = 6.0, 0.25  # times the fastest of the recent steps; scene depths
_RECENT, _MIN_RECENT = 10, 3  # steps
_LOST = 0.02  # scene depths
_NOISE = 2.0  # times the scatter of the changes, which miss what two frames have in common


@dataclass(frozen=True, eq=False)
class Resumed(UncertainPose):
    """An earlier stream's last world_from_odometry, and the odometry's path since."""

    distance: float = 0.0
    angle: float = 0.0  # radians
    seconds: float = 0.0
    sudden_distance: float = 0.0  # the parts of those that were made in sudden steps
    sudden_angle: float = 0.0
    sudden_seconds: float = 0.0


class OdometryFilter:
    """The state is the camera's pose, so that a turn of the transform is a turn about the camera."""

    def __init__(self, scene_depth: float) -> None:
        self._units = np.repeat([scene_depth, 1.0], 3)
        self._camera: UncertainPose | None = None
        self._odometry: Pose | None = None  # odometry_from_camera
        self._time: float | None = None
        self._speeds: deque[float] = deque(maxlen=_RECENT)
        self._unseen = np.zeros(2)  # the distance and the angle since the last pose
        self._mean, self._scatter = np.zeros(6), np.zeros((6, 6))
        self._residual = np.zeros(6)  # of the last pose, after it was taken in
        self._of_map: UncertainPose | None = None

    @property
    def is_lost(self) -> bool:
        """Whether the camera's pose is too uncertain for a prior."""
        return self._camera is None or self._camera.covariance[:3, :3].trace() > (_LOST * self._units[0]) ** 2

    @property
    def world_from_camera(self) -> Pose | None:
        return self._camera.pose if self._camera else None

    @property
    def world_from_odometry(self) -> UncertainPose | None:
        if self._camera is None or self._odometry is None:
            return None
        pose = self._camera.pose @ self._odometry.inverse()
        own = self._camera.carried_to(pose)
        # Frames share the map's errors, so no number of them makes the transform truer than the last one.
        return (
            UncertainPose(pose, own.covariance + self._of_map.carried_to(pose).covariance)
            if self._of_map
            else own
        )

    def move(self, odometry_from_camera: Pose, time: float | None) -> bool:
        """Returns whether the odometry has jumped. The camera is then taken to have stayed where it was."""
        before, self._odometry = self._odometry, odometry_from_camera
        interval = abs(time - self._time) if time is not None and self._time is not None else 1.0
        self._time = time
        if before is None:
            return False
        motion = before.inverse() @ odometry_from_camera
        way = self._sizes(to_step(motion))
        reset = np.array_equal(odometry_from_camera.matrix, np.eye(4)) and way.max() > _MIN_JUMP[0]
        jumped = reset or (
            len(self._speeds) >= _MIN_RECENT
            and way[0] > max(_MIN_SUDDEN, _SUDDEN * max(self._speeds) * interval)
        )
        self._speeds.append(way[0] / max(interval, 1e-3))
        if self._camera:
            moved = self._camera if jumped else self._camera.carried_to(self._camera.pose @ motion)
            variances = way**2 if jumped else self._drift(way)
            self._camera = self._widened(moved, variances)
        return bool(jumped)

    def see(self, camera: UncertainPose) -> bool:
        """Returns whether the pose was too far off to be drift. The filter then starts again from it."""
        way, self._unseen, self._of_map = self._unseen, np.zeros(2), camera
        if self._camera is None:
            self._camera = camera
            return False
        innovation, noise = self._camera.error_to(camera.pose), camera.covariance + self._scatter
        far = (self._sizes(innovation) > _MIN_JUMP).any()
        if far and innovation @ np.linalg.solve(self._camera.covariance + noise, innovation) > _GATE:
            self._camera, self._mean, self._residual = camera, np.zeros(6), np.zeros(6)
            return True
        # Innovations that keep one direction are drift beyond the usual, and raise the gain. What one
        # frame differs from the last, beyond any drift, is noise, such as from a clock offset, and lowers it.
        self._mean += _MEMORY * (innovation - self._mean)
        change = innovation - self._residual
        change *= np.repeat((1 - _WORST_DRIFT * way / self._sizes(change).clip(1e-12)).clip(0), 3)
        self._scatter += _MEMORY * (_NOISE * np.outer(change, change) - self._scatter)
        lasting = _LASTING**2 * np.outer(self._mean, self._mean)
        widened = UncertainPose(self._camera.pose, self._camera.covariance + lasting)
        self._camera = widened.updated(innovation, np.eye(6), camera.covariance + self._scatter)
        self._residual = self._camera.error_to(camera.pose)
        return False

    def resume(self, resumed: Resumed) -> None:
        """From what an earlier stream had found, unless this one has a pose of its own."""
        if self._camera or self._odometry is None:
            return
        camera = resumed.carried_to(resumed.pose @ self._odometry)
        # That stream may have seen nothing for a while. Drift is alike in all directions, which bounds it.
        scaled = camera.covariance / np.outer(self._units, self._units)
        least = np.linalg.eigvalsh([scaled[:3, :3], scaled[3:, 3:]])[:, 0]
        self._unseen = np.sqrt(least.clip(0)) / _DRIFT
        way = np.array([resumed.distance / self._units[0], resumed.angle])
        variances = self._drift(way) + _AT_REST**2 * _FRAME_RATE * resumed.seconds
        variances[0] += variances[1] * way[0] ** 2 / 3  # a heading that drifts bends the rest of the path
        self._camera = self._widened(camera, variances)

    def forget(self) -> None:
        self._camera = self._of_map = None
        self._mean, self._residual, self._scatter = np.zeros(6), np.zeros(6), np.zeros((6, 6))

    def _sizes(self, step: np.ndarray) -> np.ndarray:
        """(2,) in scene depths and radians."""
        return np.linalg.norm((step / self._units).reshape(2, 3), axis=1)

    def _widened(self, camera: UncertainPose, variances: np.ndarray) -> UncertainPose:
        """`variances` are (2,), in scene depths and radians."""
        return UncertainPose(
            camera.pose, camera.covariance + np.diag(np.repeat(variances, 3) * self._units**2)
        )

    def _drift(self, way: np.ndarray) -> np.ndarray:
        """(2,) variances. Drift is a bias more than a noise, so its deviation grows with the whole way."""
        before = self._unseen.copy()
        self._unseen += way[0], way.sum()  # going straight turns the heading too
        return _DRIFT**2 * (self._unseen**2 - before**2) + _AT_REST**2
