import shutil

import numpy as np
import pytest
from hypothesis import given, settings

from splathloc.captures.read import open_capture, read_capture
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose, from_step
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import CAMERA, row, write_image

K = np.array([[50, 0, 30.5], [0, 52, 24.5], [0, 0, 1]])
VELO_FROM_IMU, GREY_FROM_VELO = (
    from_step([-0.8, 0.3, -0.8, 0.01, 0, 0]),
    from_step([0, -0.1, -0.3, 1.2, -1.2, 1.2]),
)
RECTIFIED_FROM_GREY, COLOUR_FROM_GREY = (
    from_step([0, 0, 0, 0.01, -0.01, 0]),
    from_step([0.06, 0, 0, 0, 0.02, 0]),
)
SHIFT = from_step([0.06, 0.001, 0.003, 0, 0, 0])
# Metres east, north and up, and roll, pitch and yaw.
DRIVE = [
    (0, 0, 0, 0, 0, 0.5),
    (8, 3, 0.2, 0.03, -0.02, 0.9),
    (12, 10, 0.1, 0, 0.04, 1.4),
    (11, 20, 0, 0.1, 0.1, 2),
]
METRES_A_DEGREE = 111_211.7, 73_173.0  # of latitude and of longitude, at 49 degrees north and 110 m up


def rigid(pose, suffix=""):
    return row(f"R{suffix}:", *pose.rotation.ravel()) + row(f"T{suffix}:", *pose.translation)


def write_day(day, size=(64, 48), packets_a_photo=1):
    drive = day / "2011_09_26_drive_0001_sync"
    (drive / "oxts/data").mkdir(parents=True)
    for index, (east, north, up, *angles) in enumerate(np.repeat(DRIVE, packets_a_photo, 0)):
        latitude, longitude = np.divide((north, east), METRES_A_DEGREE) + np.array([49, 8.4])
        (drive / f"oxts/data/{index:010d}.txt").write_text(
            row(latitude, longitude, 110 + up, *angles, *[0] * 24)
        )
    for sensor, rate in (("oxts", packets_a_photo), ("image_02", 1), ("image_00", 1)):
        for index in range(4 * (sensor != "oxts")):
            write_image(drive / f"{sensor}/data/{index:010d}.png", size)
        stamps = (f"2011-09-26 13:02:{25 + index / rate / 10:012.9f}\n" for index in range(4 * rate))
        (drive / sensor / "timestamps.txt").write_text("".join(stamps))
    date = "calib_time: 09-Jan-2012 13:57:47\n"
    (day / "calib_imu_to_velo.txt").write_text(date + rigid(VELO_FROM_IMU))
    (day / "calib_velo_to_cam.txt").write_text(date + rigid(GREY_FROM_VELO))
    (day / "calib_cam_to_cam.txt").write_text(
        date
        + row("R_rect_00:", *RECTIFIED_FROM_GREY.rotation.ravel())
        + "S_02: 7.0e+01 5.0e+01\nD_02: -0.3 0.1 0 0 0\nS_rect_02: 6.4e+01 4.8e+01\n"
        + row("K_02:", *K.ravel())
        + rigid(COLOUR_FROM_GREY, "_02")
        + row("P_rect_02:", *(K @ SHIFT.matrix[:3]).ravel())
    )
    return drive


def assert_driven(capture, camera_from_grey):
    for photo, (*position, roll, pitch, yaw) in zip(capture.photos, DRIVE, strict=True):
        x, y, z = (from_step(np.r_[0, 0, 0, turn]) for turn in np.diag([roll, pitch, yaw]))
        world_from_imu = Pose((z @ y @ x).rotation, np.array(position, float))
        expected = camera_from_grey @ GREY_FROM_VELO @ VELO_FROM_IMU @ world_from_imu.inverse()
        np.testing.assert_allclose(photo.camera_from_world.matrix, expected.matrix, atol=1e-3)


@pytest.mark.parametrize("named", ["the drive", "its day", "without timestamps"])
def test_rectified_drive_is_in_metres_east_north_and_up(tmp_path, named):
    drive = write_day(tmp_path)
    if named == "without timestamps":
        (drive / "oxts/timestamps.txt").unlink()
    capture = read_capture(tmp_path if named == "its day" else drive)
    assert_driven(capture, SHIFT @ RECTIFIED_FROM_GREY)
    assert (capture.photos[0].camera, capture.unit) == (CAMERA, "m")
    assert "another camera's: image_00" in capture.notes[0]
    assert capture.earth.origin[:2] == pytest.approx((49, 8.4), abs=3e-5)


def test_unrectified_drive_has_its_distortion_and_meets_its_poses_by_time(tmp_path):
    capture = read_capture(write_day(tmp_path, (70, 50), packets_a_photo=3))
    assert_driven(capture, COLOUR_FROM_GREY)
    assert str(capture.photos[0].camera).startswith("OPENCV 70 50")


def test_drive_needs_its_calibration_but_not_its_poses(tmp_path):
    drive = write_day(tmp_path)
    shutil.rmtree(drive / "oxts/data")
    assert open_capture(drive).content.camera == CAMERA
    (tmp_path / "calib_cam_to_cam.txt").unlink()
    with pytest.raises(InputError, match="Unpack its day's calibration"):
        read_capture(drive)


@pytest.mark.parametrize("name", ["calib_cam_to_cam.txt", "*/oxts/timestamps.txt", "*/oxts/data/*1.txt"])
def test_any_text_gives_poses_or_a_refusal_that_names_the_capture(tmp_path, name):
    drive, (path,) = write_day(tmp_path), tmp_path.glob(name)

    def poses(_):
        return [photo.camera_from_world.matrix for photo in read_capture(drive).photos]

    @settings(SEEDED, max_examples=30)
    @given(damaged([path.read_text()]))
    def check(text):
        assert_read_or_refused(poses, path, text, naming=tmp_path)

    check()
