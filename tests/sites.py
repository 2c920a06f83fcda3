"""A map of several blocks: the room, its twin with another table, and the other room, all in a row."""

from dataclasses import replace

import numpy as np
import pytest

from splathloc.captures.capture import Capture
from splathloc.demo.room import Room, mapping_poses
from splathloc.geometry.pose import Pose
from tests.caching import once

TWIN, OTHER = np.array([6.0, 0, 0]), np.array([12.0, 0, 0])
SITE_SETTINGS = {"preset": "fast", "steps": 300, "block_photos": 16}


def shifted(camera_from_room, origin):
    return camera_from_room @ Pose(np.eye(3), -origin)


def placed(photos, origin, prefix):
    return [
        replace(
            photo, name=f"{prefix}-{photo.name}", camera_from_world=shifted(photo.camera_from_world, origin)
        )
        for photo in photos
    ]


@pytest.fixture(scope="session")
def twin(room):
    return Room.from_seed(room.seed, table_seed=7)


@pytest.fixture(scope="session")
def site_map(fixture_store, room, other_room, twin, device):
    from splathloc.mapping.build import build_map
    from splathloc.mapping.settings import BuildSettings

    def build(folder):
        twins = twin.photograph(mapping_poses(12), room.camera, fixture_store / "captures" / "twin")
        others = placed(other_room.mapping_photos[::2], OTHER, "other")
        capture = Capture((*room.mapping_photos, *others, *placed(twins, TWIN, "twin")), unit="m")
        build_map(capture, folder, BuildSettings(**SITE_SETTINGS), device=device)

    return once(fixture_store / "maps" / "site", build)
