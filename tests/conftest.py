"""Two ray-cast rooms and their maps, shared by the whole run. Copy them before changing them.

With SPLATHLOC_TEST_CACHE set to a folder, they are kept there from one run to the next.
"""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pytest

from splathloc.captures.capture import PosedPhoto
from splathloc.demo.room import Room, mapping_poses, query_poses, room_camera
from tests.caching import once

pytest_plugins = ["tests.simulated_cuda", "tests.networks.checkpoints", "tests.sites"]

PHOTOS = 24


@dataclass(frozen=True)
class RoomCapture:
    """`mapping` and `queries` each hold images/ and a COLMAP text model in sparse/0, in metres with z up."""

    seed: int
    mapping: Path
    queries: Path
    camera = room_camera(320)

    @cached_property
    def mapping_photos(self):
        return self._photos(self.mapping, mapping_poses(PHOTOS))

    @cached_property
    def query_photos(self):
        """The frames of a smooth video."""
        return self._photos(self.queries, query_poses(PHOTOS))

    @cached_property
    def scenery(self):
        """For views of one's own: `scenery.look(camera_from_world, camera)` gives RGB and depth."""
        return Room.from_seed(self.seed)

    def depth(self, photo):
        """(H, W) z in metres."""
        return self.scenery.look(photo.camera_from_world, photo.camera)[1]

    def _photos(self, folder, poses):
        paths = sorted((folder / "images").iterdir())
        return tuple(PosedPhoto(p.name, p, self.camera, pose) for p, pose in zip(paths, poses, strict=True))


def _photographed(folder, seed):
    capture = RoomCapture(seed, folder / "mapping", folder / "queries")

    def photograph(_):
        capture.scenery.photograph(mapping_poses(PHOTOS), capture.camera, capture.mapping)
        capture.scenery.photograph(query_poses(PHOTOS), capture.camera, capture.queries)

    once(folder, photograph)
    return capture


def _mapped(folder, capture, device):
    from splathloc.captures.read import read_capture
    from splathloc.mapping.build import build_map
    from splathloc.mapping.settings import BuildSettings

    settings = BuildSettings(preset="fast")
    return once(folder, lambda _: build_map(read_capture(capture.mapping), folder, settings, device=device))


@pytest.fixture(scope="session")
def device():
    import torch

    return torch.device(os.environ.get("SPLATHLOC_TEST_DEVICE", "cpu"))


@pytest.fixture(scope="session")
def fixture_store(tmp_path_factory):
    return Path(os.environ.get("SPLATHLOC_TEST_CACHE") or tmp_path_factory.mktemp("rooms"))


@pytest.fixture(scope="session")
def room(fixture_store):
    return _photographed(fixture_store / "captures" / "room", seed=1)


@pytest.fixture(scope="session")
def other_room(fixture_store):
    return _photographed(fixture_store / "captures" / "other-room", seed=2)


@pytest.fixture(scope="session")
def room_map(fixture_store, room, device):
    return _mapped(fixture_store / "maps" / "room", room, device)


@pytest.fixture(scope="session")
def other_room_map(fixture_store, other_room, device):
    return _mapped(fixture_store / "maps" / "other-room", other_room, device)
