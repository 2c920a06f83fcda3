from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.demo.room import room_camera
from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.publishing.adjustment import adjusted
from splathloc.publishing.extension import posed_by_map, register_capture
from splathloc.publishing.overlap import Overlap
from splathloc.publishing.registration import NotRegistered
from splathloc.scenes.store import read_manifest

INFO = read_manifest(Path(__file__).parents[1] / "compatibility/format-1/map").scene  # metres, 3 m deep
ELSEWHERE = from_step([40, -7, 3, 0.3, -2, 1])
SIGMAS = np.repeat([0.005, 0.001], 3)
TRUE = [from_step([0.4 * k, np.sin(k / 9), 0, 0, 0.3 * np.sin(k / 5), 0]) for k in range(60)]


def walk(drift=0.0):
    """`drift` is the radians by which its odometry turns too far at each step."""
    poses = TRUE[:1]
    for before, after in pairwise(TRUE):
        poses.append(poses[-1] @ before.inverse() @ after @ from_step([0, 0, 0, 0, 0, drift]))
    seen, points = np.arange(1), np.array([[1.0, 2, 5]])
    photos = (
        PosedPhoto(f"{k}.jpg", Path(), room_camera(320), pose.inverse(), seen_points=seen)
        for k, pose in enumerate(poses)
    )
    return Capture(tuple(sorted(photos, key=lambda photo: photo.name)), points)


def overlap_of(capture, steps, wrong=()):
    random, index_of = np.random.default_rng(0), {photo.name: k for k, photo in enumerate(capture.photos)}
    found = [TRUE[k] @ from_step(random.normal(0, 0.5 if k in wrong else SIGMAS, 6)) for k in steps]
    covariances = np.tile(np.diag(SIGMAS**2), (len(found), 1, 1))
    photos = np.array([index_of[f"{k}.jpg"] for k in steps], int)
    return Overlap(
        photos, np.reshape([pose.matrix[:3] for pose in found], (-1, 3, 4)), covariances, np.arange(60)
    )


def registered(capture, steps, wrong=()):
    return register_capture(capture, overlap_of(capture, steps, wrong), INFO)


def worst_error(capture):
    return max(separation(p.camera_from_world, TRUE[int(p.name[:-4])].inverse())[0] for p in capture.photos)


def test_a_walk_without_drift_moves_as_one_body_despite_wrong_poses():
    result = registered(walk().moved(7, ELSEWHERE, None), range(0, 60, 2), wrong={4, 30, 32})
    assert worst_error(result.capture) < 0.006
    assert "drift" not in result.account
    assert result.capture.unit == "m"


@pytest.mark.parametrize("drift", [0.001, 0.005])
def test_drift_is_taken_out_and_each_photo_keeps_its_points(drift):
    given = walk(drift)
    result = registered(given.moved(7, ELSEWHERE, None), range(0, 60, 2), wrong={20})
    assert worst_error(given) > 0.5
    assert worst_error(result.capture) < 0.025
    assert "drift was taken out" in result.account
    for before, after in zip(given.photos, result.capture.photos, strict=True):
        seen = after.camera_from_world.apply(result.capture.points[after.seen_points])
        np.testing.assert_allclose(seen, before.camera_from_world.apply(given.points), rtol=0.02)


def test_poses_that_are_in_the_maps_frame_are_not_touched():
    capture = walk()
    assert registered(capture, range(0, 60, 3)).capture.photos == capture.photos


def test_the_stated_error_grows_beyond_the_overlap_and_covers_the_true_one():
    result = registered(walk().moved(1, ELSEWHERE, "m"), range(8))
    near, far = ([p for p in result.capture.photos if int(p.name[:-4]) // 10 == tens] for tens in (0, 5))
    assert result.sigma_of(far)[0] > 3 * result.sigma_of(near)[0]
    assert worst_error(Capture(tuple(far))) < 3 * result.sigma_of(far)[0]
    assert replace(result, sigma=(0.0, 0.0)).sigma_of(far)[0] > 0  # exact anchors do not fix the scale there


@pytest.mark.parametrize(("steps", "wrong"), [((), ()), ((1, 9, 20), ()), (range(20), range(3, 20))])
def test_too_few_poses_that_agree_are_refused(steps, wrong):
    with pytest.raises(NotRegistered, match="only"):
        registered(walk().moved(1, Pose.identity(), None), steps, wrong)


def test_photos_that_the_map_poses_one_by_one_are_made_to_agree_with_each_other(room, room_map, device):
    true, random, sigmas = room.mapping_photos[8:13], np.random.default_rng(0), np.repeat([0.01, 0.015], 3)
    found = [photo.camera_from_world.inverse() @ from_step(random.normal(0, sigmas)) for photo in true]
    covariances = np.tile(np.diag(sigmas**2), (5, 1, 1))
    overlap = Overlap(np.arange(5), np.array([pose.matrix[:3] for pose in found]), covariances, np.arange(6))
    useless = Capture(tuple(replace(p, camera_from_world=Pose.identity()) for p in room.mapping_photos[8:14]))
    info = read_manifest(room_map).scene
    result = posed_by_map(useless, overlap, info, partial(adjusted, info=info, device=device, weights=None))

    def disagreement(poses):
        errors = [pose @ photo.camera_from_world for pose, photo in zip(poses, true, strict=True)]
        return np.mean([separation(a, b)[1] for a, b in pairwise(errors)])

    after = [photo.camera_from_world.inverse() for photo in result.capture.photos]
    assert disagreement(after) < disagreement(found) / 3
    assert room.mapping_photos[13].name in result.account
