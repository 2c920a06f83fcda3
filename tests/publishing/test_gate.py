import shutil
from functools import partial
from unittest.mock import Mock

import pytest

from splathloc.captures.capture import Capture
from splathloc.errors import InputError
from splathloc.geometry.pose import from_step
from splathloc.localization.pipeline import Pipeline
from splathloc.publishing.gate import Rejected, candidate_of, publish_checked
from splathloc.scenes.store import read_manifest
from tests.localization.rooms import MISSES_THE_TABLE


@pytest.fixture
def folder(room_map, other_room_map, tmp_path):
    """The other room is live, and the room is the candidate."""
    live = shutil.copytree(other_room_map, tmp_path / "map")
    shutil.copytree(room_map, candidate_of(live))
    return live


@pytest.fixture
def misplaced(room):
    return Capture(room.mapping_photos[:2]).moved(1, from_step([1, 0, 0, 0, 0, 0]), "m").photos


def test_wrong_poses_or_a_check_that_cannot_run_replace_no_working_map(folder, misplaced, device):
    before = read_manifest(folder), read_manifest(candidate_of(folder))
    for open_pipeline, cause in (
        (partial(Pipeline, device=device), "only 0 of 2"),
        (Mock(side_effect=InputError("no weights.")), r"could not run \(no weights\)"),
    ):
        with pytest.raises(Rejected, match=cause):
            publish_checked(folder, misplaced, open_pipeline)
        assert (read_manifest(folder), read_manifest(candidate_of(folder))) == before


def test_a_map_that_loses_queries_which_worked_is_not_published(folder, room, other_room, device):
    worked = *room.query_photos[:3], other_room.query_photos[0]
    with pytest.raises(Rejected, match="loses 1 of 4 queries"):
        publish_checked(folder, room.mapping_photos[:2], partial(Pipeline, device=device), worked=worked)


def test_failing_map_still_replaces_a_damaged_one(folder, misplaced, device):
    next(folder.glob("scene-*")).unlink()
    published = publish_checked(folder, misplaced, partial(Pipeline, device=device))
    assert published.fault
    assert read_manifest(folder) == published.manifest


def test_a_map_of_rooms_that_look_alike_passes_but_not_with_wrong_poses(
    site_map, room_map, room, tmp_path, device
):
    folder, open_pipeline = shutil.copytree(room_map, tmp_path / "map"), partial(Pipeline, device=device)
    shutil.copytree(site_map, candidate_of(folder))
    photos = room.scenery.photograph([MISSES_THE_TABLE], room.camera, tmp_path / "capture")
    with pytest.raises(Rejected, match="only 0 of 1"):
        publish_checked(
            folder, Capture(photos).moved(1, from_step([1, 0, 0, 0, 0, 0]), "m").photos, open_pipeline
        )
    published = publish_checked(folder, photos, open_pipeline)
    assert (published.fault, published.ambiguous) == (None, (photos[0].name,))


def test_an_extension_does_not_undo_what_happened_to_the_map_meanwhile(folder, room, device):
    before = read_manifest(folder)
    with pytest.raises(InputError, match="changed while"):
        publish_checked(folder, room.mapping_photos[:1], partial(Pipeline, device=device), made_from="0" * 12)
    assert read_manifest(folder) == before
