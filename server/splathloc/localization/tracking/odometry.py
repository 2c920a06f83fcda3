"""Keeps world_from_odometry: a Kalman filter that odometry moves and visual poses correct."""

from dataclasses import dataclass

import numpy as np

from splathloc.geometry.pose import Pose, from_step, to_step
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.results import OdometryStatus
from splathloc.localization.tracking.jumps import LONG_STEP, MIN_JUMP, START_SPEED, Pace, is_jump, is_too_fast
from splathloc.localization.tracking.odometry_check import OdometryCheck, sigmas

DRIFT, _WORST_DRIFT = 0.015, 0.1  # of the way since the last pose
_AT_REST = 2e-5  # scene depths and radians in each frame
_FRAME_RATE = 30.0  # at which the time without a connection counts as frames
_MEMORY = 0.08  # the weight of the newest innovation in their running mean and scatter
_LASTING = 0.03  # of that mean is taken for drift in each frame
_GATE = 40.0  # on the squared Mahalanobis distance, with six degrees of freedom
_LEEWAY = 4.0  # standard deviations of a pose, by which the filter may differ from it
_VAGUE = 0.02  # scene depths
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


class _Unseen:
    """What the odometry has reported since the last pose, in scene depths and radians."""

    def __init__(self) -> None:
        self.way = np.zeros(2)  # on which drift gathers
        self.step = np.zeros((2, 3))  # the sum of its shifts, and of its turns, in the camera's frame
        self.sudden = np.zeros(2)  # that may have been resets
        self.reach = 0.0  # how far the camera may have gone, whatever was reported


class OdometryFilter:
    """The state is the camera's pose, so that a turn of the transform is a turn about the camera."""

    def __init__(self, scene_depth: float) -> None:
        self.check = OdometryCheck(scene_depth)
        self.camera: UncertainPose | None = None  # world_from_camera, if the odometry only drifts
        self.jumped = False  # in this frame
        self.lost = False  # the transform has proved wrong. The next pose ends that
        self._units = np.repeat([scene_depth, 1.0], 3)
        self._odometry: Pose | None = None  # odometry_from_camera
        self._time: float | None = None
        self._pace, self._unseen = Pace(), _Unseen()
        self._followed: UncertainPose | None = None  # the camera, should this frame's jump be a true move
        self._mean, self._scatter = np.zeros(6), np.zeros((6, 6))
        self._residual = np.zeros(6)  # of the last pose, after it was taken in
        self._of_last_pose: UncertainPose | None = None

    @property
    def is_vague(self) -> bool:
        """Whether the camera's pose is too uncertain for a prior."""
        return self.camera is None or self.camera.covariance[:3, :3].trace() > (_VAGUE * self._units[0]) ** 2

    @property
    def status(self) -> OdometryStatus:
        if self.check.fault:
            return self.check.fault
        if self.lost:
            return OdometryStatus.LOST
        if self.camera is None:
            return OdometryStatus.WAITING
        if self.jumped:
            return OdometryStatus.JUMPED
        return OdometryStatus.UNCONFIRMED if self.check.in_doubt else OdometryStatus.TRACKING

    @property
    def world_from_odometry(self) -> UncertainPose | None:
        if self.camera is None or self._odometry is None or self.lost:
            return None
        pose = self.camera.pose @ self._odometry.inverse()
        covariance = self._widened(self.camera, self._beyond_drift()).carried_to(pose).covariance
        if self._of_last_pose:
            covariance += self._of_last_pose.carried_to(pose).covariance
        return UncertainPose(pose, covariance)

    def move(self, odometry_from_camera: Pose, time: float | None) -> Pose:
        """Returns the reported motion. At a jump the camera stays, unless this frame shows otherwise."""
        before, self._odometry = self._odometry, odometry_from_camera
        seconds = abs(time - self._time) if time is not None and self._time is not None else None
        self._time, self._followed = time, None
        if before is None:
            return Pose.identity()
        motion = before.inverse() @ odometry_from_camera
        way = self._sizes(step := to_step(motion))
        sudden = self._pace.sudden(way, seconds)
        reset = np.array_equal(odometry_from_camera.matrix, np.eye(4)) and bool((way > MIN_JUMP).any())
        self.jumped = reset or is_jump(sudden, seconds)
        if self.camera is None:
            return motion
        moved = self._widened(self.camera.carried_to(self.camera.pose @ motion), self._drift(way))
        self._unseen.reach += LONG_STEP[0] if seconds is None else START_SPEED[0] * seconds
        if self.jumped:
            self.camera, self._followed = self._widened(self.camera, np.maximum(way, MIN_JUMP) ** 2), moved
        else:
            self.camera = moved
            self._unseen.step += (step / self._units).reshape(2, 3)
            self._unseen.sudden += sudden * (sudden > MIN_JUMP)
        return motion

    def see(self, camera: UncertainPose) -> None:
        """Takes in the pose of the frame that was last moved to."""
        assert self._odometry
        was_in_doubt = self.check.in_doubt
        self.check.add(camera, self._odometry)
        way, self._unseen, self.lost = self._unseen.way, _Unseen(), False
        expected = self._followed or self.camera
        self.jumped = expected is not None and not (was_in_doubt or self._explains(expected, camera))
        if expected and not (self.jumped or self.check.in_doubt or self.check.fault):
            self.camera = self._corrected(expected, camera, way)
        else:
            self.camera = None if self.check.fault else camera
            self._mean, self._residual, self._scatter = np.zeros(6), np.zeros(6), np.zeros((6, 6))
        # Frames share the map's errors, so no number of them is surely truer than the last one.
        self._of_last_pose = UncertainPose(
            camera.pose, camera.covariance + np.outer(self._residual, self._residual)
        )

    def resume(self, resumed: Resumed) -> None:
        """From what an earlier stream had found, unless this one has a pose of its own."""
        if self.camera or self._odometry is None:
            return
        depth, timed = self._units[0], self._time is not None
        way = np.array([resumed.distance / depth, resumed.angle])
        sudden = np.array([resumed.sudden_distance / depth, resumed.sudden_angle])
        # Frames without times may have been read faster than they were taken.
        too_fast = resumed.seconds and is_too_fast(way[0], resumed.seconds + (0 if timed else 1))
        if too_fast or is_jump(sudden, resumed.sudden_seconds):
            self.lost = True
            return
        camera = resumed.carried_to(resumed.pose @ self._odometry)
        # That stream may have seen nothing for a while. Drift is alike in all directions, which bounds it.
        scaled = camera.covariance / np.outer(self._units, self._units)
        least = np.linalg.eigvalsh([scaled[:3, :3], scaled[3:, 3:]])[:, 0]
        self._unseen.way, self._unseen.sudden = np.sqrt(least.clip(0)) / DRIFT, sudden * (sudden > MIN_JUMP)
        variances = self._drift(way) + _AT_REST**2 * _FRAME_RATE * resumed.seconds
        variances[0] += variances[1] * way[0] ** 2 / 3  # a heading that drifts bends the rest of the path
        self.camera = self._widened(camera, variances)
        self.check.trust()

    def _beyond_drift(self) -> np.ndarray:
        """(2,) variances, for the steps since the last pose that are unchecked or may have been resets."""
        unseen = self._unseen
        variances = self.check.unchecked(unseen.step, unseen.reach) ** 2 + unseen.sudden**2
        variances[0] += variances[1] * unseen.way[0] ** 2  # a wrong heading bends the rest of the path
        return variances

    def _explains(self, expected: UncertainPose, camera: UncertainPose) -> bool:
        """Whether the pose is near enough to be drift."""
        innovation, noise = expected.error_to(camera.pose), camera.covariance + self._scatter
        near = (self._sizes(innovation) <= MIN_JUMP).all()
        return bool(near or innovation @ np.linalg.solve(expected.covariance + noise, innovation) <= _GATE)

    def _corrected(self, expected: UncertainPose, camera: UncertainPose, way: np.ndarray) -> UncertainPose:
        # Innovations that keep one direction are drift beyond the usual, and raise the gain. What one
        # frame differs from the last, beyond any drift, is noise, such as from a clock offset, and lowers it.
        innovation = expected.error_to(camera.pose)
        self._mean += _MEMORY * (innovation - self._mean)
        change = innovation - self._residual
        change *= np.repeat((1 - _WORST_DRIFT * way / self._sizes(change).clip(1e-12)).clip(0), 3)
        self._scatter += _MEMORY * (_NOISE * np.outer(change, change) - self._scatter)
        lasting = _LASTING**2 * np.outer(self._mean, self._mean)
        widened = UncertainPose(expected.pose, expected.covariance + lasting)
        noise = camera.covariance + self._scatter
        corrected = _drawn_to(camera, widened.updated(innovation, np.eye(6), noise))
        self._residual = corrected.error_to(camera.pose)
        return corrected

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
        before = self._unseen.way
        self._unseen.way = before + np.array([way[0], way.sum()])  # going straight turns the heading too
        return DRIFT**2 * (self._unseen.way**2 - before**2) + _AT_REST**2


def _drawn_to(camera: UncertainPose, estimate: UncertainPose) -> UncertainPose:
    """However the filter has been misled, it is never much worse than the pose that it was just given."""
    error = estimate.error_to(camera.pose).reshape(2, 3)
    kept = _LEEWAY * sigmas(camera) / np.linalg.norm(error, axis=1).clip(1e-12)
    step = from_step(((1 - kept).clip(0)[:, None] * error).ravel())
    pose = Pose(step.rotation @ estimate.pose.rotation, estimate.pose.translation + step.translation)
    return UncertainPose(pose, estimate.covariance)
