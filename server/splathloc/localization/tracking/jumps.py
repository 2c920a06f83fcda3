"""Tells a reset of the odometry from a move. A way is (2,): a distance in scene depths, and an angle."""

from collections import deque

import numpy as np

MIN_JUMP = np.array([0.06, np.radians(6)])  # less is worked off smoothly
START_SPEED = np.array([0.5, 3.0])  # a second, that a robot at rest may reach at once
LONG_STEP = np.array([0.25, 0.5])  # that it may make between any two frames, whatever their times say
_TOP_SPEED = 5.0  # scene depths a second, or in a frame that has no time
_SUDDEN = 6.0  # times the fastest of the recent steps
_RECENT, _MIN_RECENT = 10, 3  # steps


class Pace:
    """The client keeps the same account of the steps that no server sees."""

    def __init__(self) -> None:
        self._speeds: deque[np.ndarray] = deque(maxlen=_RECENT)

    def sudden(self, way: np.ndarray, seconds: float | None) -> np.ndarray:
        """A step's way where it breaks with the steps before, and otherwise 0."""
        speed = way / (1.0 if seconds is None else max(seconds, 1e-3))
        fastest = np.max([np.zeros(2), *self._speeds], axis=0)
        known = seconds is not None or len(self._speeds) >= _MIN_RECENT
        self._speeds.append(speed)
        return np.where(known & (speed > _SUDDEN * fastest), way, 0.0)


def is_jump(sudden: np.ndarray, seconds: float | None) -> bool:
    """Without a time, a long step may be a pause between two frames."""
    if seconds is None:
        return is_too_fast(sudden[0], None)
    return bool((sudden > LONG_STEP + START_SPEED * seconds).any())


def is_too_fast(distance: float, seconds: float | None) -> bool:
    """For any robot, however fast it went before."""
    return distance > (_TOP_SPEED if seconds is None else LONG_STEP[0] + _TOP_SPEED * seconds)
