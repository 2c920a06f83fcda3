"""The ray-cast room on another day: in other light, with moved furniture, and beside its twin."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from splathloc import Reason
from splathloc.captures.images.photos import Photo
from splathloc.demo.lighting import NIGHT
from splathloc.demo.room import Room, mapping_poses
from splathloc.localization.pipeline import Pipeline, localize_anywhere
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import EvidenceKind, Localized, Route, Stage
from splathloc.localization.score import probabilities
from splathloc.localization.search import Search
from splathloc.localization.shortlist import shortlist
from splathloc.localization.site.map_search import MapSearch
from splathloc.localization.tracking.track import Track
from splathloc.scenes.manifest import PoseMisfit
from splathloc.scenes.scene_map import GUESSED_SIGMA
from splathloc.scenes.store import load_map
from tests.localization.rooms import MISSES_THE_TABLE, POSES, SEES_THE_TABLE, assert_near, next_door, shot


def at_night(scenery, camera_from_world, camera):
    """Grey and noisy, with the gain turned up."""
    grey = scenery.look(camera_from_world, camera)[0].mean(2)
    noisy = np.random.default_rng(0).normal(grey, 5).clip(0, 255).astype(np.uint8)
    return Query(Photo.from_array(cv2.equalizeHist(noisy)), camera)


def test_by_day_a_pose_rests_on_patches_that_confirm_most_of_the_image(pipeline, room):
    result = pipeline.localize(shot(room.scenery, POSES[1], room.camera))
    assert result.evidence is EvidenceKind.PATCHES
    assert result.confirmed_share > 0.8


def test_the_room_is_found_at_night(pipeline, room):
    night = Room.from_seed(room.seed, light=NIGHT)
    for pose in POSES:
        assert_near(pipeline.localize(at_night(night, pose, room.camera)), pose)


@pytest.mark.parametrize("night", [False, True], ids=["day", "night"])
def test_keypoints_alone_give_a_pose_and_a_wider_covariance_when_the_render_is_useless(
    room_map, room, device, night
):
    scene, query = load_map(room_map), shot(room.scenery, POSES[1], room.camera)
    if night:
        query = at_night(Room.from_seed(room.seed, light=NIGHT), POSES[1], room.camera)
    sharp = Pipeline(scene, device=device).localize(query)
    scene.gaussians.sh.copy_(scene.gaussians.sh.flip(0))
    result = Pipeline(scene, device=device).localize(query)
    assert_near(result, POSES[1], 0.05, 1.0)
    assert result.evidence is EvidenceKind.KEYPOINTS
    assert np.trace(result.covariance) > np.trace(sharp.covariance)


def test_guessed_depths_do_not_outvote_fewer_measured_ones(room_map, room, device):
    """Two thirds of the landmarks agree on a room that is a metre further along."""
    scene = load_map(room_map)
    scene.gaussians.sh.copy_(scene.gaussians.sh.flip(0))
    guessed = np.arange(scene.landmarks.points.shape[1]) % 3 > 0
    scene.landmarks.points[:, guessed, 0] += 1 / scene.info.scale
    scene.landmarks.depth_sigmas[:, guessed] = GUESSED_SIGMA
    results = [
        (Pipeline(scene, device=device).localize(shot(room.scenery, pose, room.camera)), pose)
        for pose in POSES
    ]
    for result, pose in (placed := [each for each in results if isinstance(each[0], Localized)]):
        assert_near(result, pose, 0.1, 2.0)
    assert placed


def test_another_room_gets_no_pose_at_night(pipeline, other_room):
    night = Room.from_seed(other_room.seed, light=NIGHT)
    for pose in POSES[::2]:
        assert not isinstance(pipeline.localize(at_night(night, pose, other_room.camera)), Localized)


def test_moved_furniture_does_not_take_the_pose_with_it(pipeline, room):
    rearranged = Room.from_seed(room.seed, table_moved=True)
    for pose in (*POSES, SEES_THE_TABLE):
        assert_near(pipeline.localize(shot(rearranged, pose, room.camera)), pose)


@pytest.mark.parametrize("pose", [SEES_THE_TABLE, next_door(SEES_THE_TABLE)], ids=["first", "second"])
def test_what_differs_tells_twin_rooms_apart_whatever_the_prior(twins, both_rooms, room, pose):
    assert_near(twins.localize(shot(both_rooms, pose, room.camera)), pose)
    for prior in (SEES_THE_TABLE, next_door(SEES_THE_TABLE)):
        for tracking in (None, Tracking.FOLLOW):
            query = shot(both_rooms, pose, room.camera, prior=prior.inverse(), tracking=tracking)
            assert_near(twins.localize(query), pose)


def test_a_view_that_both_twins_share_is_ambiguous_unless_it_is_tracked(twins, both_rooms, room):
    pose = next_door(MISSES_THE_TABLE)
    for prior in (None, MISSES_THE_TABLE.inverse(), pose.inverse()):
        assert twins.localize(shot(both_rooms, pose, room.camera, prior=prior)).reason is Reason.AMBIGUOUS
    tracked = shot(both_rooms, pose, room.camera, prior=pose.inverse(), tracking=Tracking.FOLLOW)
    assert_near(result := twins.localize(tracked), pose)
    assert (
        0.9 < result.confidence < twins.localize(shot(both_rooms, SEES_THE_TABLE, room.camera)).confidence < 1
    )


def test_a_long_track_is_compared_with_other_places_now_and_then(pipeline, room):
    query, track, searched = shot(room.scenery, POSES[1], room.camera), Track(pipeline.scene.info.scale), []
    for frame in range(33):
        track.update(query, result := pipeline.localize(track.predicted(query)))
        assert (result.route is Route.PRIOR) == (frame > 0)
        searched += [frame] * (Stage.ENCODE in result.seconds)
    assert searched == [0, 30]


def test_across_scenes_the_best_wins_and_a_tie_is_ambiguous(
    pipeline, mapped, twin, both_rooms, room, other_room_map, device
):
    other = mapped("twin", both_rooms, list(map(next_door, mapping_poses(16))))
    many = dict.fromkeys("abcdefghijklm", Pipeline(load_map(other_room_map), device=device))
    for pipelines in ({"room": pipeline, "twin": other}, {"twin": other, **many, "room": pipeline}):
        assert localize_anywhere(pipelines, shot(room.scenery, SEES_THE_TABLE, room.camera))[0] == "room"
        assert localize_anywhere(pipelines, shot(twin, SEES_THE_TABLE, room.camera))[0] == "twin"
        _, tie = localize_anywhere(pipelines, shot(twin, MISSES_THE_TABLE, room.camera))
        assert tie.reason is Reason.AMBIGUOUS


@pytest.fixture(scope="module")
def small_twin(mapped, both_rooms, room):
    poses = list(map(next_door, mapping_poses(16)))
    return mapped("small-twin", both_rooms, poses, max_side=room.camera.width // 2)


def test_a_twin_that_was_mapped_at_half_the_size_ties(pipeline, small_twin, twin, room):
    query = shot(twin, MISSES_THE_TABLE, room.camera)
    assert localize_anywhere({"room": pipeline, "twin": small_twin}, query)[1].reason is Reason.AMBIGUOUS


def test_a_map_of_coarser_photos_needs_a_wider_lead_over_its_twin(twins, both_rooms, room):
    search = Search(
        [MapSearch(twins, shot(both_rooms, SEES_THE_TABLE, room.camera), watch := Stopwatch())], watch
    )
    leader = search.decision().leader
    rival = next(each for each in search.hypotheses if not each.agrees_with(leader))
    alike, coarser, finer = (
        probabilities([replace(leader, focal=share * leader.focal), rival])[1] for share in (1, 0.5, 2)
    )
    assert coarser > alike == finer


def test_among_many_scenes_a_twin_that_was_mapped_at_another_scale_is_compared(
    pipeline, small_twin, twin, room
):
    pipelines = dict.fromkeys("abcdefghijklm", pipeline) | {"twin": small_twin}
    query = shot(twin, MISSES_THE_TABLE, room.camera)
    assert shortlist(pipelines, query, Stopwatch())[0] == list(pipelines)


def test_a_room_is_ambiguous_if_another_scene_has_it_beside_a_twin(twins, both_rooms, room, device):
    scene = twins.scene
    copy = Pipeline(
        replace(scene, info=scene.info.model_copy(update={"origin": (50.0, 0, 0)})), device=device
    )
    for pose in (SEES_THE_TABLE, next_door(SEES_THE_TABLE)):
        for prior in (None, next_door(SEES_THE_TABLE).inverse(), SEES_THE_TABLE.inverse()):
            query = shot(both_rooms, pose, room.camera, prior=prior)
            assert localize_anywhere({"a": twins, "b": copy}, query)[1].reason is Reason.AMBIGUOUS


def test_two_maps_of_one_place_in_one_frame_are_no_tie(pipeline, room):
    _, result = localize_anywhere({"a": pipeline, "b": pipeline}, shot(room.scenery, POSES[1], room.camera))
    assert_near(result, POSES[1])


def test_a_rolling_shutter_is_not_taken_for_a_wrong_focal_length(pipeline, room):
    """A camera that nods as its rows are read sees the room stretched upwards."""
    lens, centres = room.camera.pinhole, np.indices((240, 320))[::-1].reshape(2, -1).T + 0.5
    turns = Rotation.from_rotvec(np.outer(0.06 * (centres[:, 1] - lens.cy) / lens.fy, [1, 0, 0]))
    sources = lens.project(turns.apply(lens.lift(centres, np.ones(len(centres))))) - 0.5
    for pose in POSES[::2]:
        pixels = room.scenery.look(pose, room.camera)[0]
        stretched = cv2.remap(pixels, sources.reshape(240, 320, 2).astype(np.float32), None, cv2.INTER_LINEAR)
        assert_near(pipeline.localize(Query(Photo.from_array(stretched), room.camera)), pose, 0.05, 1)


def test_the_covariance_holds_the_misfit_of_the_mapping_poses(pipeline, room, device):
    misfit = PoseMisfit(orbit=0, forward=0.02, aim=0, roll=0.01)
    info = pipeline.scene.info.model_copy(update={"pose_misfit": misfit})
    result = Pipeline(replace(pipeline.scene, info=info), device=device).localize(
        shot(room.scenery, POSES[1], room.camera)
    )
    axis = result.world_from_camera.rotation[:, 2]
    assert np.sqrt(axis @ result.covariance[:3, :3] @ axis) == pytest.approx(0.02 * info.scale, rel=0.3)
    assert np.sqrt(axis @ result.covariance[3:, 3:] @ axis) == pytest.approx(0.01, rel=0.05)
