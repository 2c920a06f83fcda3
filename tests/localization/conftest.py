import pytest

from splathloc.captures.read import read_capture
from splathloc.demo.room import mapping_poses
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.mapping.build import build_map
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import load_map
from tests.caching import once
from tests.localization.rooms import NEXT_DOOR, next_door


@pytest.fixture(scope="session")
def pipeline_with(room_map, device):
    scene = load_map(room_map)
    return lambda **settings: Pipeline(scene, LocalizationSettings(**settings), device=device)


@pytest.fixture(scope="session")
def pipeline(pipeline_with):
    return pipeline_with()


@pytest.fixture(scope="session")
def both_rooms(room, twin):
    return room.scenery.beside(twin, NEXT_DOOR)


@pytest.fixture(scope="session")
def mapped(fixture_store, room, device):
    def mapped(name, scenery, poses, **settings):
        def build(folder):
            scenery.photograph(poses, room.camera, capture := fixture_store / "captures" / name)
            build_map(read_capture(capture), folder, BuildSettings(preset="fast", **settings), device=device)

        return Pipeline(load_map(once(fixture_store / "maps" / name, build)), device=device)

    return mapped


@pytest.fixture(scope="session")
def twins(mapped, both_rooms):
    return mapped("twins", both_rooms, [*mapping_poses(16), *map(next_door, mapping_poses(15))])
