"""The `--camera` of a command, and the calibration files that a capture holds."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.files import list_files, some
from splathloc.captures.images.panorama import MODEL, parse_lens
from splathloc.captures.images.photos import SUFFIXES, first_size, read_header
from splathloc.captures.images.video import is_video, read_frames
from splathloc.captures.photo_folders import find_photos
from splathloc.captures.text import naming, read_text
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc_client import calibration
from splathloc_client.calibration import Note, Size
from splathloc_client.calibration_fields import Fields, numbers, parse

_SUFFIXES = frozenset({".yaml", ".yml", ".xml", ".ini", ".txt", ".json"})
_CAMERA_FILE = re.compile(
    r"(.*cam.*|.*calib.*|.*intrinsics.*|ost|sensor|settings)\.(ya?ml|xml|ini)|(cameras?|ost)\.txt"
)
_CAMERA_KEYS = re.compile(r"(?im)camera_?matrix|camera1?\.fx|projection_parameters|^\s*intrinsics\s*:")
_VINS_FUSION = re.compile(r"(?im)^cam0_calib\s*:")
_MAX_BYTES = 100_000
# EuRoC's, ORB-SLAM's two, RTAB-Map's, and VINS-Fusion's.
_BODY_FROM_CAMERA = ("t_bs", "imu.t_b_c1", "tbc", "local_transform", "body_t_cam0")
_FIRST_CAMERAS = ("cam0", "camera", "camera1", "left")  # which those are of

CameraFile = tuple[Path, str | None]  # with the name of one of its cameras


def to_stderr(note: str) -> None:
    print(note, file=sys.stderr)


def parse_camera(text: str, note: Note = to_stderr, images: Sequence[Path] = ()) -> Camera:
    """From `MODEL WIDTH HEIGHT PARAMS...`, `FILE`, or `FILE:NAME` for one of a file's several cameras."""
    if named := camera_file(text):
        return read_camera(*named, note=note, images=images)
    if len(text.split()) < 4 and text.upper() != MODEL:
        raise InputError(
            f'camera {text!r} is neither a file nor of the form "PINHOLE 640 480 525 525 320 240".'
        )
    return parse_lens(text)


def files_of_camera(text: str) -> Iterator[Path]:
    """Those that `parse_camera` reads: VINS-Fusion's configuration names a second."""
    if named := camera_file(text):
        yield (path := named[0])
        if path.is_file() and _holds(path, _VINS_FUSION):
            with suppress(KeyError, ValueError):
                yield path.parent / str(parse(read_text(path))["cam0_calib"])


def read_camera(path: Path, name: str | None = None, *, note: Note, images: Iterable[Path] = ()) -> Camera:
    """A file that gives no size takes that of `images`: photos, videos, or a capture."""
    sizes = filter(None, map(_image_size, images))
    try:
        fields = calibration.from_file(path, name, note, lambda: next(sizes, None))
    except calibration.SeveralCameras as error:
        raise InputError(f"{str(error).rstrip('.')}: --camera {path}:NAME") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    with naming(path):
        return Camera(*fields)


def read_rectification(settings: Iterable[Path], camera: Camera) -> Pose | None:
    """rectified_left_from_camera, if ORB-SLAM's settings have it rectify a stereo pair that has `camera`."""
    for path in settings:
        with suppress(KeyError, ValueError, TypeError, cv2.error):
            fields = parse(read_text(path))
            names = ("left", "right") if "left.r" in fields else ("camera1", "camera2")
            pair = [read_camera(path, name, note=str) for name in names]
            if fields.keys() & _BODY_FROM_CAMERA or camera not in pair:  # with an IMU, the poses are its own
                continue
            if "left.r" in fields and camera == pair[0]:  # ORB-SLAM2
                return Pose.from_matrix(np.c_[np.reshape(numbers(fields, "left.r"), (3, 3)), np.zeros(3)])
            if fields["camera.type"].lower() == "pinhole":
                back, k = _matrix(fields, "stereo.t_c1_c2").inverse(), camera.pinhole.matrix
                turn, *_ = cv2.stereoRectify(k, None, k, None, (2, 2), back.rotation, back.position[:, None])
                return Pose(turn, np.zeros(3)) @ (Pose.identity() if camera == pair[0] else back.inverse())
    return None


def camera_files(folder: Path) -> list[Path]:
    """By their names, or else by their keys. VINS-Fusion's configuration stands for those it names."""
    listed = list_files(folder, _SUFFIXES) if folder.is_dir() else []
    return (
        [path for path in listed if path.suffix.lower() in (".yaml", ".yml") and _holds(path, _VINS_FUSION)]
        or [path for path in listed if _CAMERA_FILE.fullmatch(path.name.lower())]
        or [path for path in listed if path.suffix.lower() != ".txt" and _holds(path, _CAMERA_KEYS)]
    )


def find_camera_file(folder: Path, photos: Path) -> Path:
    """The one in a capture's folder, or else the one above its `photos`, as in EuRoC's layout."""
    for place in (folder, photos.parent) if photos.parent.is_relative_to(folder) else (folder,):
        files = camera_files(place)
        if len({path.stem for path in files}) == 1:  # ROS writes both ost.txt and ost.yaml, which says more
            return files[-1]
        if files:
            raise InputError(
                f"{place} holds several camera files ({some(path.name for path in files)}). "
                "Give the calibration with --camera."
            )
    raise InputError(f"{folder} holds a trajectory and no camera file. Give the calibration with --camera.")


def read_mounting(path: Path, name: str | None = None) -> Pose | None:
    """body_from_camera, if the file holds one that can be read."""
    name = (name or "cam0").lower()
    with suppress(KeyError, ValueError, TypeError):
        fields = parse(read_text(path))
        if "cam0" in fields:
            if "t_imu_cam" in fields[name]:  # OpenVINS
                return _matrix(fields[name], "t_imu_cam")
            return _matrix(fields[name], "t_cam_imu").inverse()  # Kalibr
        if "extrinsicrotation" in fields:  # VINS-Mono
            rotation = np.reshape(numbers(fields, "extrinsicrotation"), (3, 3))
            return Pose.from_matrix(np.c_[rotation, numbers(fields, "extrinsictranslation")])
        return _matrix(fields, *_BODY_FROM_CAMERA) if name in _FIRST_CAMERAS else None
    return None


def _matrix(fields: Fields, *keys: str) -> Pose:
    return Pose.from_matrix(np.reshape(numbers(fields, *keys), (-1, 4)))


def camera_file(text: str) -> CameraFile | None:
    """The one that a `--camera` names, if any."""
    if os.path.lexists(text):
        return Path(text), None
    file, _, name = text.rpartition(":")
    return (Path(file), name) if os.path.lexists(file) else None


def _holds(path: Path, keys: re.Pattern[str]) -> bool:
    with suppress(InputError):
        return path.stat().st_size <= _MAX_BYTES and bool(keys.search(read_text(path)))
    return False


def _image_size(path: Path) -> Size | None:
    with suppress(InputError, OSError):  # whoever reads the images will say what is wrong with them
        if is_video(path):
            photo = next(read_frames(path)).photo(64)
            return photo.width, photo.height
        if path.suffix.lower() in SUFFIXES:
            return read_header(path)[:2]
        root, names, _ = find_photos(path.parent if path.suffix.lower() in (".txt", ".tum", ".csv") else path)
        return first_size(root / name for name in names)
    return None
