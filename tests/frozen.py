"""The small maps of `compatibility/`, one for each format and layout, for tests that need them all."""

import json
import shutil
from dataclasses import dataclass, fields, replace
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


def without_last_keyframe(folder):
    """Makes a site's last photo a mere view, as most of a video's frames are. Returns its name."""
    from splathloc.scenes.scene_map import NO_TWINS, Views
    from splathloc.scenes.store import open_map, publish_site

    site = open_map(folder)
    views = Views(*(getattr(site.views, field.name)[:-1] for field in fields(Views)))
    blocks, places = site.index.block_of_view[:-1], site.index.view_in_block[:-1]
    index = replace(site.index, views=views, block_of_view=blocks, view_in_block=places, twins=NO_TWINS)
    publish_site(site.info, index, [(block.record, folder) for block in site.blocks], folder)
    return site.views.names[-1]
