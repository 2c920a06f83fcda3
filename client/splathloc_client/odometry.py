"""A stream's odometry between answers: how far it has gone, and what was last said of it."""

from __future__ import annotations

import math
import time
from collections import deque

import numpy as np

from splathloc_client.v1 import localizer_pb2 as pb

WAY_FIELDS = "distance", "angle", "seconds", "sudden_distance", "sudden_angle", "sudden_seconds"  # of Resume
_MAX_LENGTH = 1e9  # keeps the sum far below what a server refuses
_SUDDEN = 6.0  # times the fastest of the recent steps
_RECENT, _MIN_RECENT = 10, 3  # steps


class _Pace:
    """Tells the steps that break with the ones before them, as a reset of the odometry does."""

    def __init__(self) -> None:
        self._speeds: deque[np.ndarray] = deque(maxlen=_RECENT)

    def sudden(self, step: np.ndarray, seconds: float | None) -> np.ndarray:
        """(2,) the step's distance and angle, each where it is sudden and otherwise 0."""
        speed = step / (1.0 if seconds is None else max(seconds, 1e-3))
        fastest = np.max([np.zeros(2), *self._speeds], axis=0)
        known = seconds is not None or len(self._speeds) >= _MIN_RECENT
        self._speeds.append(speed)
        return np.where(known & (speed > _SUDDEN * fastest), step, 0.0)


class Odometer:
    """Sums the path, so that a new connection can be told what it has missed."""

    def __init__(self) -> None:
        self._reading, self._pace = np.zeros(len(WAY_FIELDS)), _Pace()
        self._last: tuple[np.ndarray, np.ndarray, float, float] | None = None

    def read(self, request: pb.LocalizeRequest) -> np.ndarray:
        """The `WAY_FIELDS` up to this frame. Takes every frame, in order."""
        at, turn = request.odometry_from_camera.position, request.odometry_from_camera.orientation
        position, xyzw = np.array([at.x, at.y, at.z]), np.array([turn.x, turn.y, turn.z, turn.w])
        if not (np.abs(position).max() < _MAX_LENGTH and 0 < (norm := math.hypot(*xyzw)) < math.inf):
            return self._reading  # no odometry, or one that fails its own frame and must fail no other
        captured = request.capture_time_ns * 1e-9 if request.HasField("capture_time_ns") else math.nan
        xyzw, now = xyzw / norm, time.monotonic()
        if self._last:
            last_position, last_xyzw, last_captured, last_now = self._last
            step = np.array(
                [math.dist(position, last_position), 2 * math.acos(min(1, abs(xyzw @ last_xyzw)))]
            )
            interval = None if math.isnan(captured - last_captured) else abs(captured - last_captured)
            seconds = now - last_now if interval is None else interval
            sudden = self._pace.sudden(step, interval)
            if not (position.any() or xyzw[:3].any()):  # only a reset leads exactly to the identity
                way = [*step, seconds, *step, 0.0]
            else:
                way = [*step, seconds, *sudden, seconds if sudden.any() else 0.0]
            self._reading = self._reading + way
        self._last = position, xyzw, captured, now
        return self._reading


def as_resume(way: np.ndarray) -> pb.Resume:
    """From the difference of two readings."""
    return pb.Resume(**dict(zip(WAY_FIELDS, way.tolist(), strict=True)))


class LastOdometry:
    """The server and the client each keep one for a stream."""

    def __init__(self) -> None:
        self._last, self._reading = pb.LocalizeResponse(), np.zeros(len(WAY_FIELDS))

    @property
    def resume(self) -> pb.Resume | None:
        """For a new connection to start from."""
        last = self._last
        if not last.HasField("world_from_odometry"):
            return None
        return pb.Resume(world_from_odometry=last.world_from_odometry, map_frame_id=last.map_frame_id)

    def carry(self, response: pb.LocalizeResponse, reading: np.ndarray | None = None) -> pb.LocalizeResponse:
        """Takes each response in order. One that says nothing of the odometry gets the last word on it.

        With the odometer's `reading` at its frame, the covariance covers any sudden step since that word.
        """
        last, reading = self._last, self._reading if reading is None else reading
        if response.odometry_status and response.status not in (pb.STATUS_DROPPED, pb.STATUS_FAILED):
            self._last, self._reading = response, reading
        elif last.odometry_status and response.map_frame_id in ("", last.map_frame_id):
            jumped = last.odometry_status == pb.ODOMETRY_STATUS_JUMPED  # which is said of one frame only
            response.odometry_status = pb.ODOMETRY_STATUS_TRACKING if jumped else last.odometry_status
            if last.HasField("odometry_scale"):
                response.odometry_scale = last.odometry_scale
            if last.HasField("world_from_odometry"):
                response.world_from_odometry.CopyFrom(last.world_from_odometry)
                sudden = np.diag(np.repeat((reading - self._reading)[3:5], 3) ** 2)
                response.world_from_odometry.covariance[:] = (
                    sudden.ravel() + last.world_from_odometry.covariance
                )
                if not response.map_frame_id:
                    response.scene, response.map_version = last.scene, last.map_version
                    response.map_frame_id = last.map_frame_id
        return response
