import numpy as np
import pytest

from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import from_step
from splathloc_ros.cameras import CameraInput, Rig
from tests.ros.recording import camera_info, image

CAMERA, MS = Camera("PINHOLE", 4, 2, (5, 5, 2, 1)), 10**6
LEFT_FROM = {"left": np.eye(4), "back": from_step([0, 0, -1, 0, 3, 0]).matrix}


def camera(topic, frame, milliseconds, **info):
    made = CameraInput(topic, ["info"], "auto")
    made.infos["info"] = camera_info(CAMERA, frame, **info)
    for each in milliseconds:
        made.add(image(np.zeros((2, 4), np.uint8), "mono8", frame, each * MS))
    return made


def rig(*cameras):
    return Rig(cameras, 0.02, lambda target, source, time_ns: LEFT_FROM[source])


def test_an_instant_takes_each_cameras_nearest_image_and_does_without_one_that_has_none():
    first, back = camera("left", "left", [100, 200]), camera("back", "back", [70, 105, 140])
    both = rig(first, back)
    _, shot = both.shots(first.images[0])
    assert shot.image is back.images[1]
    np.testing.assert_array_equal(shot.frame_from_camera, LEFT_FROM["back"])
    assert [both.reaches(time * MS) for time in (100, 200)] == [True, False]
    assert len(both.shots(first.images[1])) == 1
    assert both.problems == ["", "back has no image within sync_tolerance of left's"]


def test_a_camera_that_has_never_sent_is_not_waited_for():
    both = rig(camera("left", "left", [100]), camera("back", "back", []))
    assert both.reaches(100 * MS)
    assert both.problems == ["", "no images on back"]


@pytest.mark.parametrize(("name", "turned"), [("image_rect", False), ("image_raw", True), ("direct", True)])
def test_a_stereo_pair_in_one_frame_is_placed_by_its_calibration(name, turned):
    turn = from_step([0, 0, 0, 0, 0.02, 0]).rotation
    left, right = camera(name, "left", [1]), camera(name, "left", [1], baseline=0.11, r=turn.ravel())
    _, shot = rig(left, right).shots(left.images[0])
    np.testing.assert_allclose(shot.frame_from_camera[:3], np.c_[turn if turned else np.eye(3), [0.11, 0, 0]])
