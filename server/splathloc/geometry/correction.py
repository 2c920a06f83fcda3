"""A small amendment to a calibration."""

import math
from dataclasses import dataclass

import numpy as np

from splathloc.geometry.camera import Camera, distortion

_SAME = 1e-3


@dataclass(frozen=True)
class LensCorrection:
    """A ray at slope s really lands where the calibration puts s * zoom * (1 + radial * |s|^2)."""

    zoom: float
    radial: float

    def apply(self, slopes: np.ndarray) -> np.ndarray:
        return slopes * self.zoom * (1 + self.radial * np.sum(slopes**2, -1, keepdims=True))

    def undo(self, landed: np.ndarray) -> np.ndarray:
        slopes = landed
        for _ in range(6):  # the correction is small, so this fixed point is reached quickly
            slopes = landed / (self.zoom * (1 + self.radial * np.sum(slopes**2, -1, keepdims=True)))
        return slopes


def same_lens(a: Camera, b: Camera) -> bool:
    """Whether two calibrations are one, but for the image's resolution and quarter turns."""
    return all(abs(x - y) <= _SAME for x, y in zip(_signature(a), _signature(b), strict=True))


def _signature(camera: Camera) -> list[float]:
    lens, side = camera.pinhole, max(camera.width, camera.height)
    offset = math.hypot(lens.cx - lens.width / 2, lens.cy - lens.height / 2)
    return [(lens.fx + lens.fy) / 2 / side, offset / side, sum(map(abs, distortion(camera)))]
