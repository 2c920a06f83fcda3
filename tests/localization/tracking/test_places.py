"""A stream that starts among places that look alike."""

from dataclasses import replace

import numpy as np
import pytest

from splathloc import Localized, Reason
from splathloc.demo.room import Room
from splathloc.geometry.pose import Pose, from_step
from splathloc.localization.pipeline import Pipeline, localize_anywhere
from splathloc.localization.tracking.places import _beats, _Cells, moved
from splathloc.localization.tracking.track import Track
from tests.localization.rooms import MISSES_THE_TABLE, SEES_THE_TABLE, assert_near, next_door, shot

ODOMETRY_FROM_WORLD = from_step([4, -7, 1, 0.2, -1.1, 0.4])
GLIMPSE = from_step([0, 0, 0, 0.17, 0, 0]) @ MISSES_THE_TABLE
ASIDE = from_step([-0.2, 0, 0, 0, 0, 0]) @ MISSES_THE_TABLE


@pytest.fixture
def step(twins, both_rooms, room):
    """Takes a stream's next frame. Earlier ones do not join it, as they would not from further away."""
    track = Track(twins.scene.info.scale)

    def step(pose, scenes=None, odometry=None):
        odometry = odometry or ODOMETRY_FROM_WORLD @ pose.inverse()
        query = track.predicted(shot(both_rooms, pose, room.camera, odometry_from_camera=odometry))
        _, result = localize_anywhere(scenes or {"twins": twins}, replace(query, other_views=()))
        return track.update(query, result)

    return step


@pytest.fixture(scope="module")
def with_a_copy(twins, device):
    """The same two rooms again, far away."""
    info = twins.scene.info
    info = info.model_copy(update={"origin": tuple(np.add(info.origin, 100))})
    return {"twins": twins, "copy": Pipeline(replace(twins.scene, info=info), device=device)}


def test_frames_that_each_rule_out_another_room_place_the_robot_together(step, with_a_copy):
    first = step(next_door(SEES_THE_TABLE), with_a_copy)
    assert first.reason is Reason.AMBIGUOUS
    assert sorted(each.scene for each in first.places if not each.ruled_out) == ["copy", "twins"]
    assert step(next_door(MISSES_THE_TABLE), with_a_copy).reason is Reason.AMBIGUOUS
    # Leaving the copy out stands for a frame that rules it out, and that does not show the table.
    assert_near(step(next_door(ASIDE)), next_door(ASIDE))


def test_a_glimpse_of_the_table_places_a_robot_but_not_a_lone_photo(step, twins, both_rooms, room):
    assert twins.localize(shot(both_rooms, next_door(GLIMPSE), room.camera)).reason is Reason.AMBIGUOUS
    assert step(next_door(MISSES_THE_TABLE)).reason is Reason.AMBIGUOUS
    for pose in (GLIMPSE, MISSES_THE_TABLE):
        assert_near(step(next_door(pose)), next_door(pose))


def test_colours_of_a_third_room_rule_out_neither_twin(twins, room):
    third = Room.from_seed(room.seed, table_seed=77)
    result = twins.localize(shot(third, GLIMPSE, room.camera, odometry_from_camera=Pose.identity()))
    assert sum(not each.ruled_out for each in result.places) == 2


@pytest.mark.parametrize(("depth", "wins"), [(2.02, True), (2.3, False)])
def test_colours_count_only_on_a_surface_that_both_places_have(depth, wins):
    """The floor above shows through a ceiling that no photo saw."""
    ours, theirs = (_Cells(np.full((30, 30), 0.02), np.full((30, 30), 2.0)) for _ in range(2))
    theirs.misses[:3], theirs.depths[:3] = 0.5, depth
    assert (_beats(ours, theirs), _beats(theirs, ours)) == (wins, False)


def test_a_reset_of_the_odometry_reopens_what_was_ruled_out(step, with_a_copy):
    step(next_door(SEES_THE_TABLE), with_a_copy)
    assert step(next_door(ASIDE), odometry=Pose.identity()).reason is Reason.AMBIGUOUS


def test_a_place_that_is_still_open_is_compared_even_if_the_search_misses_it(
    step, twins, both_rooms, room, monkeypatch
):
    assert step(next_door(MISSES_THE_TABLE)).reason is Reason.AMBIGUOUS
    monkeypatch.setattr("splathloc.localization.site.layout.Layout.look_alikes", lambda *_: iter(()))
    assert isinstance(twins.localize(shot(both_rooms, next_door(ASIDE), room.camera)), Localized)
    assert step(next_door(ASIDE)).reason is Reason.AMBIGUOUS


def test_places_are_forgotten_once_drift_has_blurred_them(step):
    places, metre = step(MISSES_THE_TABLE).places, from_step([0, 0, 1, 0, 0, 0])
    counts = [len(places := moved(places, metre)) for _ in range(20)]
    assert counts[2] >= 2
    assert counts[-1] == 0
