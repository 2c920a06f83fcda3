"""The transforms.json of nerfstudio and instant-ngp."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.files import Finder, left_out, plain_name
from splathloc.captures.images.panorama import MODEL, PANORAMA
from splathloc.captures.images.photos import read_header
from splathloc.captures.placement import ARKIT_UP
from splathloc.captures.readers.reader import Listing, Request
from splathloc.captures.text import naming, read_json
from splathloc.captures.verification.conventions import OPENGL, Convention, Origin
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

_CONVENTION = Convention(OPENGL)
_DEPTH_SCALE = 1000.0  # nerfstudio's depth images are in millimetres
_PERSPECTIVE = {"SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV"}


def find(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.suffix.lower() == ".json" else []
    files = [path / "transforms_train.json", path / "transforms.json"]
    return [file for file in files if file.is_file()][:1]


def read(path: Path, request: Request) -> Listing:
    """`applied_transform` and `applied_scale` are undone, which leads back to the source data's frame."""
    tests = path.with_name("transforms_test.json")
    if request.split == "queries" and path.name == "transforms_train.json" and tests.is_file():
        path = tests
    fields = read_json(path)
    if not isinstance(fields.get("frames"), list):
        raise InputError(f'{path} has no list of "frames", so it is not a transforms.json.')
    names = (frame.get("file_path") for frame in fields["frames"] if isinstance(frame, dict))
    finder = Finder(path.parent, [name for name in names if isinstance(name, str)])
    photos, lost = [], []
    arkit = "depth_integer_scale" in fields  # only NeRFCapture writes it
    with naming(f"{path}, applied_transform"):
        world_from_saved = Pose.from_matrix(fields.get("applied_transform", np.eye(4))).inverse()
    with naming(path):
        scale = _positive(fields, "applied_scale", 1.0)
        held_out = [_name(str(name), finder) for name in fields.get("test_filenames", [])]
    for index, frame in enumerate(fields["frames"]):
        with naming(f"{path}, frame {index}"):
            if np.isfinite(np.array(frame["transform_matrix"], float)).all():
                own = fields | frame
                own |= {key: float(own[key]) + 0.5 for key in ("cx", "cy") if arkit and key in own}
                photos.append(_photo(own, finder, world_from_saved, scale, request.depth_scale))
            else:  # how a tracker marks a frame that it lost
                lost.append(_name(frame["file_path"], finder))
    notes = finder.notes + left_out("their transform_matrix is not finite", lost)
    if scale != 1 or not np.allclose(world_from_saved.matrix, np.eye(4)):
        notes.append(f"Poses are in the source data's frame: the applied_transform of {path.name} is undone.")
    return Listing(
        Capture(tuple(photos), unit="m" if arkit else None, notes=tuple(notes)),
        Origin(_CONVENTION),
        held_out=held_out,
        up=ARKIT_UP if arkit else None,
        every_photo=path.name == "transforms.json",
        explained=lost,
    )


def _photo(
    frame: dict[str, Any], finder: Finder, world_from_saved: Pose, scale: float, depth_scale: float | None
) -> PosedPhoto:
    saved = Pose.from_matrix(frame["transform_matrix"]) @ _CONVENTION.frame_from_camera
    world_from_camera = world_from_saved @ Pose(saved.rotation, saved.translation / scale)
    name = _name(frame["file_path"], finder)
    if not {"w", "h"} <= frame.keys():
        frame = frame | dict(zip("wh", _size(finder.find(frame["file_path"])), strict=True))
    mask = _listed_file(finder, frame.get("mask_path"))
    depth = _listed_file(finder, frame.get("depth_file_path") or frame.get("depth_path"))
    unit = 1 / depth_scale if depth_scale else _positive(frame, "integer_depth_scale", 1 / _DEPTH_SCALE)
    image = DepthImage(depth, unit / scale) if depth else None
    return PosedPhoto(name, Path(name), _camera(frame), world_from_camera.inverse(), image, mask)


def _size(image: Path | None) -> tuple[int, int]:
    with suppress(InputError):
        if image:
            return read_header(image)[:2]
    return 1000, 1000  # any size will do: a photo that is missing or damaged is left out


def _listed_file(finder: Finder, name: object) -> Path | None:
    """One that is missing gets its note when it is opened."""
    return finder.find(str(name)) or finder.root / plain_name(str(name)) if name else None


def _name(file_path: object, finder: Finder) -> str:
    """Without the leading images/, so that images_2/ can stand in for it."""
    if not isinstance(file_path, str):
        raise ValueError(f"{file_path!r} is not a file name")
    relative = finder.relative(file_path).replace("\\", "/").removeprefix("./")
    return plain_name(relative).removeprefix("images/") if relative.startswith("images/") else relative


def _camera(frame: Mapping[str, Any]) -> Camera:
    if (model := str(frame.get("camera_model", "OPENCV")).strip().upper()) == MODEL:
        return PANORAMA
    width, height = round(_positive(frame, "w")), round(_positive(frame, "h"))
    fx, fy = _focal(frame, "x", width), _focal(frame, "y", height)
    if not (focal := fx or fy):
        raise KeyError("fl_x or camera_angle_x")
    pinhole = fx or focal, fy or focal, float(frame.get("cx", width / 2)), float(frame.get("cy", height / 2))
    terms = dict(zip(("k1", "k2", "k3", "k4", "p1", "p2"), frame.get("distortion_params", ()), strict=False))
    k1, k2, k3, k4, k5, k6, p1, p2 = (
        float(frame.get(key, terms.get(key, 0))) for key in ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")
    )
    if frame.get("is_fisheye", False) not in (True, False):
        raise ValueError(f"is_fisheye is {frame['is_fisheye']!r}, where true or false belongs")
    if model == "OPENCV_FISHEYE" or frame.get("is_fisheye"):
        return Camera("OPENCV_FISHEYE", width, height, (*pinhole, k1, k2, k3, k4))
    if model not in _PERSPECTIVE:
        raise ValueError(f"camera_model {model} is not supported. Use OPENCV or OPENCV_FISHEYE")
    if k4 and model != "FULL_OPENCV":
        raise ValueError("k4 means one thing to nerfstudio and another to OpenCV. Undistort the images")
    if k3 or k4 or k5 or k6:
        return Camera("FULL_OPENCV", width, height, (*pinhole, k1, k2, p1, p2, k3, k4, k5, k6))
    if k1 or k2 or p1 or p2:
        return Camera("OPENCV", width, height, (*pinhole, k1, k2, p1, p2))
    return Camera("PINHOLE", width, height, pinhole)


def _focal(frame: Mapping[str, Any], axis: str, side: int) -> float | None:
    if f"fl_{axis}" in frame:
        return _positive(frame, f"fl_{axis}")
    if f"camera_angle_{axis}" not in frame:
        return None
    if (angle := _positive(frame, f"camera_angle_{axis}")) >= math.pi:
        raise ValueError(f"camera_angle_{axis} is {angle:g}, but it must be in radians")
    return side / 2 / math.tan(angle / 2)


def _positive(fields: Mapping[str, Any], key: str, default: float | None = None) -> float:
    value = fields[key] if default is None else fields.get(key, default)
    with suppress(ValueError, TypeError):
        if 0 < float(value) < math.inf:
            return float(value)
    raise ValueError(f"{key} is {value!r}, where a positive number belongs")
