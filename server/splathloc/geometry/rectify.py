"""Resamples a photo from any lens to an ideal pinhole with square pixels."""

import math
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from splathloc.geometry.camera import Camera, Pinhole, to_colmap
from splathloc.geometry.correction import LensCorrection
from splathloc.geometry.pose import Pose, from_step

_MAX_SLOPE = math.tan(math.radians(55))  # further from the axis, a pinhole image is stretched past use
_SQUARE = 0.02  # focal lengths this close count as square pixels
_STRAIGHT = 0.02  # pixels of distortion that count as none
_SAME_CELL = 2.0  # pixels
_MAP_STEP = 4  # the lens is evaluated at every fourth pixel, and interpolated between


@dataclass(frozen=True)
class Rectification:
    """From the photos of one camera to a pinhole at the same place, turned by `roll` about its axis."""

    camera: Camera
    pinhole: Pinhole
    roll: float = 0.0  # degrees
    correction: LensCorrection | None = None

    @property
    def pinhole_from_camera(self) -> Pose:
        return _rolled(self.roll)

    def resembles(self, other: "Rectification") -> bool:
        """Whether they differ at most in lens corrections that move no pixel by a quarter of a cell."""
        if (self.camera, self.pinhole, self.roll) != (other.camera, other.pinhole, other.roll):
            return False
        slopes = self.pinhole.slopes(np.linspace(0, (self.pinhole.width, self.pinhole.height), 9))
        a, b = (each.correction.apply(slopes) if each.correction else slopes for each in (self, other))
        return bool(self.pinhole.fx * np.abs(a - b).max() < _SAME_CELL)

    def apply(
        self, pixels: np.ndarray, interpolation: int = cv2.INTER_CUBIC
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The resampled image, and which of its pixels the photo covers (None for all of them).

        `pixels` may be any resolution of the camera's image.
        """
        pinhole, lens = self.pinhole, self.camera.pinhole
        nearest = interpolation == cv2.INTER_NEAREST
        straight = not (self.roll or self.correction) and is_straight(self.camera)
        if straight and pinhole == lens.resized(pinhole.width, pinhole.height):
            return _resized(pixels, pinhole.width, pinhole.height, nearest), None
        # Shrink first, with averaging: the warp itself would alias.
        width = min(pixels.shape[1], max(2, round(lens.width * pinhole.fx / lens.fx)))
        height = min(pixels.shape[0], max(2, round(lens.height * pinhole.fy / lens.fy)))
        sources, covered = _sources(self, width, height)
        shrunk = _resized(pixels, width, height, nearest)
        return cv2.remap(shrunk, sources, None, interpolation, borderMode=cv2.BORDER_REPLICATE), covered


def rectification(
    camera: Camera, zoom: float, roll: float = 0.0, correction: LensCorrection | None = None
) -> Rectification:
    """To a pinhole with `zoom` times the camera's focal length, and about its field of view."""
    lens = camera.pinhole
    stretch = 1.0 if abs(lens.fx / lens.fy - 1) < _SQUARE else math.sqrt(lens.fy / lens.fx)
    width, height = round(lens.width * zoom * stretch), round(lens.height * zoom / stretch)
    pinhole = lens.resized(max(1, width), max(1, height))
    if roll:
        cos, sin = math.cos(math.radians(roll)), math.sin(math.radians(roll))
        # The canvas keeps the image's area: at a slant it loses some corners, but costs no more.
        aspect = (pinhole.width / pinhole.height) ** (cos**2 - sin**2)
        area = pinhole.width * pinhole.height
        width, height = max(1, round(math.sqrt(area * aspect))), max(1, round(math.sqrt(area / aspect)))
        x, y = pinhole.cx - pinhole.width / 2, pinhole.cy - pinhole.height / 2
        focal = math.sqrt(pinhole.fx * pinhole.fy)
        pinhole = Pinhole(
            width, height, focal, focal, width / 2 + cos * x - sin * y, height / 2 + sin * x + cos * y
        )
    return Rectification(camera, _narrowed(pinhole), roll, correction)


def _narrowed(pinhole: Pinhole) -> Pinhole:
    width = min(pinhole.width, math.ceil(2 * _MAX_SLOPE * pinhole.fx))
    height = min(pinhole.height, math.ceil(2 * _MAX_SLOPE * pinhole.fy))
    cx, cy = pinhole.cx - (pinhole.width - width) // 2, pinhole.cy - (pinhole.height - height) // 2
    return Pinhole(width, height, pinhole.fx, pinhole.fy, cx, cy)


def _resized(pixels: np.ndarray, width: int, height: int, nearest: bool) -> np.ndarray:
    if pixels.shape[:2] == (height, width):
        return pixels
    smooth = cv2.INTER_AREA if width <= pixels.shape[1] and height <= pixels.shape[0] else cv2.INTER_CUBIC
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_NEAREST_EXACT if nearest else smooth)


@lru_cache(maxsize=64)
def is_straight(camera: Camera) -> bool:
    pixels = np.stack(
        np.meshgrid(np.linspace(0, camera.width, 7), np.linspace(0, camera.height, 7)), -1
    ).reshape(-1, 2)
    through_lens = to_colmap(camera).img_from_cam(camera.pinhole.lift(pixels, np.ones(len(pixels))))
    return bool(np.abs(through_lens - pixels).max() < _STRAIGHT)


@lru_cache(maxsize=64)
def _sources(plan: Rectification, width: int, height: int) -> tuple[np.ndarray, np.ndarray | None]:
    """(H, W, 2) positions in a `width` x `height` photo, in OpenCV's convention, and which are inside it."""
    pinhole = plan.pinhole
    # One sample beyond each edge, so that every pixel is interpolated.
    xs, ys = (
        (np.arange(side // _MAP_STEP + 3) - 0.5) * _MAP_STEP for side in (pinhole.width, pinhole.height)
    )
    grid = np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)
    rays = plan.pinhole_from_camera.inverse().apply(pinhole.lift(grid, np.ones(len(grid))))
    if plan.correction:
        rays[:, :2] = plan.correction.apply(rays[:, :2])
    lens = to_colmap(plan.camera)
    sources = lens.img_from_cam(rays)
    # A polynomial lens model folds back outside the range that it was fitted on.
    centre = plan.camera.pinhole.cx, plan.camera.pinhole.cy
    outwards = np.sum((lens.img_from_cam(rays * (1.01, 1.01, 1)) - sources) * (sources - centre), 1) >= 0
    slopes = np.hypot(rays[:, 0], rays[:, 1])
    sources[slopes >= slopes[~outwards].min(initial=np.inf)] = -1e4
    scaled = np.nan_to_num(sources * (width / lens.width, height / lens.height) - 0.5, nan=-1e4).clip(
        -1e4, 3e4
    )
    coarse = scaled.astype(np.float32).reshape(len(ys), len(xs), 2)
    dense = cv2.resize(coarse, None, fx=_MAP_STEP, fy=_MAP_STEP, interpolation=cv2.INTER_LINEAR)
    dense = dense[_MAP_STEP : _MAP_STEP + pinhole.height, _MAP_STEP : _MAP_STEP + pinhole.width].copy()
    covered = cv2.inRange(dense, (-0.6, -0.6), (width - 0.4, height - 0.4)) > 0
    return dense, None if covered.all() else covered


@lru_cache(maxsize=32)
def _rolled(degrees: float) -> Pose:
    return from_step([0, 0, 0, 0, 0, math.radians(degrees)])
