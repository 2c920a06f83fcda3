from dataclasses import replace

import numpy as np
import pytest

from splathloc import InputError, Localized, Localizer, Reason, View
from splathloc.captures.images.photos import Photo
from splathloc.geometry.camera import Camera, zoomed
from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.localization.query.request import AT_ONCE, MAX_VIEWS, Query, RigView, by_direction
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Stage
from tests.localization.rooms import MISSES_THE_TABLE, POSES, SEES_THE_TABLE, assert_near, next_door, shot

POSE = POSES[2]
LEFT, RIGHT = (
    from_step([-0.3, 0, 0, 0, -0.25, 0]),
    from_step([0.3, 0.05, 0, 0, 0.25, 0.1]),
)  # camera_from_view
BLACK = Photo.from_array(np.zeros((240, 320), np.uint8))


def rig(scenery, camera_from_world, camera, *mounts):
    views = (
        RigView(shot(scenery, mount.inverse() @ camera_from_world, camera).photo, camera, mount)
        for mount in mounts
    )
    return shot(scenery, camera_from_world, camera, other_views=tuple(views))


@pytest.fixture(scope="module")
def three(room):
    return rig(room.scenery, POSE, room.camera, LEFT, RIGHT)


def test_several_views_give_one_pose_that_rests_on_them_all(pipeline, three):
    alone, together = pipeline.localize(replace(three, other_views=())), pipeline.localize(three)
    assert_near(together, POSE, 0.01, 0.2)
    assert together.inliers > 1.3 * alone.inliers
    assert np.trace(together.covariance) < np.trace(alone.covariance)


@pytest.mark.parametrize("shows", ["black", "another room"])
def test_a_view_that_shows_nothing_does_no_harm_even_if_it_is_the_first(pipeline, three, other_room, shows):
    nothing = BLACK if shows == "black" else shot(other_room.scenery, POSE, other_room.camera).photo
    left, right = three.other_views
    assert_near(
        pipeline.localize(replace(three, other_views=(replace(left, photo=nothing), right))), POSE, 0.01
    )
    result = pipeline.localize(replace(three, photo=nothing))
    assert_near(result, POSE)
    assert result.camera == three.camera


def test_the_covariance_is_that_of_the_first_camera_and_grows_with_the_lever_arm(pipeline, room):
    seeing, arm = shot(room.scenery, POSE, room.camera), from_step([5, 0, 0, 0, 0, 0])
    views = (RigView(seeing.photo, room.camera, arm),)
    far = pipeline.localize(Query(BLACK, room.camera, other_views=views, focal_sigma=0.0))
    near = pipeline.localize(replace(seeing, focal_sigma=0.0))
    assert_near(far, arm @ POSE, 0.05)
    np.testing.assert_allclose(far.covariance[3:, 3:], near.covariance[3:, 3:], rtol=1e-6)
    assert np.trace(far.covariance[:3, :3]) > 2 * np.trace(near.covariance[:3, :3])


def test_views_that_are_too_narrow_alone_localize_together(pipeline, room):
    narrow = Camera("PINHOLE", 72, 72, (262.4, 262.4, 36, 36))
    mounts = [from_step([0, 0, 0, tilt, pan, 0]) for tilt, pan in ((0, -0.4), (0, 0.4), (0.25, 0.1))]
    query = rig(room.scenery, POSE, narrow, *mounts)
    for photo in (query.photo, *(view.photo for view in query.other_views)):
        assert not isinstance(pipeline.localize(Query(photo, narrow)), Localized)
    assert_near(pipeline.localize(query), POSE, 0.06, 1.5)


@pytest.mark.parametrize(
    "wrong", [Pose.identity(), RIGHT.inverse(), RIGHT @ from_step([0, 0, 0, 0, 0.15, 0])]
)
def test_a_rig_that_is_not_the_one_that_took_the_images_is_named(pipeline, three, wrong):
    views = (replace(three.other_views[1], camera_from_view=wrong),)
    assert pipeline.localize(replace(three, other_views=views)).reason is Reason.RIG_MISMATCH


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_focal_length_that_is_wrong_for_every_view_is_named(pipeline, three, factor):
    camera = zoomed(three.camera, factor)
    views = tuple(replace(view, camera=camera) for view in three.other_views)
    assert pipeline.localize(replace(three, camera=camera, other_views=views)).reason is Reason.FOCAL_MISMATCH


def test_a_prior_places_the_whole_rig_without_a_search(pipeline, three):
    result = pipeline.localize(replace(three, photo=BLACK, prior=POSE.inverse()))
    assert_near(result, POSE)
    assert Stage.RETRIEVE not in result.seconds


def test_a_second_view_tells_twin_rooms_apart(twins, both_rooms, room):
    down = MISSES_THE_TABLE @ SEES_THE_TABLE.inverse()
    for pose in (MISSES_THE_TABLE, next_door(MISSES_THE_TABLE)):
        assert_near(twins.localize(rig(both_rooms, pose, room.camera, down)), pose)


def fan(count):
    return [
        from_step([0, 0, 0, 0.1 * (index % 3 - 1), 0.02 * (index - count / 2), 0]) for index in range(count)
    ]


def test_a_large_rig_costs_no_more_views_than_it_needs(pipeline, room, monkeypatch):
    looked_at, made = set(), QueryView.__init__
    monkeypatch.setattr(QueryView, "__init__", lambda view, *given: looked_at.add(view) or made(view, *given))
    assert_near(pipeline.localize(rig(room.scenery, POSE, room.camera, *fan(MAX_VIEWS - 1))), POSE, 0.01)
    assert len(looked_at) == AT_ONCE


@pytest.mark.parametrize("seeing", [0, 9, 30])
def test_any_one_view_of_a_large_rig_is_enough(pipeline, room, seeing):
    views = [RigView(BLACK, room.camera, mount) for mount in fan(MAX_VIEWS - 1)]
    (views[seeing],) = rig(room.scenery, POSE, room.camera, views[seeing].camera_from_view).other_views
    for result in (
        pipeline.localize(query := Query(BLACK, room.camera, other_views=tuple(views))),
        *pipeline.localize_batch([query]),
    ):
        assert_near(result, POSE)


def test_the_first_views_of_a_large_rig_look_all_round():
    mounts = [from_step([0, 0, 0, 0, turn * np.pi / 16, 0]) for turn in range(1, 32)]
    assert sorted(by_direction(mounts)[:7]) == list(range(3, 31, 4))


def test_the_library_takes_the_poses_in_any_frame_of_the_rig(room_map, room, three, device):
    rig_from_camera = from_step([1, 2, 3, 0.3, 0.2, 1])
    views = [
        View(v.photo.pixels, str(v.camera), rig_from_camera @ v.camera_from_view) for v in three.other_views
    ]
    result = Localizer(room_map, device=str(device)).localize(
        BLACK.pixels, room.camera, rig_from_camera=rig_from_camera, other_views=views
    )
    assert separation(result.world_from_camera.inverse(), POSE)[0] < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"camera": None}, "calibrated camera"),
        ({"refine_focal": True}, "no refine_focal"),
        ({"pose": Pose(2 * np.eye(3), np.zeros(3))}, "not rigid"),
        ({"pose": Pose(np.diag([1.0, 1, -1]), np.zeros(3))}, "not rigid"),
        ({"pose": Pose(np.eye(3), np.full(3, np.nan))}, "finite"),
        ({"count": MAX_VIEWS}, f"limit of {MAX_VIEWS}"),
    ],
)
def test_a_bad_rig_is_an_error(room, changes, message):
    options = {"camera": room.camera, "pose": LEFT, "count": 1} | changes
    views = (RigView(BLACK, room.camera, options.pop("pose")),) * options.pop("count")
    with pytest.raises(InputError, match=message):
        Query(BLACK, other_views=views, **options)


@pytest.mark.parametrize("before", [0, 10])
def test_an_image_that_is_not_its_cameras_is_an_error_that_names_it(pipeline, three, before):
    view = RigView(BLACK, Camera("PINHOLE", 320, 100, (200, 200, 160, 50)), LEFT, "left.png")
    with pytest.raises(InputError, match=r"left\.png"):
        pipeline.localize(replace(three, other_views=(*three.other_views * before, view)))
