"""Streams of ray-cast images with odometry."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from splathloc import Localized, Localizer, Reason, Stream
from splathloc.captures.images.photos import Photo
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import from_step, separation
from splathloc.localization.query import view
from splathloc.localization.query.request import Tracking
from splathloc.localization.results import Route
from splathloc.localization.tracking.track import Track
from tests.localization.rooms import MISSES_THE_TABLE, POSES, SEES_THE_TABLE, assert_near, next_door, shot

ODOMETRY_FROM_WORLD = from_step([4, -7, 1, 0.2, -1.1, 0.4])


def follow(pipeline, scenery, camera, poses, reported=None):
    track = Track(pipeline.scene.info.scale)
    for pose, own in zip(poses, reported or poses, strict=True):
        query = replace(shot(scenery, pose, camera), odometry_from_camera=ODOMETRY_FROM_WORLD @ own.inverse())
        yield track.update(query, pipeline.localize(track.predicted(query)))


def test_a_stream_renders_again_only_once_its_camera_has_moved(pipeline, room, monkeypatch):
    track, counts, render = Track(pipeline.scene.info.scale), [], pipeline.blocks[0].renderer.grey_view

    def counted(*arguments):
        counts[-1] += 1
        return render(*arguments)

    monkeypatch.setattr(pipeline.blocks[0].renderer, "grey_view", counted)
    steps = [[0] * 6, [0] * 6, [0, 0, 0, 0, 0.004, 0], [0, 0, 0, 0, 0.008, 0], [0.06, 0, 0, 0, 0.012, 0]]
    for pose in (from_step(step) @ POSES[0] for step in steps):
        counts.append(0)
        query = shot(room.scenery, pose, room.camera)
        assert_near(track.update(query, pipeline.localize(track.predicted(query))), pose)
    assert [bool(count) for count in counts] == [True, True, False, False, True]
    assert len(pickle.dumps(track)) < 10_000


def test_a_track_makes_a_pose_surer_than_the_same_prior_alone_does(pipeline, room):
    query = shot(room.scenery, POSES[1], room.camera, prior=POSES[1].inverse())
    pixels = query.photo.pixels.copy()
    pixels[:, 190:] = np.random.default_rng(0).integers(0, 256, (240, 130, 3))
    hidden = replace(query, photo=Photo.from_array(pixels))
    lone, tracked = (pipeline.localize(replace(hidden, tracking=each)) for each in (None, Tracking.FOLLOW))
    assert_near(tracked, POSES[1])
    assert 1 - tracked.confidence < (1 - lone.confidence) / 5


def test_odometry_bridges_long_steps_and_black_frames(room_map, room, device):
    localizer, stream = Localizer(room_map, device=str(device)), Stream()
    for index, pose in enumerate([POSES[0], POSES[4], POSES[1], POSES[3]]):
        pixels, odometry = room.scenery.look(pose, room.camera)[0], ODOMETRY_FROM_WORLD @ pose.inverse()
        result = localizer.localize(
            pixels * np.uint8(index != 2), room.camera, odometry_from_camera=odometry, stream=stream
        )
        assert separation((result.world_from_odometry.pose @ odometry).inverse(), pose)[0] < 0.02
        assert getattr(result, "route", None) is [Route.RETRIEVAL, Route.PRIOR, None, Route.PRIOR][index]


@pytest.mark.parametrize("move", [lambda pose: pose, next_door], ids=["first", "second"])
def test_a_walk_past_what_differs_ends_in_the_right_twin_and_is_never_sure_of_the_wrong_one(
    twins, both_rooms, room, move
):
    aside = from_step([-0.2, 0, 0, 0, 0, 0]) @ MISSES_THE_TABLE
    poses = list(map(move, [aside, MISSES_THE_TABLE, SEES_THE_TABLE, MISSES_THE_TABLE, aside]))
    results = list(follow(twins, both_rooms, room.camera, poses))
    assert [(each.reason, each.world_from_odometry) for each in results[:2]] == [(Reason.AMBIGUOUS, None)] * 2
    for result, pose in zip(results[2:], poses[2:], strict=True):
        assert_near(result, pose)


def test_a_robot_that_is_carried_into_the_twin_finds_out_at_the_table(twins, both_rooms, room):
    believed = [SEES_THE_TABLE] * 2
    first, second = follow(
        twins, both_rooms, room.camera, [SEES_THE_TABLE, next_door(SEES_THE_TABLE)], believed
    )
    assert_near(second, next_door(SEES_THE_TABLE))
    assert (first.odometry_status, second.odometry_status) == ("tracking", "jumped")


def test_a_track_that_leads_out_of_the_map_does_not_cost_the_pose(pipeline, room):
    far = from_step([300, 0, 0, 0, 0, 0]) @ POSES[1]
    _, second = follow(pipeline, room.scenery, room.camera, POSES[:2], [POSES[0], far])
    assert_near(second, POSES[1])


def test_a_lost_stream_spreads_its_search_and_still_finds_a_camera_that_comes_back_turned(
    pipeline, room, other_room, monkeypatch
):
    encoded, encode = [], view.encode_together
    monkeypatch.setattr(view, "encode_together", lambda views: encoded.append(1) or encode(views))
    track, foreign = Track(pipeline.scene.info.scale), shot(other_room.scenery, POSES[0], room.camera)

    def cost(query):
        encoded.clear()
        return track.update(query, pipeline.localize(track.predicted(query))), len(encoded)

    whole, *shares = (cost(foreign)[1] for _ in range(3))
    assert max(shares) < whole == sum(shares) - 1  # each frame encodes itself upright
    turned = from_step([0, 0, 0, 0, 0, np.pi]) @ POSES[2]
    results = [cost(shot(room.scenery, turned, room.camera))[0] for _ in range(2)]
    assert_near(results[-1], turned)


def test_frames_that_are_too_narrow_alone_are_pooled(pipeline, room):
    narrow = Camera("PINHOLE", 72, 72, (262.4, 262.4, 36, 36))
    poses = [
        from_step([0, 0, 0, -tilt, -pan, 0]) @ POSES[2]
        for tilt, pan in ((0, -0.4), (0, 0.4), (0.25, 0.1), (0, 0))
    ]
    assert not any(
        isinstance(pipeline.localize(shot(room.scenery, pose, narrow)), Localized) for pose in poses
    )
    results = list(follow(pipeline, room.scenery, narrow, poses))
    placed = [
        (result, pose) for result, pose in zip(results, poses, strict=True) if isinstance(result, Localized)
    ]
    assert placed
    for result, pose in placed:
        assert_near(result, pose, 0.06, 1.5)
