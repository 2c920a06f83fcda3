"""A sequence of the KITTI odometry benchmark: rectified cameras, and the poses of camera 0."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from splathloc.captures.files import list_images
from splathloc.captures.images.photos import first_size
from splathloc.captures.photo_folders import camera_notes
from splathloc.captures.readers import tum
from splathloc.captures.readers.reader import Listing, Request, Unposed
from splathloc.captures.readers.timed import TimedPhoto, along
from splathloc.captures.text import numbers, read_lines
from splathloc.captures.times import numbers_in
from splathloc.captures.trajectory_files import read_trajectory
from splathloc.captures.verification.origin import Origin
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc_client.calibration import from_opencv

CAMERAS = (2, 0, 3, 1)  # colour before grey, and left before right


def find(path: Path) -> list[Path]:
    """The sequence's poses, or its folder if it has none."""
    folder = path if path.is_dir() else path.parent
    if not ((folder / "calib.txt").is_file() and _image_folders(folder)):
        return []
    if not path.is_dir():
        return tum.find(path)
    name = f"{folder.resolve().name}.txt"
    published = [folder / name, folder.resolve().parent.parent / "poses" / name]
    return [*(file for file in published if file.is_file()), *tum.find(folder), folder][:1]


def read(path: Path, request: Request) -> Listing | Unposed:
    root, *others = _image_folders(request.folder)
    names = list_images(root)
    if not names:
        raise InputError(f"{root} holds no photos.")
    size = first_size(root / name for name in names)
    camera, first_from_camera = projection(request.folder / "calib.txt", f"P{root.name[-1]}", size)
    notes = camera_notes(root, others)
    if path.is_dir():
        return Unposed(root, camera, tuple(notes))
    file = read_trajectory(path)
    times = numbers_in(names)[0]
    if file.timed:
        listed = tum.listed_times(request.folder / "times.txt", len(names))
        if listed is None:
            raise InputError(f"{path} has timestamps, so times.txt must give one for each photo in {root}.")
        times = listed
    trajectory = file.trajectory.mounted(first_from_camera)
    capture = along(
        trajectory, [TimedPhoto(*each, camera) for each in zip(names, times.tolist(), strict=True)], path
    )
    capture = replace(capture, unit=None if file.timed else "m").noted(*file.notes, *notes)
    return Listing(capture, Origin(trajectory=trajectory), root)


def _image_folders(folder: Path) -> list[Path]:
    return [path for number in CAMERAS if (path := folder / f"image_{number}").is_dir()]


def projection(path: Path, key: str, size: tuple[int, int]) -> tuple[Camera, Pose]:
    """The camera, and camera0_from_camera. P = K [I | t] projects a point in camera 0's frame."""
    p = entry(path, key, 3, 4)
    camera = pinhole(path, key, p, size)
    return camera, Pose(np.eye(3), -np.linalg.solve(p[:, :3], p[:, 3]))


def pinhole(path: Path, key: str, k: np.ndarray, size: tuple[int, int], distortion: ArrayLike = ()) -> Camera:
    try:
        return Camera(*from_opencv(k[:, :3], distortion, *size, fisheye=False))
    except ValueError as error:
        raise InputError(f"{path}, {key}: {error}") from None


def entry(path: Path, key: str, *shape: int) -> np.ndarray:
    """The numbers on the line that starts with `key` and a colon."""
    for line in read_lines(path):
        name, _, values = line.text.partition(":")
        if name.strip().lower() == key.lower():
            with line.expecting(f"{key}: and {math.prod(shape)} numbers"):
                return np.reshape(numbers(values.split(), math.prod(shape)), shape)
    raise InputError(f"{path} has no line {key}.")
