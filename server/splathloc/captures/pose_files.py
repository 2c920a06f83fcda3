"""Writes poses as other tools read them."""

from collections.abc import Sequence
from pathlib import Path

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import SUFFIXES
from splathloc.captures.tables import is_number
from splathloc.geometry.pose import Pose


def hloc_line(name: str, world_from_camera: Pose) -> str:
    """`name qw qx qy qz tx ty tz` of camera_from_world, in full: far from the origin every digit counts."""
    camera_from_world = world_from_camera.inverse()
    return " ".join([name, *map(str, [*camera_from_world.wxyz, *camera_from_world.translation])]) + "\n"


def is_hloc_line(line: str) -> bool:
    """A photo's name and seven numbers. A trajectory has a time for a name, and an SfM list more numbers."""
    name, *fields = line.rsplit(maxsplit=7) or [""]
    return Path(name).suffix.lower() in SUFFIXES and len(fields) == 7 and all(map(is_number, fields))


def tum_line(time: float, world_from_camera: Pose) -> str:
    """`timestamp tx ty tz qx qy qz qw` of world_from_camera."""
    values = [*world_from_camera.translation, *world_from_camera.xyzw]
    return " ".join([f"{time:.6f}", *map(str, values)]) + "\n"


def write_text_model(photos: Sequence[PosedPhoto], folder: Path) -> None:
    """Writes the cameras and poses of `photos` as a COLMAP text model in `folder`/sparse/0."""
    model = folder / "sparse" / "0"
    model.mkdir(parents=True, exist_ok=True)
    ids = {camera: index for index, camera in enumerate(dict.fromkeys(p.camera for p in photos), 1)}
    images = []
    for index, photo in enumerate(photos, 1):
        pose = " ".join(map(str, [*photo.camera_from_world.wxyz, *photo.camera_from_world.translation]))
        images.append(f"{index} {pose} {ids[photo.camera]} {photo.name}\n\n")
    (model / "cameras.txt").write_text("".join(f"{index} {camera}\n" for camera, index in ids.items()))
    (model / "images.txt").write_text("".join(images), encoding="utf-8")
    (model / "points3D.txt").write_text("")
