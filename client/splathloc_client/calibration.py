"""Turns the calibrations of other tools into COLMAP's terms. Everything here raises ValueError."""

import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splathloc_client.calibration_fields import Fields, numbers, parse
from splathloc_client.calibration_unified import fit_fisheye

Calibration = tuple[str, int, int, tuple[float, ...]]  # model, width, height, params
Note = Callable[[str], object]  # hears of what a calibration holds that its camera does not
Size = tuple[int, int]

_COLMAP_LINE = re.compile(r"(?:(\d+)\s+)?([A-Za-z_]+\s+\d+\s+\d+\s.*)")
_DISTORTION = re.compile(r"dist|coef|radial|^[kp]\d$")
# Without their punctuation.
_FISHEYE = {"equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt8"}
_RADIAL = {"plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady", "none", ""}
_PINHOLE = {"pinhole", "pinholefull", "perspective", "rectified"}
_OPENCV_TERMS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_MAX_SKEW = 2.0  # pixels, at the top and bottom edges
_MAX_DECENTRING = 0.1  # of a side, for a calibration that does not give its size
_SIZES = ("resolution", "image_size", "imagesize", "cameraresolution")
_WIDTHS = ("image_width", "imagewidth", "width", "cols")


class SeveralCameras(ValueError):
    """A file holds more than one camera, and none was named."""


def from_string(text: str) -> Calibration:
    try:
        model, width, height, *params = text.split()
        return model.upper(), int(width), int(height), tuple(map(float, params))
    except ValueError:
        raise ValueError(
            f'camera {text[:120]!r} is not of the form "PINHOLE 640 480 525 525 320 240".'
        ) from None


def from_opencv(
    matrix: ArrayLike,
    distortion: ArrayLike,
    width: int,
    height: int,
    fisheye: bool,
    note: Note = warnings.warn,
) -> Calibration:
    """OpenCV puts the top-left pixel's centre at (0, 0), and orders k1 k2 p1 p2 k3 k4 k5 k6."""
    k = np.asarray(matrix, float).ravel()
    if len(k) != 9 or k[3] or k[6:].tolist() != [0, 0, 1] or not (k[0] > 0 and k[4] > 0):
        raise ValueError(f"the camera matrix {k.tolist()} is not [fx 0 cx, 0 fy cy, 0 0 1], row by row.")
    if (shift := abs(k[1] / k[4]) * height / 2) > _MAX_SKEW:
        raise ValueError(
            f"the camera matrix has a skew of {k[1]:g}, which moves pixels by up to {shift:.1f}. "
            "Calibrate with the skew fixed at 0."
        )
    if shift > 0.01:
        note(f"The camera's skew of {k[1]:g} is ignored. It moves a pixel by at most {shift:.2f}.")
    pinhole = (float(k[0]), float(k[4]), float(k[2]) + 0.5, float(k[5]) + 0.5)
    terms = tuple(np.asarray([] if distortion is None else distortion, float).ravel().tolist())
    if fisheye:
        if len(terms) < 4 or any(terms[4:]):
            raise ValueError(f"a fisheye camera has 4 distortion coefficients, not {len(terms)}.")
        return "OPENCV_FISHEYE", width, height, pinhole + terms[:4]
    if len(terms) not in (0, 4, 5, 8, 12, 14):
        raise ValueError(f"OpenCV's cameras have 4, 5 or 8 distortion coefficients, not {len(terms)}.")
    if any(terms[8:]):
        raise ValueError("thin-prism and tilt distortion are not supported. Calibrate without them.")
    if any(terms[4:]):
        return "FULL_OPENCV", width, height, pinhole + (*terms, 0.0, 0.0, 0.0)[:8]
    if any(terms):
        return "OPENCV", width, height, pinhole + terms[:4]
    return "PINHOLE", width, height, pinhole


def from_file(
    path: Path,
    name: str | None = None,
    note: Note = warnings.warn,
    image_size: Callable[[], Size | None] = lambda: None,
) -> Calibration:
    """`image_size` is asked if the file gives none, as ORB-SLAM2's for one camera do not."""
    text = _read(path)
    lines = [line for raw in text.split("\n") if (line := raw.partition("#")[0].strip())]
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    try:
        if lines and _COLMAP_LINE.fullmatch(lines[0]):
            return from_string(_pick(_colmap_cameras(lines), name))
        camera = _pick(cameras_in(_with_vins_cameras(parse(text), path.parent)), name)
        if isinstance(camera, dict) and not camera.keys() & {*_SIZES, *_WIDTHS} and (size := image_size()):
            return _at_size(camera, size, note)
        return from_fields(camera, note)
    except KeyError as error:
        raise ValueError(
            f"{path} has no {error.args[0]}. Add it, or give a camera file of ROS, OpenCV, Kalibr, EuRoC, "
            "ORB-SLAM, VINS or COLMAP."
        ) from None
    except (ValueError, TypeError, OverflowError) as error:
        kind = SeveralCameras if isinstance(error, SeveralCameras) else ValueError
        raise kind(f"{path}: {str(error).rstrip('.')}.") from None


def _read(path: Path) -> str:
    try:
        return path.read_text(json.detect_encoding(path.read_bytes()))
    except (OSError, UnicodeError) as error:
        raise ValueError(f"{path} cannot be read as text, such as UTF-8: {error}.") from None


def _with_vins_cameras(fields: Fields, folder: Path) -> Fields:
    """VINS-Fusion's configuration names a file for each camera. Its poses go with the first."""
    if "cam0_calib" not in fields:
        return fields
    if not (file := folder / str(fields["cam0_calib"])).is_file():
        raise ValueError(f"it only names the camera's file. Give that one, {fields['cam0_calib']}")
    return {"cam0": parse(_read(file))}


def _at_size(camera: Fields, size: Size, note: Note) -> Calibration:
    calibration = from_fields(camera | {"resolution": list(size)}, note)
    cx, cy = calibration[3][2:4]
    if np.abs(np.divide((cx, cy), size) - 0.5).max() > _MAX_DECENTRING:
        raise ValueError(
            f"it gives no image size, and its principal point ({cx:.0f}, {cy:.0f}) is far from the centre of "
            f"{size[0]}x{size[1]} images. Add the width and height that it was calibrated at"
        )
    note(f"The calibration gives no image size, so it is taken to be the images', {size[0]}x{size[1]}.")
    return calibration


def cameras_in(fields: Fields) -> dict[str, Fields]:
    """Each camera's own fields, by its name."""
    if isinstance(fields.get("cameras"), dict) and fields["cameras"]:
        return fields["cameras"]
    if chain := {key: value for key, value in fields.items() if re.fullmatch(r"cam\d+", key)}:
        return chain
    # ORB-SLAM's keys are Camera.fx, or Camera1.fx beside a shared Camera.width, or LEFT.K.
    groups: dict[str, Fields] = {
        "camera": dict(fields["camera"]) if isinstance(fields.get("camera"), dict) else {}
    }
    for key, value in fields.items():
        group, _, field = key.partition(".")
        groups.setdefault(group, {})[field] = value
    named = {name: groups["camera"] | own for name, own in groups.items() if "fx" in own or "k" in own}
    return named or {str(fields.get("camera_name", "")).lower(): fields}


def from_fields(camera: Fields, note: Note) -> Calibration:
    """Raises KeyError for a field that is absent."""
    if not isinstance(camera, dict):
        raise ValueError(f"a camera is {str(camera)[:120]!r}, where its fields belong")
    if "intrinsics" in camera:
        return _from_kalibr(camera, note)
    if "projection_parameters" in camera:
        return _from_vins(camera, note)
    if "fx" in camera and "k" not in camera:
        return _from_orb_slam(camera)
    return _from_camera_info(camera, note)


def _colmap_cameras(lines: list[str]) -> dict[str, str]:
    cameras: dict[str, str] = {}
    for line in lines:
        match = _COLMAP_LINE.fullmatch(line)
        if not match:
            raise ValueError(f"{line[:120]!r} is not of the form CAMERA_ID MODEL WIDTH HEIGHT PARAMS")
        if cameras.setdefault(match[1] or "1", match[2]) != match[2]:
            raise ValueError(f"camera {match[1] or 1} is there twice")
    return cameras


def _pick(cameras: Mapping[str, Any], name: str | None) -> Any:
    listed = ", ".join(list(cameras)[:10])
    if name is None:
        first, *others = cameras.values()
        if any(other != first for other in others):
            raise SeveralCameras(f"it holds several cameras ({listed}). Name the one that took the images")
        return first
    if name.lower() not in cameras:
        raise ValueError(f"it has no camera {name!r}, only {listed or 'one without a name'}")
    return cameras[name.lower()]


def _from_kalibr(camera: Fields, note: Note) -> Calibration:
    """EuRoC's sensor.yaml too."""
    if (projection := _word(camera["camera_model"])) not in ("pinhole", "omni"):
        raise ValueError(f"camera_model {camera['camera_model']!r} is not supported, only pinhole and omni")
    model, terms = camera["distortion_model"], ("distortion_coeffs", "distortion_coefficients")
    if projection == "omni":
        if _is_fisheye(model):
            raise ValueError(f"an omni camera's distortion_model is radtan or none, not {model!r}")
        xi, *lens = numbers(camera, "intrinsics", count=5)
        radtan = [0.0] * 4 if _word(model) == "none" else numbers(camera, *terms, count=4)
        return _from_unified(xi, lens, radtan, _size(camera), note)
    fx, fy, cx, cy = numbers(camera, "intrinsics", count=4)
    if _word(model) == "fov":
        return "FOV", *_size(camera), (fx, fy, cx + 0.5, cy + 0.5, *numbers(camera, *terms, count=1))
    fisheye = _is_fisheye(model)
    distortion = [] if _word(model) == "none" else numbers(camera, *terms, count=4)
    return from_opencv([fx, 0, cx, 0, fy, cy, 0, 0, 1], distortion, *_size(camera), fisheye)


def _from_vins(camera: Fields, note: Note) -> Calibration:
    """In camodocal's terms, whose fisheye coefficients count from k2."""
    lens = dict(camera["projection_parameters"]) | dict(camera.get("distortion_parameters", {}))
    if _word(camera.get("model_type")) == "mei":
        lens |= dict(camera["mirror_parameters"])
        keys = ("xi", "gamma1", "gamma2", "u0", "v0", *_OPENCV_TERMS[:4])
        xi, *values = (numbers(lens, key, count=1)[0] for key in keys)
        return _from_unified(xi, values[:4], values[4:], _size(camera), note)
    if _is_fisheye_lens(camera.get("model_type", "pinhole")):
        return _from_terms(lens, ("mu", "mv", "u0", "v0"), ("k2", "k3", "k4", "k5"), _size(camera), True)
    return _from_terms(lens, ("fx", "fy", "cx", "cy"), _OPENCV_TERMS, _size(camera), False)


def _from_unified(
    xi: float, lens: Sequence[float], distortion: Sequence[float], size: Size, note: Note
) -> Calibration:
    params, error = fit_fisheye(xi, lens, distortion, size)
    note(f"The unified camera model is replaced by a fisheye that is within {error:.2f} pixels of it.")
    return "THIN_PRISM_FISHEYE", *size, params


def _from_orb_slam(camera: Fields) -> Calibration:
    model = camera.get("type", camera.get("model", "pinhole"))
    fisheye = _is_fisheye_lens(model)
    terms = ("k1", "k2", "k3", "k4") if fisheye else () if _word(model) == "rectified" else _OPENCV_TERMS
    if not camera.keys() & {*_SIZES, *_WIDTHS}:
        raise KeyError("image size, such as Camera.width and Camera.height")
    return _from_terms(camera, ("fx", "fy", "cx", "cy"), terms, _size(camera), fisheye)


def _from_terms(
    lens: Fields, pinhole: tuple[str, ...], terms: tuple[str, ...], size: Size, fisheye: bool
) -> Calibration:
    fx, fy, cx, cy = (numbers(lens, key, count=1)[0] for key in pinhole)
    distortion = [numbers(lens, key, count=1)[0] if key in lens else 0.0 for key in terms]
    return from_opencv([fx, 0, cx, 0, fy, cy, 0, 0, 1], distortion, *size, fisheye)


def _from_camera_info(fields: Fields, note: Note) -> Calibration:
    """ROS's calibration files, its CameraInfo message, or the file of OpenCV's samples."""
    matrix = numbers(fields, "camera_matrix", "cameramatrix", "k", count=9)
    terms = ("distortion_coefficients", "dist_coeffs", "distcoeffs", "distortion", "d")
    # With K alone it is a pinhole, unless something that is not understood may be its distortion.
    unread = "projection_matrix" not in fields and any(map(_DISTORTION.search, fields))
    distortion = numbers(fields, *terms) if unread or fields.keys() & terms else []
    width, height = _size(fields)
    if isinstance(roi := fields.get("roi"), dict) and numbers(roi, "width", count=1)[0]:
        width, height = _size(roi)
        matrix[2] -= numbers(roi, "x_offset", count=1)[0]
        matrix[5] -= numbers(roi, "y_offset", count=1)[0]
    flagged = "fisheye_model" in fields and any(numbers(fields, "fisheye_model", count=1))
    model = fields.get("distortion_model", "")
    # RealSense names variants of Brown's model, which are all the same without coefficients.
    fisheye = flagged or (("brownconrady" not in _word(model) or any(distortion)) and _is_fisheye(model))
    if "projection" in fields and len(distortion) == 4:
        note(
            "The camera is taken for a fisheye: ost.txt names no model, and only that one has 4 coefficients."
        )
        fisheye = True
    return from_opencv(matrix, distortion, width, height, fisheye, note)


def _is_fisheye(model: object) -> bool:
    if _word(model) not in _FISHEYE | _RADIAL:
        raise ValueError(
            f"distortion_model {model!r} is not one of plumb_bob, rational_polynomial, radtan or equidistant"
        )
    return _word(model) in _FISHEYE


def _is_fisheye_lens(model: object) -> bool:
    if _word(model) not in _FISHEYE | _PINHOLE:
        raise ValueError(f"the camera model {model!r} is not supported, only pinhole and Kannala-Brandt")
    return _word(model) in _FISHEYE


def _word(name: object) -> str:
    return re.sub(r"[-_\s]", "", str(name).lower())


def _size(fields: Fields) -> Size:
    if fields.keys() & _SIZES:
        width, height = numbers(fields, *_SIZES, count=2)
    else:
        (width,) = numbers(fields, *_WIDTHS, count=1)
        (height,) = numbers(fields, "image_height", "imageheight", "height", "rows", count=1)
    return _side(width), _side(height)


def _side(pixels: float) -> int:
    if not pixels.is_integer() or pixels < 1:
        raise ValueError(f"an image cannot be {pixels:g} pixels wide or high")
    return int(pixels)
