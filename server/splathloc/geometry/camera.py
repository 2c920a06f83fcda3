"""Cameras: a user's calibration, and the ideal pinhole that the pipeline works with."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self, Union

import numpy as np

from splathloc.errors import InputError

if TYPE_CHECKING:
    import pycolmap

    import splathloc_client

_MAX_SIDE = 1 << 16
# Focal length over the longer side: fields of view from about 175 degrees down to half a degree.
_FOCAL_RANGE = (0.02, 120.0)
_MAX_PIXEL_ASPECT = 4.0
_MAX_COEFFICIENT = 1e6


@dataclass(frozen=True)
class Pinhole:
    """An undistorted camera. The top-left pixel's centre is (0.5, 0.5)."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float

    @property
    def matrix(self) -> np.ndarray:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    def resized(self, width: int, height: int) -> "Pinhole":
        x, y = width / self.width, height / self.height
        return Pinhole(width, height, self.fx * x, self.fy * y, self.cx * x, self.cy * y)

    def scaled(self, factor: float) -> "Pinhole":
        return self.resized(max(1, round(self.width * factor)), max(1, round(self.height * factor)))

    def zoomed(self, factor: float) -> "Pinhole":
        return Pinhole(self.width, self.height, self.fx * factor, self.fy * factor, self.cx, self.cy)

    def project(self, in_camera: np.ndarray) -> np.ndarray:
        """(..., 3) points -> (..., 2) pixels."""
        return in_camera[..., :2] / in_camera[..., 2:] * (self.fx, self.fy) + (self.cx, self.cy)

    def slopes(self, pixels: np.ndarray) -> np.ndarray:
        """(..., 2) pixels -> x / z and y / z of their rays."""
        return (pixels - (self.cx, self.cy)) / (self.fx, self.fy)

    def lift(self, pixels: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """(M, 2) pixels and their (M,) depths along z -> (M, 3) points."""
        points = np.ones((len(pixels), 3))
        points[:, :2] = self.slopes(pixels)
        return points * depth[:, None]


# COLMAP's models and their parameters: one focal length or two, the principal point, then the distortion.
_MODELS = {
    model: names.split()
    for model, names in {
        "SIMPLE_PINHOLE": "f cx cy",
        "PINHOLE": "fx fy cx cy",
        "SIMPLE_RADIAL": "f cx cy k",
        "SIMPLE_RADIAL_FISHEYE": "f cx cy k",
        "RADIAL": "f cx cy k1 k2",
        "RADIAL_FISHEYE": "f cx cy k1 k2",
        "OPENCV": "fx fy cx cy k1 k2 p1 p2",
        "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
        "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
        "FOV": "fx fy cx cy omega",
        "THIN_PRISM_FISHEYE": "fx fy cx cy k1 k2 p1 p2 k3 k4 sx1 sy1",
        "RAD_TAN_THIN_PRISM_FISHEYE": "fx fy cx cy k0 k1 k2 k3 k4 k5 p0 p1 s0 s1 s2 s3",
        "SIMPLE_DIVISION": "f cx cy k",
        "DIVISION": "fx fy cx cy k",
        "SIMPLE_FISHEYE": "f cx cy",
        "FISHEYE": "fx fy cx cy",
        "EUCM": "fx fy cx cy alpha beta",
    }.items()
}


def _focal_count(model: str) -> int:
    return _MODELS[model].index("cx")


@dataclass(frozen=True)
class Camera:
    """A calibration in COLMAP's terms. The top-left pixel's centre is (0.5, 0.5)."""

    model: str
    width: int
    height: int
    params: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "params", tuple(float(value) for value in self.params))
        if self.model not in _MODELS:
            raise InputError(f"camera.model {self.model[:40]!r} is not one of {', '.join(_MODELS)}.")
        if not (0 < self.width <= _MAX_SIDE and 0 < self.height <= _MAX_SIDE):
            raise InputError(
                f"camera.width and camera.height are {self.width}x{self.height}; "
                f"each must be between 1 and {_MAX_SIDE}."
            )
        self._check_params()

    def _check_params(self) -> None:
        names = _MODELS[self.model]
        if len(self.params) != len(names):
            raise InputError(
                f"camera.params has {len(self.params)} values, but {self.model} takes "
                f"{len(names)}: {', '.join(names)}."
            )
        for name, value in zip(names, self.params, strict=True):
            if not math.isfinite(value) or abs(value) > _MAX_COEFFICIENT:
                raise InputError(f"camera.params has {name} = {value}, which no camera has.")
        pinhole, side = self.pinhole, max(self.width, self.height)
        short, long = sorted((pinhole.fx, pinhole.fy))
        if short < _FOCAL_RANGE[0] * side or long > min(_FOCAL_RANGE[1] * side, _MAX_PIXEL_ASPECT * short):
            raise InputError(
                f"camera.params has focal lengths {pinhole.fx:g} and {pinhole.fy:g}, impossible for a "
                f"{self.width}x{self.height} image. Give them in pixels."
            )
        # A crop can leave the principal point outside the image, but not far outside.
        if abs(pinhole.cx / self.width - 0.5) > 4 or abs(pinhole.cy / self.height - 0.5) > 4:
            raise InputError(
                f"camera.params puts the principal point at ({pinhole.cx:g}, {pinhole.cy:g}), far outside "
                f"the {self.width}x{self.height} image. The order is {', '.join(names)}."
            )

    @classmethod
    def from_string(cls, text: str) -> Self:
        """From `MODEL WIDTH HEIGHT PARAMS...`, such as `PINHOLE 640 480 525 525 320 240`."""
        try:
            model, width, height, *params = text.split()
            fields = int(width), int(height), tuple(map(float, params))
        except ValueError:
            raise InputError(
                f'camera {text[:80]!r} is not of the form "PINHOLE 640 480 525 525 320 240".'
            ) from None
        return cls(model.upper(), *fields)

    @classmethod
    def of(cls, given: "CameraLike") -> Self:
        """From any form that a caller may pass: text, or the library's or the client's value."""
        if isinstance(given, str):
            return cls.from_string(given)
        return cls(given.model, given.width, given.height, given.params)

    def __str__(self) -> str:
        return " ".join([self.model, str(self.width), str(self.height), *(f"{p:.10g}" for p in self.params)])

    @cached_property
    def pinhole(self) -> Pinhole:
        """This camera without its distortion."""
        params, focals = self.params, _focal_count(self.model)
        return Pinhole(self.width, self.height, params[0], *params[focals - 1 : focals + 2])

    @property
    def is_pinhole(self) -> bool:
        return self.model in ("SIMPLE_PINHOLE", "PINHOLE")


CameraLike = Union[Camera, "splathloc_client.Camera", str]


def from_pinhole(pinhole: Pinhole) -> Camera:
    return Camera("PINHOLE", pinhole.width, pinhole.height, (pinhole.fx, pinhole.fy, pinhole.cx, pinhole.cy))


def to_colmap(camera: Camera) -> "pycolmap.Camera":
    import pycolmap  # 130 MB, which pinhole cameras do without

    return pycolmap.Camera(model=camera.model, width=camera.width, height=camera.height, params=camera.params)


def distortion(camera: Camera) -> tuple[float, ...]:
    return camera.params[_focal_count(camera.model) + 2 :]


def resized(camera: Camera, width: int, height: int) -> Camera:
    """The same lens in front of an image of another size."""
    x, y = width / camera.width, height / camera.height
    focals, params = _focal_count(camera.model), np.array(camera.params)
    params[focals : focals + 2] *= (x, y)
    params[:focals] *= (x, y) if focals == 2 else (x + y) / 2
    return Camera(camera.model, width, height, tuple(params))


def amended(camera: Camera, zoom: float, shift: np.ndarray) -> Camera:
    """With the focal length times `zoom`, and the principal point moved by `shift` of the new one."""
    focals, params, lens = _focal_count(camera.model), np.array(camera.params), camera.pinhole.zoomed(zoom)
    params[:focals] *= zoom
    params[focals : focals + 2] += np.multiply(shift, (lens.fx, lens.fy))
    return Camera(camera.model, camera.width, camera.height, tuple(params))


def zoomed(camera: Camera, factor: float) -> Camera:
    return amended(camera, factor, np.zeros(2))
