from dataclasses import replace

import pytest

from splathloc.captures.capture import Capture
from splathloc.captures.placement import EAST_NORTH_UP, Fixes, east_north_up, linked
from splathloc.geometry.earth import Up
from splathloc.geometry.pose import from_step, separation
from splathloc.localization.pipeline import Pipeline
from splathloc.publishing.frames import inherit_frame
from splathloc.publishing.registration import sight
from splathloc.scenes.store import load_map
from tests.geometry.globe import PLACES, geodetic


@pytest.fixture(scope="module")
def pipeline(room_map, device):
    return Pipeline(load_map(room_map), device=device)


def rebuilt(pipeline, capture, fixed):
    return inherit_frame(pipeline.scene, capture, fixed, lambda: sight(pipeline, capture, 6))


def test_the_same_poses_keep_the_frame_with_nothing_localized(pipeline, room):
    framed = inherit_frame(pipeline.scene, Capture(room.mapping_photos[3:9]), "frame", pytest.fail)
    assert framed.frame_id == pipeline.scene.info.frame_id


def test_a_frame_that_is_kept_keeps_its_up_direction(pipeline, room):
    up = Up(direction=(0, 0, 1), sigma=0.01, source="poses")
    old = replace(pipeline.scene, info=pipeline.scene.info.model_copy(update={"up": up}))
    assert inherit_frame(old, Capture(room.mapping_photos[3:9]), "frame", pytest.fail).capture.up == up


@pytest.mark.parametrize(("shift", "kept"), [(0, True), (0.2, False)])
def test_given_poses_are_never_moved_and_keep_the_id_only_if_the_old_map_agrees(pipeline, room, shift, kept):
    capture = Capture(room.query_photos).moved(1, from_step([shift, 0, 0, 0, 0, 0]), "m")
    framed = rebuilt(pipeline, capture, "frame")
    assert framed.capture.photos is capture.photos
    assert framed.frame_id == (pipeline.scene.info.frame_id if kept else "")
    assert kept or "from their given poses" in framed.account


@pytest.mark.parametrize(("fixed", "scale"), [("nothing", 0.2), ("scale", 1)])
def test_arbitrary_frame_is_moved_into_the_old_one(pipeline, room, fixed, scale):
    capture = Capture(room.query_photos).moved(scale, from_step([4, -2, 1, 1, 2, 0.5]), None)
    framed = rebuilt(pipeline, capture, fixed)
    assert framed.frame_id == pipeline.scene.info.frame_id
    for moved, true in zip(framed.capture.photos, room.query_photos, strict=True):
        metres, degrees = separation(moved.camera_from_world, true.camera_from_world)
        assert metres < 0.02
        assert degrees < 0.5


def test_gps_does_not_make_metres_of_an_old_frame_without_a_unit(pipeline, room):
    fixes = {
        p.name: geodetic(PLACES["south"], 9 * p.camera_from_world.inverse().translation)
        for p in room.query_photos
    }
    capture = east_north_up(linked(Capture(room.query_photos), Fixes(fixes, "sea_level"), "GPS"))
    moved = rebuilt(pipeline, capture, "nothing").capture
    assert (moved.unit, moved.earth.metres_per_unit) == (None, pytest.approx(9, rel=0.02))
    assert EAST_NORTH_UP not in moved.notes
