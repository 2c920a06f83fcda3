"""COLMAP models. pycolmap reads the binary ones.

Its text reader cuts names at a space, and misreads files that Windows saved.
Since 3.12, rigs and frames repeat what images.txt and images.bin say, so they are not needed.
"""

import mmap
import re
import struct
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.images.panorama import parse_lens
from splathloc.captures.readers.datasets import is_dataset
from splathloc.captures.readers.reader import Listing, Request
from splathloc.captures.text import coordinates, naming, numbers, read_lines, unit_pose
from splathloc.captures.verification.conventions import Convention, Origin
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

_PLACES = ("sparse/0", "sparse", "sfm_gt", ".", "sparse/*")
_CONVENTION = Convention(inverted=True, order="wxyz")
_ONLY_NUMBERS = re.compile(r"[-+.\deE\s]+")
_Point = tuple[Sequence[Any], Iterable[int]]  # its position, and the ids of the images that see it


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
    capture = replace(read_model(model, with_points=not published), unit="m" if published else None)
    return Listing(capture, Origin(_CONVENTION), every_photo=not published)


def refuse_partial_model(folder: Path) -> None:
    if parts := [file for file in folder.glob("sparse/**/*") if file.stem in ("cameras", "images")]:
        raise InputError(f"{parts[0].parent} is part of a COLMAP model, which needs both cameras and images.")


def size_of(source: Path) -> str:
    """To follow a model's name in a message."""
    return f" ({_count_images(source)} photos)" if is_model(source) else ""


def is_model(folder: Path, suffixes: Sequence[str] = (".bin", ".txt")) -> bool:
    return any((folder / f"cameras{s}").is_file() and (folder / f"images{s}").is_file() for s in suffixes)


def read_model(folder: Path, *, with_points: bool = True) -> Capture:
    """Each photo's path is still the name that the model gives it."""
    read, suffix = (_read_binary, ".bin") if is_model(folder, [".bin"]) else (_read_text, ".txt")
    points = folder / f"points3D{suffix}"
    try:
        return read(folder, points if with_points and points.is_file() else None)
    except InputError as error:
        return read(folder, None).noted(f"The model's points are not used: {error}")


def _read_text(folder: Path, points: Path | None) -> Capture:
    cameras: dict[int, Camera] = {}
    for camera_id, camera in text_cameras(folder / "cameras.txt"):
        if cameras.setdefault(camera_id, camera) != camera:
            raise InputError(f"{folder / 'cameras.txt'} has two cameras with the id {camera_id}.")
    images: dict[int, _Image] = {}
    for image in text_images(folder / "images.txt"):
        if images.setdefault(image.id, image) is not image:
            raise InputError(f"{folder / 'images.txt'} has two images with the id {image.id}.")
        if image.camera_id not in cameras:
            raise InputError(
                f"{image.name} uses camera {image.camera_id}, which {folder / 'cameras.txt'} lacks."
            )
    return _capture(cameras, images.values(), _text_points(points) if points else ())


def _read_binary(folder: Path, points: Path | None) -> Capture:
    import pycolmap

    with tempfile.TemporaryDirectory() as parts:  # pycolmap wants a file of points, and any rigs to match
        for file in filter(None, (folder / "cameras.bin", folder / "images.bin", points)):
            _check_length(file)
            Path(parts, file.name).symlink_to(file.resolve())
        if not points:
            Path(parts, "points3D.bin").write_bytes(bytes(8))
        with naming(f"{folder} holds no consistent model"):
            model = pycolmap.Reconstruction(parts)
            lenses = {key: (c.model.name, c.width, c.height, *c.params) for key, c in model.cameras.items()}
            cameras = {key: parse_lens(" ".join(map(str, lens))) for key, lens in lenses.items()}
            images = [
                _Image(key, Pose.from_matrix(each.cam_from_world().matrix()), each.camera_id, each.name)
                for key, each in model.images.items()
            ]
            tracks = ((p.xyz, [seen.image_id for seen in p.track.elements]) for p in model.points3D.values())
            return _capture(cameras, images, tracks)


def _check_length(path: Path) -> None:
    """pycolmap reads on past the end of a file that is cut short, and may never return."""
    import pycolmap

    with suppress(ValueError, OverflowError, struct.error), path.open("rb") as file:
        data, end = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), 8
        for _ in range(struct.unpack_from("<Q", data)[0]):
            if path.stem == "cameras":
                model = pycolmap.CameraModelId(*struct.unpack_from("<4xi", data, end))
                end += 24 + 8 * len(pycolmap.Camera.create_from_model_id(0, model, 1.0, 1, 1).params)
            elif path.stem == "images":  # the record ends with a name and a list
                end = data.find(b"\0", end + 64) % len(data) + 1
                end += 8 + 24 * struct.unpack_from("<Q", data, end)[0]
            else:
                end += 51 + 8 * struct.unpack_from("<43xQ", data, end)[0]
        if end == len(data):
            return
    raise InputError(f"{path} is damaged or cut short. Copy or export the model again.")


def _capture(cameras: Mapping[int, Camera], images: Iterable[_Image], points: Iterable[_Point]) -> Capture:
    positions, seen = [], defaultdict(list)
    for row, (position, ids) in enumerate(points):
        positions.append(coordinates(numbers(position, 3)))
        for image_id in set(ids):
            seen[image_id].append(row)
    photos = (
        PosedPhoto(name, Path(name), cameras[camera_id], pose, seen_points=np.array(seen[image_id], int))
        for image_id, pose, camera_id, name in images
    )
    return Capture(tuple(photos), np.array(positions, float).reshape(-1, 3))


def _count_images(folder: Path) -> int:
    """0 for a damaged model, which matters only if it is the one to read."""
    with suppress(InputError):
        return len(read_model(folder, with_points=False).photos)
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
