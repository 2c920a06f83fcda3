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
_PROBED = 7  # every so many of those are tested for a fold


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
        size = self.source_size(*pixels.shape[1::-1])
        shrunk = resized(pixels, *size, nearest=interpolation == cv2.INTER_NEAREST)
        if self.only_resizes:
            return shrunk, None
        dense = cv2.resize(self.sources(*size), None, fx=_MAP_STEP, fy=_MAP_STEP)[_MAP_STEP:, _MAP_STEP:]
        dense = dense[: self.pinhole.height, : self.pinhole.width]
        covered = cv2.inRange(dense, (-0.6, -0.6), (size[0] - 0.4, size[1] - 0.4)) > 0
        image = cv2.remap(shrunk, dense, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
        return image, None if covered.all() else covered

    @property
    def only_resizes(self) -> bool:
        straight = not (self.roll or self.correction) and is_straight(self.camera)
        return straight and self.pinhole == self.camera.pinhole.resized(
            self.pinhole.width, self.pinhole.height
        )

    def source_size(self, width: int, height: int) -> tuple[int, int]:
        """To which a photo of this size is brought first, with averaging: the warp itself would alias."""
        pinhole, lens = self.pinhole, self.camera.pinhole
        if self.only_resizes:
            return pinhole.width, pinhole.height
        return (
            min(width, max(2, round(lens.width * pinhole.fx / lens.fx))),
            min(height, max(2, round(lens.height * pinhole.fy / lens.fy))),
        )

    def sources(self, width: int, height: int) -> np.ndarray:
        """(h, w, 2) where every fourth pixel lies in a `width` x `height` photo, in OpenCV's convention."""
        return _sources(self, width, height)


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


def resized(pixels: np.ndarray, width: int, height: int, *, nearest: bool = False) -> np.ndarray:
    if pixels.shape[:2] == (height, width):
        return pixels
    smooth = cv2.INTER_AREA if width <= pixels.shape[1] and height <= pixels.shape[0] else cv2.INTER_CUBIC
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_NEAREST_EXACT if nearest else smooth)


@lru_cache(maxsize=64)
def is_straight(camera: Camera) -> bool:
    if camera.is_pinhole:
        return True
    pixels = np.stack(
        np.meshgrid(np.linspace(0, camera.width, 7), np.linspace(0, camera.height, 7)), -1
    ).reshape(-1, 2)
    through_lens = to_colmap(camera).img_from_cam(camera.pinhole.lift(pixels, np.ones(len(pixels))))
    return bool(np.abs(through_lens - pixels).max() < _STRAIGHT)


@lru_cache(maxsize=64)
def bending(camera: Camera) -> float:
    """About the radial coefficient that would distort the image as much."""
    if is_straight(camera):
        return 0.0
    lens = camera.pinhole
    slope = 0.7 * math.hypot(lens.width / lens.fx, lens.height / lens.fy) / 2
    landed = lens.slopes(to_colmap(camera).img_from_cam(np.array([[slope, 0, 1]])))[0, 0]
    return float(np.nan_to_num((landed - slope) / slope**3))


@lru_cache(maxsize=256)
def _sources(plan: Rectification, width: int, height: int) -> np.ndarray:
    pinhole = plan.pinhole
    # One sample beyond each edge, so that every pixel is interpolated.
    xs, ys = (
        (np.arange(side // _MAP_STEP + 3) - 0.5) * _MAP_STEP for side in (pinhole.width, pinhole.height)
    )
    # A phone's calibration changes with each frame, so this has to be quick: NumPy is on (2, M), not (M, 2).
    x, y = (xs - pinhole.cx) / pinhole.fx, (ys[:, None] - pinhole.cy) / pinhole.fy
    slopes = np.stack([a * x + b * y for a, b in plan.pinhole_from_camera.rotation.T[:2, :2]]).reshape(2, -1)
    if plan.correction:
        slopes = plan.correction.apply(slopes.T).T
    lens = plan.camera.pinhole
    if is_straight(plan.camera):
        sources = lens.fx * slopes[0] + lens.cx, lens.fy * slopes[1] + lens.cy
    else:
        sources = _through_lens(plan.camera, slopes)
    zooms = width / lens.width, height / lens.height
    scaled = [(each * zoom - 0.5).clip(-1e4, 3e4) for each, zoom in zip(sources, zooms, strict=True)]
    return np.stack(scaled, -1, dtype=np.float32).reshape(len(ys), len(xs), 2)


def _through_lens(camera: Camera, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of (2, M) slopes, far outside the photo where the model has none."""
    lens, centre = to_colmap(camera), (camera.pinhole.cx, camera.pinhole.cy)
    rays = np.stack([*slopes, np.ones(slopes.shape[1])], 1)
    pixels, squares = lens.img_from_cam(rays), slopes[0] ** 2 + slopes[1] ** 2
    # A polynomial lens model folds back outside the range that it was fitted on.
    further, own = lens.img_from_cam(rays[::_PROBED] * (1.01, 1.01, 1)), pixels[::_PROBED]
    outwards = np.sum((further - own) * (own - centre), 1) >= 0
    valid = squares < squares[::_PROBED][~outwards].min(initial=np.inf)
    x, y = (np.where(valid & ~np.isnan(each), each, -1e4) for each in pixels.T)
    return x, y


@lru_cache(maxsize=32)
def _rolled(degrees: float) -> Pose:
    return from_step([0, 0, 0, 0, 0, math.radians(degrees)])
