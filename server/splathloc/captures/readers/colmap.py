"""COLMAP models, text or binary.

pycolmap's readers cut names at a space, misread files that Windows saved, accept a cameras.bin that is cut
short, and never return from such a points3D.bin.
Since 3.12, rigs and frames repeat what images.txt and images.bin say, so they are not needed.
"""

import mmap
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.images.panorama import MODEL, PANORAMA, parse_lens
from splathloc.captures.readers.datasets import is_dataset
from splathloc.captures.readers.reader import Listing, Request
from splathloc.captures.text import coordinates, numbers, read_lines, unit_pose
from splathloc.captures.verification.conventions import Convention, Origin
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

_PLACES = ("sparse/0", "sparse", "sfm_gt", ".", "sparse/*")
_CONVENTION = Convention(inverted=True, order="wxyz")
_ONLY_NUMBERS = re.compile(r"[-+.\deE\s]+")
_Point = tuple[tuple[float, ...], tuple[int, ...]]  # its position, and the ids of the images that see it


class _Image(NamedTuple):
    id: int
    camera_from_world: Pose
    camera_id: int
    name: str


def find(path: Path) -> list[Path]:
    """The model folders of a capture, the usual places first. Of SfM's several pieces, the largest leads."""
    if not path.is_dir():
        return [path.parent] if path.stem in ("images", "cameras") and is_model(path.parent) else []
    places = [each for place in _PLACES for each in ([path] if place == "." else sorted(path.glob(place)))]
    models = [each for each in dict.fromkeys(places) if is_model(each)]
    pieces = [model for model in models if model.parent == path / "sparse" and model.name.isdecimal()]
    if len(pieces) > 1 and models[0] in pieces:
        return list(dict.fromkeys([max(pieces, key=_count_images), *models]))
    return models


def find_nested(path: Path) -> list[Path]:
    """Where nerfstudio leaves the model that it made a transforms.json from."""
    made = path.is_dir() and any(path.glob("transforms*.json"))
    return find(path / "colmap") if (path / "colmap").is_dir() and not made else []


def read(model: Path, request: Request) -> Listing:
    published = is_dataset(request.folder)
    capture = read_model(model, with_points=not published)
    return Listing(
        replace(capture, unit="m" if published else None), Origin(_CONVENTION), every_photo=not published
    )


def refuse_partial_model(folder: Path) -> None:
    if parts := [file for file in folder.glob("sparse/**/*") if file.stem in ("cameras", "images")]:
        raise InputError(f"{parts[0].parent} is part of a COLMAP model, which needs both cameras and images.")


def size_of(source: Path) -> str:
    """To follow a model's name in a message."""
    return f" ({_count_images(source)} photos)" if is_model(source) else ""


def is_model(folder: Path) -> bool:
    return any(
        all((folder / f"{part}{suffix}").is_file() for part in ("cameras", "images"))
        for suffix in (".bin", ".txt")
    )


def read_model(folder: Path, *, with_points: bool = True) -> Capture:
    """Each photo's path is still the name that the model gives it."""
    binary = (folder / "images.bin").is_file() and (folder / "cameras.bin").is_file()
    cameras_file, images_file, points_file = (
        folder / f"{part}.{'bin' if binary else 'txt'}" for part in ("cameras", "images", "points3D")
    )
    cameras: dict[int, Camera] = {}
    for camera_id, camera in (_binary_cameras if binary else text_cameras)(cameras_file):
        if cameras.setdefault(camera_id, camera) != camera:
            raise InputError(f"{cameras_file} has two cameras with the id {camera_id}.")
    photos: dict[int, PosedPhoto] = {}
    for image in (_binary_images if binary else text_images)(images_file):
        if image.id in photos:
            raise InputError(f"{images_file} has two images with the id {image.id}.")
        if image.camera_id not in cameras:
            raise InputError(f"{image.name} uses camera {image.camera_id}, which {cameras_file} lacks.")
        photos[image.id] = PosedPhoto(
            image.name, Path(image.name), cameras[image.camera_id], image.camera_from_world
        )
    if not (with_points and points_file.is_file()):
        return Capture(tuple(photos.values()))

    positions: list[tuple[float, ...]] = []
    seen: dict[int, list[int]] = {image_id: [] for image_id in photos}
    try:
        for row, (position, ids) in enumerate((_binary_points if binary else _text_points)(points_file)):
            positions.append(position)
            for image_id in seen.keys() & ids:
                seen[image_id].append(row)
    except InputError as error:
        return Capture(tuple(photos.values())).noted(f"The model's points are not used: {error}")
    return Capture(
        tuple(replace(photo, seen_points=np.array(seen[key], int)) for key, photo in photos.items()),
        np.array(positions, float).reshape(-1, 3),
    )


def _count_images(folder: Path) -> int:
    """0 for a damaged model, which matters only if it is the one to read."""
    binary = folder / "images.bin"
    try:
        return sum(
            1 for _ in (_binary_images(binary) if binary.is_file() else text_images(folder / "images.txt"))
        )
    except InputError:
        return 0


def text_cameras(path: Path) -> Iterator[tuple[int, Camera]]:
    for line in read_lines(path):
        with line.expecting("CAMERA_ID MODEL WIDTH HEIGHT PARAMS..."):
            camera_id, camera = line.text.partition("#")[0].split(maxsplit=1)
            yield int(camera_id), parse_lens(camera)


def text_images(path: Path) -> Iterator[_Image]:
    # Editors drop and add blank lines, so a line of 2D points is known by its content, not by its place.
    after_image = False
    for line in read_lines(path):
        if after_image and _ONLY_NUMBERS.fullmatch(line.text) and len(line.text.split()) % 3 == 0:
            after_image = False
            continue
        with line.expecting("IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME"):
            image_id, *pose, camera_id, name = line.text.split(maxsplit=9)
            values = numbers(pose, 7)
            yield _Image(int(image_id), unit_pose(values[:4], values[4:]), int(camera_id), name.strip('"'))
        after_image = True


def _text_points(path: Path) -> Iterator[_Point]:
    for line in read_lines(path):
        with line.expecting("POINT3D_ID X Y Z R G B ERROR TRACK..."):
            fields = line.text.partition("#")[0].split()
            if len(fields) < 8 or len(fields) % 2:
                raise ValueError
            yield coordinates(numbers(fields[1:4], 3)), tuple(map(int, fields[8::2]))


class _Cursor:
    def __init__(self, data: mmap.mmap) -> None:
        self._data = data

    def take(self, layout: str) -> tuple[Any, ...]:
        start = self._data.tell()
        self.skip(struct.calcsize(f"<{layout}"))
        return struct.unpack_from(f"<{layout}", self._data, start)

    def skip(self, size: int) -> None:
        self._data.seek(size, 1)

    def name(self) -> str:
        length = self._data.find(b"\0") - self._data.tell()
        return str(self.take(f"{length}sx")[0].decode(errors="surrogateescape"))


@contextmanager
def _binary(path: Path) -> Iterator[tuple[_Cursor, range]]:
    """A cursor, and the range of the file's records. Leaving the block checks that none is left over."""
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            cursor = _Cursor(data)
            yield cursor, range(cursor.take("Q")[0])
            if data.tell() != len(data):
                raise ValueError
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, OverflowError, struct.error):
        raise InputError(f"{path} is damaged or cut short. Copy or export the model again.") from None


def _binary_cameras(path: Path) -> Iterator[tuple[int, Camera]]:
    import pycolmap

    names = {int(model): name for name, model in pycolmap.CameraModelId.__members__.items()}
    with _binary(path) as (cursor, records):
        for _ in records:
            camera_id, model, width, height = cursor.take("IiQQ")
            if model < 0 or model not in names:
                raise InputError(f"camera {camera_id} has the unknown model number {model}.")
            count = len(pycolmap.Camera.create_from_model_name(0, names[model], 1.0, 1, 1).params)
            lens = names[model], width, height, cursor.take(f"{count}d")
            yield camera_id, PANORAMA if names[model] == MODEL else Camera(*lens)


def _binary_images(path: Path) -> Iterator[_Image]:
    with _binary(path) as (cursor, records):
        for _ in records:
            image_id, *pose, camera_id = cursor.take("I7dI")
            yield _Image(image_id, unit_pose(pose[:4], pose[4:]), camera_id, cursor.name())
            cursor.skip(24 * cursor.take("Q")[0])


def _binary_points(path: Path) -> Iterator[_Point]:
    with _binary(path) as (cursor, records):
        for _ in records:
            *position, length = cursor.take("8x3d11xQ")
            yield coordinates(numbers(position, 3)), cursor.take(f"{2 * length}I")[::2]
