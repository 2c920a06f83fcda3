import json
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from splathloc.captures.read import open_capture
from splathloc.captures.verification import matches, verify
from splathloc.demo.room import write_text_model
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose, from_step
from splathloc_client import axes
from tests.captures.forms import OPENGL, assert_poses, row, write_transforms

BODY_FROM_CAMERA = from_step([0.1, 0, 0.2, 0.3, 0, 1.5])


@pytest.fixture(scope="module", autouse=True)
def features_found_once(room):
    by_name = {photo.name: photo for photo in room.mapping_photos}
    find = matches._features
    found = cache(lambda name: find(by_name[name]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matches, "_features", lambda photo: found(photo.path.name))
        yield


@pytest.fixture
def photos(room, tmp_path):
    shutil.copytree(room.mapping / "images", tmp_path / "images")
    (tmp_path / "camera.txt").write_text(str(room.camera))
    return room.mapping_photos


@pytest.fixture
def truth(photos):
    return [photo.camera_from_world.inverse() for photo in photos]


def tum(pose):
    return *pose.translation, *np.roll(pose.wxyz, -1)


def in_axes(pose, name):
    return Pose.from_matrix(axes.to_axes(pose.matrix, name))


def checked(folder, rows=None):
    if rows:
        (folder / "trajectory.txt").write_text("".join(row(index, *each) for index, each in enumerate(rows)))
    return open_capture(folder, verify=True).content


def assert_right(capture, photos):
    assert_poses(capture, [photo.camera_from_world for photo in photos], photos[0].camera)


@pytest.mark.parametrize(
    ("written", "named"),
    [
        (lambda pose: tum(in_axes(pose, "opengl")), "OpenGL or ARKit axes"),
        (lambda pose: tum(in_axes(pose, "ros_body")), "ROS body axes"),
        (lambda pose: tum(pose @ from_step([0, 0, 0, 0, 0, np.pi / 2])), "x down, y left, z forward"),
        (lambda pose: tum(pose.inverse()), "inverted poses (camera_from_world)"),
        (lambda pose: (*pose.translation, *pose.wxyz), "qw first"),
        (lambda pose: tum(in_axes(pose, "opengl").inverse()), "z backward) and inverted"),
    ],
)
def test_convention_that_fits_is_used_and_named(tmp_path, photos, truth, written, named):
    capture = checked(tmp_path, list(map(written, truth)))
    assert_right(capture, photos)
    assert named in capture.notes[0]


def test_convention_is_named_in_the_terms_of_the_format(tmp_path, photos):
    flipped = [replace(p, camera_from_world=Pose.from_matrix(OPENGL) @ p.camera_from_world) for p in photos]
    write_transforms(tmp_path / "transforms.json", flipped)
    write_text_model([replace(p, camera_from_world=p.camera_from_world.inverse()) for p in photos], tmp_path)
    for source, named in [
        ("transforms.json", "OpenCV axes"),
        ("sparse/0", "inverted poses (world_from_camera)"),
    ]:
        capture = checked(tmp_path / source)
        assert_right(capture, photos)
        assert named in capture.notes[0]


@pytest.mark.parametrize("noise", [0, 0.01])
def test_right_poses_are_kept_as_they_are(tmp_path, photos, truth, noise):
    random = np.random.default_rng(0)
    poses = [pose @ from_step(random.normal(0, noise, 6) * [1, 1, 1, 0.5, 0.5, 0.5]) for pose in truth]
    capture = checked(tmp_path, list(map(tum, poses)))
    assert_poses(capture, [pose.inverse() for pose in poses], photos[0].camera)
    assert capture.notes[0].startswith("The poses fit the matches")


def test_time_offset_is_found(tmp_path, photos, truth):
    times = 50 + 0.1 * np.arange(len(photos))
    (tmp_path / "rgb.txt").write_text(
        "".join(row(t - 0.2, f"images/{p.name}") for t, p in zip(times, photos, strict=True))
    )
    (tmp_path / "trajectory.txt").write_text(
        "".join(row(t, *tum(p)) for t, p in zip(times, truth, strict=True))
    )
    capture = checked(tmp_path)
    assert_right(capture, photos[2:])
    assert any("time offset (+0.20" in note for note in capture.notes)


def test_shift_of_rows_without_times_is_not_called_a_time_offset(tmp_path, photos, truth):
    (tmp_path / "poses.txt").write_text("".join(row(*tum(pose)) for pose in np.roll(truth, 1)))
    capture = checked(tmp_path)
    assert_right(capture, photos[:-1])
    assert "a shift of the rows (+1 added" in capture.notes[0]


def test_bodys_poses_get_the_mounting_in_the_calibration_or_are_refused(tmp_path, photos, truth):
    rows = [tum(pose @ BODY_FROM_CAMERA.inverse()) for pose in truth]
    with pytest.raises(InputError, match=r"not the camera's own.*turned by about 1\d degrees"):
        checked(tmp_path, rows)
    lens = photos[0].camera.pinhole
    sensor = {
        "T_BS": BODY_FROM_CAMERA.matrix.tolist(),
        "resolution": [lens.width, lens.height],
        "camera_model": "pinhole",
        "intrinsics": [lens.fx, lens.fy, lens.cx - 0.5, lens.cy - 0.5],
        "distortion_model": "none",
    }
    (tmp_path / "camera.txt").rename(tmp_path / "sensor.yaml").write_text(json.dumps(sensor))
    assert_right(checked(tmp_path, rows), photos)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda poses: np.random.default_rng(0).permutation(poses),
        lambda poses: [
            Pose.from_matrix(np.diag([1, 1, -1, 1]) @ p.matrix @ np.diag([1, 1, -1, 1])) for p in poses
        ],
    ],
    ids=["other photos'", "left-handed"],
)
def test_poses_that_fit_in_no_way_are_refused_with_what_was_tried(tmp_path, truth, spoil):
    with pytest.raises(
        InputError, match=r"do not fit the photos.*OpenGL.*ROS body.*inverted.*quaternion.*time offsets"
    ):
        checked(tmp_path, list(map(tum, spoil(truth))))


def test_photos_with_wrong_poses_are_named_and_left_out(tmp_path, photos, truth):
    truth[7], truth[15] = (
        truth[7] @ from_step([0, 0, 0, 0.1, 0, 0]),
        truth[15] @ from_step([0, 0.5, 0, 0, 0, 0]),
    )
    capture = checked(tmp_path, list(map(tum, truth)))
    assert_right(capture, [photo for index, photo in enumerate(photos) if index not in (7, 15)])
    assert capture.notes[-1].endswith("contradict their poses: frame-007.jpg, frame-015.jpg.")


def test_large_capture_is_sampled_and_its_jumps_are_among_the_sample():
    poses = np.array([from_step([index / 10, 0, 0, 0, 0, 0]).matrix for index in range(5000)])
    poses[1234, 1, 3] = 2
    tested = verify._sample(poses)
    assert len(tested) <= 300
    assert {0, 1233, 1234, 1235, 4999} <= set(tested)
