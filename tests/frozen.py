"""The small maps of `compatibility/`, one for each format and layout, for tests that need them all."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from splathloc.geometry.pose import Pose

LAYOUTS = "format-1", "format-2", "format-2-blocks"


@dataclass(frozen=True)
class Frozen:
    """A map of the ray-cast room, in metres with z up, and one photo of it."""

    folder: Path
    photo: Path
    camera: str
    world_from_camera: Pose


def frozen_copy(layout, folder):
    source = Path(__file__).parent / "compatibility" / layout
    expected = json.loads((source / "expected.json").read_text())
    name, matrix = next(iter(expected["world_from_camera"].items()))
    shutil.copytree(source / "map", folder)
    return Frozen(folder, source / name, expected["camera"], Pose.from_matrix(np.reshape(matrix, (3, 4))))
