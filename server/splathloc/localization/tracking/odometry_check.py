"""Compares the motions that odometry reports with those that the camera sees.

A step is (2, 3) in the camera's frame: a shift in scene depths, and a turn in radians.
"""

from collections import deque

import numpy as np

from splathloc.geometry.pose import Pose, to_step
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.results import OdometryStatus

_STRETCH = 0.1  # scene depths that the camera has to move, before a fault is named
_SIGMAS = 10.0  # of its poses, likewise
_TOLERANCE = 0.3  # of the motion
_SLACK, _SLACK_SIGMAS = np.array([0.01, np.radians(3)]), 6.0  # by which the two may differ besides
_SAME_SCALE = 0.3  # the log of a factor
_WITNESSES = 2  # stretches in a row. One alone may be a jump
_SAME_DIRECTION = 0.15  # of a step may lie beside the directions that have been checked
_TRUE_SCALE = 0.03  # a smaller error of the scale is within the filter's drift
_WORST_UNIT = 1000.0  # odometry in metres, on a map in millimetres


class OdometryCheck:
    """Wrong axes can agree along one direction, so each direction of shift and turn is checked by itself."""

    def __init__(self, scene_depth: float) -> None:
        self.fault: OdometryStatus | None = None
        self.scale: float | None = None  # with a wrong unit: the map's units in one of the odometry's
        self.in_doubt = False  # it has disagreed, in a direction in which it has never agreed
        self._units = np.array([[scene_depth], [1.0]])
        self._start: tuple[Pose, Pose] | None = None
        self._findings: deque[tuple[OdometryStatus | None, float]] = deque(maxlen=_WITNESSES)
        self._last_in_doubt = False  # of the last whole stretch
        # (2, 3, 3) the information on the odometry's relative error: of whole stretches, and of this one.
        self._checked, self._checking = np.zeros((2, 3, 3)), np.zeros((2, 3, 3))
        self._lengths = np.full(2, 1e-9)  # of the stretches that agreed, as seen and as reported

    def add(self, camera: UncertainPose, odometry_from_camera: Pose) -> None:
        start, now = self._start, (camera.pose, odometry_from_camera)
        if start is None:
            self._start = now
            return
        seen, reported = (
            to_step(before.inverse() @ after).reshape(2, 3) / self._units
            for before, after in zip(start, now, strict=True)
        )
        noise = sigmas(camera) / self._units[:, 0]
        sizes, misfit = np.linalg.norm([seen, seen - reported], axis=2)
        agrees = (misfit < _TOLERANCE * sizes + np.maximum(_SLACK, _SLACK_SIGMAS * noise)).all()
        # After a jump, one of the two has moved as usual.
        new = (np.minimum(self._unchecked_share(seen), self._unchecked_share(reported)) > _TOLERANCE).any()
        self.in_doubt = self._last_in_doubt or bool(new and not agrees)
        if whole := sizes[0] > max(_STRETCH, _SIGMAS * noise[0]):
            self._findings.append(_finding(seen, reported))
            agrees = self._findings[-1][0] is None
            self.in_doubt &= not agrees
        evidence = reported / np.maximum(np.hypot(misfit, noise), 1e-9)[:, None]
        self._checking = agrees * evidence[:, :, None] * evidence[:, None]
        if not whole:
            return
        self._checked, self._checking = self._checked + self._checking, np.zeros((2, 3, 3))
        self._lengths += agrees * np.linalg.norm([seen[0], reported[0]], axis=1)
        self._start, self._last_in_doubt = now, self.in_doubt
        self._conclude()

    def trust(self) -> None:
        """For odometry that an earlier stream has followed."""
        self._checked = np.tile(1e4 * np.eye(3), (2, 1, 1))

    def unchecked(self, step: np.ndarray, reach: float) -> np.ndarray:
        """(2,) by how much a reported step may be wrong, beyond drift. The camera went at most `reach`."""
        sizes = np.linalg.norm(step, axis=1)
        errors = sizes * (self._unchecked_share(step) - _SAME_DIRECTION).clip(0)
        errors[0] += sizes[0] * max(abs(self._lengths[0] / self._lengths[1] - 1) - _TRUE_SCALE, 0)
        if (information := (self._checked + self._checking)[0].trace()) < 1:  # the unit may be any
            errors[0] = max(errors[0], min(sizes[0] / np.sqrt(_WORST_UNIT**-2 + information), reach))
        return errors

    def _unchecked_share(self, step: np.ndarray) -> np.ndarray:
        """(2,) the deviation of the odometry's relative error in the step's directions. It starts at 1."""
        directions = (step + 1e-12) / np.linalg.norm(step + 1e-12, axis=1, keepdims=True)
        variances = np.linalg.inv(np.eye(3) + self._checked + self._checking)
        return np.sqrt(np.einsum("ki,kij,kj->k", directions, variances, directions))

    def _conclude(self) -> None:
        faults, scales = zip(*self._findings, strict=True)
        if len(faults) < _WITNESSES or np.ptp(np.log(scales)) > _SAME_SCALE:
            return
        if not any(faults):
            self.fault = self.scale = None
        elif all(fault is OdometryStatus.WRONG_UNIT for fault in faults):
            self.fault, self.scale = OdometryStatus.WRONG_UNIT, float(np.mean(scales))
        elif all(faults):
            self.fault, self.scale = OdometryStatus.WRONG_AXES, None


def sigmas(camera: UncertainPose) -> np.ndarray:
    """(2,) the root mean square error of its position, and of its angle."""
    return np.sqrt(camera.covariance.diagonal().reshape(2, 3).sum(1))


def _finding(seen: np.ndarray, reported: np.ndarray) -> tuple[OdometryStatus | None, float]:
    """What is wrong with a step, if anything, and by what its length has to be multiplied."""
    length = np.linalg.norm(seen[0])
    scale = float(length / max(np.linalg.norm(reported[0]), 1e-9 * length))
    aside = np.linalg.norm(seen[0] - scale * reported[0]) > _TOLERANCE * length
    askew = np.linalg.norm(seen[1] - reported[1]) > _TOLERANCE * np.linalg.norm(seen[1]) + _SLACK[1]
    if aside or askew:
        return OdometryStatus.WRONG_AXES, scale
    return OdometryStatus.WRONG_UNIT if abs(np.log(scale)) > _TOLERANCE / 2 else None, scale
