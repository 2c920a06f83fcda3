"""How far a stream's odometry has gone, so that a new connection can be told what it has missed."""

from __future__ import annotations

import math
import time

import numpy as np

from splathloc_client.v1 import localizer_pb2 as pb

_MAX_LENGTH = 1e9  # keeps the sum far below what a server refuses


class Odometer:
    def __init__(self) -> None:
        self._reading = np.zeros(3)
        self._last: tuple[np.ndarray, np.ndarray, float, float] | None = None

    def read(self, request: pb.LocalizeRequest) -> np.ndarray:
        """(3,) the distance, the angle and the seconds up to this frame. Takes every frame, in order."""
        at, turn = request.odometry_from_camera.position, request.odometry_from_camera.orientation
        position, xyzw = np.array([at.x, at.y, at.z]), np.array([turn.x, turn.y, turn.z, turn.w])
        if not (np.abs(position).max() < _MAX_LENGTH and 0 < (norm := math.hypot(*xyzw)) < math.inf):
            return self._reading  # no odometry, or one that fails its own frame and must fail no other
        captured = request.capture_time_ns * 1e-9 if request.HasField("capture_time_ns") else math.nan
        xyzw, now = xyzw / norm, time.monotonic()
        if self._last:
            last_position, last_xyzw, last_captured, last_now = self._last
            angle = 2 * math.acos(min(1.0, abs(xyzw @ last_xyzw)))
            seconds = (
                now - last_now if math.isnan(captured - last_captured) else abs(captured - last_captured)
            )
            self._reading = self._reading + np.array([math.dist(position, last_position), angle, seconds])
        self._last = position, xyzw, captured, now
        return self._reading
