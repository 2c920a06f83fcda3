"""Lines of the pose files that other tools read."""

from pathlib import Path

import numpy as np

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
    values = [*world_from_camera.translation, *np.roll(world_from_camera.wxyz, -1)]
    return " ".join([f"{time:.6f}", *map(str, values)]) + "\n"
