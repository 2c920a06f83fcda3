"""A stream whose frames stop showing the map."""

import cv2
import numpy as np
import pytest

from splathloc import Localized, Localizer, NotLocalized, Reason, Stream
from splathloc.captures.images.photos import Photo
from splathloc.geometry.pose import Pose, from_step
from splathloc.localization.query.request import Query, RigView
from splathloc.localization.results import Route
from splathloc.localization.tracking.track import Track
from tests.localization.rooms import POSES

HERE = POSES[0].inverse()


@pytest.fixture(scope="module")
def foreign(other_room, room):
    return other_room.scenery.look(POSES[0], room.camera)[0]


def test_a_robot_that_is_carried_off_the_map_is_lost_until_it_sees_it_again(room_map, room, foreign, device):
    localizer, stream = Localizer(room_map, device=str(device)), Stream()
    own = room.scenery.look(POSES[0], room.camera)[0]
    results = [
        localizer.localize(pixels, room.camera, odometry_from_camera=HERE, stream=stream, time=second)
        for second, pixels in enumerate([own, *[foreign] * 3, 0 * own, own])
    ]
    assert [result.odometry_status for result in results] == [*["tracking"] * 3, "lost", "lost", "tracking"]
    assert [result.world_from_odometry is None for result in results] == [False] * 3 + [True] * 2 + [False]


@pytest.fixture
def refuse(pipeline, room):
    """Gives the track and its statuses, after one pose at `start` and 25 refused frames at `end`."""

    def refused(pixels, reason=Reason.NO_SIMILAR_VIEW, start=HERE, end=None, share=0.0, **fields):
        track, photo = Track(pipeline.scene.info.scale), Photo.from_array(pixels)
        found = Localized(start, 1e-6 * np.eye(6), 100, 0.5, room.camera, Route.PRIOR, confirmed_share=share)
        statuses = []
        for pose, result in [(start, found), *[(end or start, NotLocalized(reason))] * 25]:
            query = track.predicted(Query(photo, room.camera, odometry_from_camera=pose, **fields))
            statuses.append(track.update(query, result, scene=pipeline.scene).odometry_status)
        return track, statuses

    return refused


def test_a_lost_track_does_not_choose_among_places_that_look_alike(refuse, foreign, room):
    track, statuses = refuse(foreign)
    assert statuses.index("lost") == 10
    query = track.predicted(Query(Photo.from_array(foreign), room.camera, odometry_from_camera=HERE))
    assert query.prior is not None
    assert query.tracking is None


@pytest.mark.parametrize(
    "spoil",
    [
        lambda pixels: cv2.GaussianBlur(pixels, (0, 0), 3),
        lambda pixels: cv2.blur(pixels, (30, 1)),
        lambda pixels: np.random.default_rng(0).normal(20, 5, pixels.shape[:2]).clip(0).astype(np.uint8),
        lambda pixels: pixels * (np.arange(pixels.shape[1]) < 80)[:, None],
    ],
    ids=["out of focus", "smeared", "dark and noisy", "mostly covered"],
)
def test_frames_that_show_little_prove_nothing(refuse, foreign, spoil):
    assert set(refuse(spoil(foreign))[1]) == {"tracking"}


@pytest.mark.parametrize("reason", [Reason.AMBIGUOUS, Reason.OUT_OF_TIME, Reason.FOCAL_MISMATCH])
def test_nor_do_frames_that_may_show_the_map(refuse, foreign, reason):
    assert set(refuse(foreign, reason)[1]) == {"tracking"}


def test_nor_does_an_unmapped_stretch(refuse, foreign):
    assert set(refuse(foreign, end=from_step([8, 0, 0, 0, 0, 0]) @ HERE)[1]) == {"tracking"}


@pytest.mark.parametrize(("share", "status"), [(0.7, "lost"), (0.1, "tracking")])
def test_far_from_the_mapping_photos_the_map_is_expected_where_it_was_just_seen_well(
    refuse, foreign, share, status
):
    assert refuse(foreign, start=from_step([8, 0, 0, 0, 0, 0]) @ HERE, share=share)[1][-1] == status


def test_any_camera_of_a_rig_can_miss_the_map(refuse, foreign, room):
    other = RigView(Photo.from_array(foreign), room.camera, Pose.identity())
    assert refuse(0 * foreign, other_views=(other,))[1][-1] == "lost"
