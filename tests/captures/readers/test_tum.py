from dataclasses import replace

import cv2
import numpy as np
import pytest

from splathloc.captures.calibration import camera_file, parse_camera
from splathloc.captures.read import open_capture, read_capture
from splathloc.cli.shots import timestamps
from splathloc.demo.room import query_poses, room_camera
from splathloc.errors import InputError
from splathloc.geometry.pose import from_step, separation
from tests.captures.forms import (
    CAMERA,
    SAVED_TABLES,
    assert_same,
    posed,
    row,
    save_again,
    write_image,
    write_trajectory,
)

EPOCH = 1_700_000_000


def slam_folder(folder, names, times, camera=CAMERA):
    photos = posed(folder / "images", names, camera)
    write_trajectory(folder / "trajectory.txt", photos, times)
    (folder / "camera.txt").write_text(f"{camera}\n")
    return photos


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ([f"{EPOCH}.{i}00000.png" for i in (1, 2, 3)], [EPOCH + i / 10 for i in (1, 2, 3)]),
        ([f"{EPOCH}{i}00000000.png" for i in (1, 2, 3)], [EPOCH + i / 10 for i in (1, 2, 3)]),
        ([f"left_{EPOCH}{i}00.png" for i in (1, 2, 3)], [EPOCH + i / 10 for i in (1, 2, 3)]),
        ([f"{EPOCH}{i}00000000.png" for i in (1, 2, 3)], [f"{EPOCH}{i}00000000" for i in (1, 2, 3)]),
        ([f"{EPOCH}{i}00000.png" for i in (1, 2, 3)], [f"{EPOCH}{i}00000" for i in (1, 2, 3)]),
        ([f"{EPOCH}.{i}.png" for i in (1, 2, 3)], [f"{EPOCH}{i}00" for i in (1, 2, 3)]),
        ([f"{EPOCH}_{i}00000000.png" for i in (1, 2, 3)], [f"{EPOCH} {i}00000000" for i in (1, 2, 3)]),
        ([f"{EPOCH}.{i}_00{9 - i}.png" for i in (1, 2, 3)], [EPOCH + i / 10 for i in (1, 2, 3)]),
        (["5.1.png", "5.6.png", "6.4.png"], [EPOCH + time for time in (0.1, 0.6, 1.4)]),
        (["9.75.png", "10.5.png", "10.25.png"], [9.75, 10.5, 10.25]),
        (["frame9.png", "frame10.png", "frame11.png"], [0.0, 0.033, 0.066]),
        (["0.png", "1.png", "2.png"], [1, 2, 3]),
        ([f"{index:010d}.png" for index in range(3)], [0.0, 0.1, 0.2]),
    ],
)
def test_photos_meet_their_poses_by_time_or_by_order(tmp_path, names, times):
    photos = slam_folder(tmp_path, names, times)
    assert_same(read_capture(tmp_path), photos)


def test_names_beside_the_times_decide_which_photo_has_which_pose(tmp_path):
    names = ["3.jpg", "1.jpg", "2.jpg"]
    photos = slam_folder(tmp_path, names, [f"{time} {name}" for time, name in enumerate(names)])
    assert_same(read_capture(tmp_path / "trajectory.txt"), photos)


@pytest.mark.parametrize("save", SAVED_TABLES)
def test_listed_photos_read_however_the_files_were_saved(tmp_path, save):
    photos = slam_folder(tmp_path, ["c.jpg", "a.jpg", "b.jpg"], [1.5, 2.5, 3.5])
    (tmp_path / "rgb.txt").write_text("1.5 images/c.jpg\n2.5 images\\a.jpg\n3.5 images/b.jpg\n")
    save_again(tmp_path, SAVED_TABLES[save])
    assert_same(read_capture(tmp_path), [replace(photo, name=f"images/{photo.name}") for photo in photos])


@pytest.mark.parametrize("name", ["{}.0.png", "frame-{}.png"])
def test_only_keyframes_are_used_when_poses_are_far_apart(tmp_path, name):
    photos = slam_folder(tmp_path, [name.format(index) for index in range(4)], range(4))
    write_trajectory(tmp_path / "trajectory.txt", [photos[0], photos[2]], [0, 2])
    capture = read_capture(tmp_path)
    assert_same(capture, [photos[0], photos[2]])
    assert name.format(1) in capture.notes[0]


def test_pose_between_two_close_ones_is_interpolated(tmp_path):
    photos = slam_folder(tmp_path, ["1.00.png", "1.01.png"], [0, 1])
    start = photos[0].camera_from_world.inverse()
    step = np.array([0.04, 0, 0.02, 0, 0.08, 0])
    ends = [photos[0], replace(photos[1], camera_from_world=(start @ from_step(step)).inverse())]
    write_trajectory(tmp_path / "trajectory.txt", ends, [1.0, 1.04])
    read = read_capture(tmp_path).photos[1].camera_from_world
    assert separation(read, (start @ from_step(step / 4)).inverse()) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (row(0.1, 0, 0, 0, 0, 0, 0, 1) + row(0.2, 1, 0, 0, 0, 0, 0, 1), "2 poses for 3 photos"),
        (row(1, 0, 0, 0, 1, 5, 6, 7), "line 1: its quaternion has length"),
        (row("0.5", 0, 0, "1,5,", 0, 0, 0, 1), "line 1: expected a number in column 4 but found '1,5,'"),
        (row("1.7e9", 0, 0, 0, 0, 0, 0, 1) + row("1.7e9", 1, 0, 0, 0, 0, 0, 1), "more digits"),
        ("", "fewer than two poses"),
    ],
)
def test_doubtful_trajectory_is_refused(tmp_path, text, message):
    slam_folder(tmp_path, ["0.png", "1.png", "2.png"], range(3))
    (tmp_path / "trajectory.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_capture(tmp_path)


def test_photos_on_another_clock_are_refused(tmp_path):
    slam_folder(tmp_path, ["5.1.png", "5.2.png"], [EPOCH, EPOCH + 0.1])
    with pytest.raises(InputError, match=r"no photo has a pose.*one clock"):
        read_capture(tmp_path)


def test_one_of_several_trajectories_must_be_named(tmp_path):
    photos = slam_folder(tmp_path, ["0.png", "1.png"], range(2))
    write_trajectory(tmp_path / "groundtruth.txt", photos[::-1], range(2))
    with pytest.raises(InputError, match="several trajectories"):
        read_capture(tmp_path)
    assert_same(read_capture(tmp_path / "trajectory.txt"), photos)


def test_camera_can_be_given_where_there_is_no_file(tmp_path):
    photos = slam_folder(tmp_path, ["0.png", "1.png"], range(2))
    (tmp_path / "camera.txt").unlink()
    with pytest.raises(InputError, match="--camera"):
        read_capture(tmp_path)
    assert_same(read_capture(tmp_path, camera=CAMERA), photos)


@pytest.fixture(scope="module")
def depths(room):
    return [(pose, room.scenery.look(pose, room_camera(80))[1]) for pose in query_poses(6)]


def rgbd_folder(folder, depths, counts, change=lambda pose: pose):
    photos = slam_folder(folder, [f"{index}.5.jpg" for index in range(6)], range(6), room_camera(160))
    moved = [replace(p, camera_from_world=change(pose)) for p, (pose, _) in zip(photos, depths, strict=True)]
    write_trajectory(folder / "trajectory.txt", moved, np.arange(6) + 0.5)
    (folder / "depth").mkdir()
    for index, (_, depth) in enumerate(depths):
        cv2.imwrite(str(folder / f"depth/{index}.5.png"), (depth * counts).round().astype(np.uint16))


@pytest.mark.parametrize("counts", [1000, 4000, 5000])
def test_unit_of_depth_is_measured(tmp_path, depths, counts):
    rgbd_folder(tmp_path, depths, counts)
    capture = read_capture(tmp_path)
    assert capture.unit == "m"
    assert [(p.depth.path.name, p.depth.unit) for p in capture.photos] == [
        (f"{index}.5.png", 1 / counts) for index in range(6)
    ]


@pytest.mark.parametrize(
    ("counts", "change"),
    [(2000, lambda pose: pose), (1000, lambda pose: from_step([0, 0, 0, 1.2, -1.2, 1.2]) @ pose)],
    ids=["unusual unit", "body frame"],
)
def test_depth_that_does_not_fit_the_poses_needs_its_scale(tmp_path, depths, counts, change):
    rgbd_folder(tmp_path, depths, counts, change)
    capture = read_capture(tmp_path)
    assert not any(photo.depth for photo in capture.photos)
    assert "--depth-scale" in capture.notes[-1]
    assert read_capture(tmp_path, depth_scale=counts).photos[0].depth.unit == 1 / counts


def test_listed_depth_is_matched_by_time(tmp_path, depths):
    rgbd_folder(tmp_path, depths, 5000)
    (tmp_path / "depth.txt").write_text("0.51 depth/3.5.png\n1.6 depth/1.5.png\n")
    first, *others = read_capture(tmp_path, depth_scale=5000).photos
    assert first.depth.path.name == "3.5.png"
    assert not any(photo.depth for photo in others)


def test_written_timestamps_come_from_the_names_when_those_rise():
    assert timestamps(["cam0/4.25.png", "cam0/4.5.png"]) == [4.25, 4.5]
    assert timestamps([f"{EPOCH}000000000.png", f"{EPOCH}500000000.png"]) == pytest.approx(
        [EPOCH, EPOCH + 0.5], abs=1e-6
    )
    for digits in (3, 6):
        assert timestamps([f"{EPOCH}{part:0<{digits}}.png" for part in (25, 75)]) == [
            EPOCH + 0.25,
            EPOCH + 0.75,
        ]
    assert timestamps(["a/7.png", "b/7.png"]) == timestamps(["door.png", "hall.png"]) == [0, 1]


@pytest.mark.parametrize(
    ("first", "second"),
    [("cam0/data/{}.png", "cam1/data/{}.png"), ("{}_0.png", "{}_1.png"), ("rgb_{}.png", "infra_{}.png")],
)
def test_second_camera_does_not_get_the_first_ones_poses(tmp_path, first, second):
    times = [EPOCH + 0.25 + index for index in range(3)]
    photos = slam_folder(tmp_path, [first.format(time) for time in times], times)
    for time in times:
        write_image(tmp_path / "images" / second.format(time))
    capture = read_capture(tmp_path)
    assert_same(capture, photos)
    assert second.format("#").removesuffix(".png") in capture.notes[0]


def test_numbered_photo_whose_row_has_no_pose_is_left_out(tmp_path):
    photos = slam_folder(tmp_path, ["0.png", "1.png", "2.png"], [0.5, 0.53, 0.56])
    first, _, last = (tmp_path / "trajectory.txt").read_text().splitlines()
    (tmp_path / "trajectory.txt").write_text(f"{first}\n0.53{' nan' * 7}\n{last}")
    assert_same(read_capture(tmp_path), photos[::2])


def test_poses_too_far_apart_are_not_blamed_on_the_clock(tmp_path):
    slam_folder(tmp_path, ["1.2.png", "1.7.png"], [1, 2])
    with pytest.raises(InputError, match="the poses are 1 s apart"):
        read_capture(tmp_path)


def test_odometry_beside_a_trajectory_is_not_a_second_one(tmp_path):
    photos = slam_folder(tmp_path, ["0.png", "1.png"], range(2))
    for name in ("odometry.txt", "old_poses.csv"):
        write_trajectory(tmp_path / name, photos[::-1], range(2))
    assert_same(read_capture(tmp_path), photos)


NAMES, TIMES = ["1.5.png", "2.5.png", "3.5.png"], [1.5, 2.5, 3.5]
ORB_SLAM_2 = "%YAML:1.0\nCamera.fx: 50\nCamera.fy: 52\nCamera.cx: 30.5\nCamera.cy: 24.5\n"


def test_orb_slams_folder_is_read_as_it_is_left(tmp_path):
    photos = slam_folder(tmp_path, NAMES, TIMES)
    (tmp_path / "trajectory.txt").rename(tmp_path / "CameraTrajectory.txt")
    write_trajectory(tmp_path / "KeyFrameTrajectory.txt", photos[::2], TIMES[::2])
    (tmp_path / "camera.txt").rename(settings := tmp_path / "TUM1.yaml").write_text(ORB_SLAM_2)
    (tmp_path / "launch.yaml").write_text("rate: 30")
    assert_same(capture := read_capture(tmp_path), photos)
    assert "taken to be the images', 64x48" in capture.notes[0]
    assert "KeyFrameTrajectory.txt, name it" in capture.notes[1]
    for images in (tmp_path, tmp_path / "CameraTrajectory.txt", photos[0].path):
        assert parse_camera(str(settings), images=[images]) == CAMERA

    settings.write_text(ORB_SLAM_2.replace("30.5", "61").replace("24.5", "49"))
    with pytest.raises(InputError, match="far from the centre of 64x48 images"):
        read_capture(tmp_path)


def test_vins_fusions_poses_get_the_mounting_in_its_configuration(tmp_path):
    photos, mounting = posed(tmp_path / "images", NAMES), from_step([0.02, 0, 0.01, 0, 0, 0])
    poses = [(mounting @ photo.camera_from_world).inverse() for photo in photos]
    rows = (
        row(time, *pose.translation, *pose.wxyz, 0, 0, 0, "") for time, pose in zip(TIMES, poses, strict=True)
    )
    (tmp_path / "vio.csv").write_text("".join(rows).replace(" ", ","))
    for name in ("cam0.yaml", "cam1.yaml"):
        (tmp_path / name).write_text(
            "image_width: 64\nimage_height: 48\nprojection_parameters: {fx: 50, fy: 52, cx: 30.5, cy: 24.5}"
        )
    (config := tmp_path / "d435i.yaml").write_text(
        f"cam0_calib: cam0.yaml\nbody_T_cam0: {mounting.matrix.tolist()}"
    )
    assert_same(read_capture(tmp_path), photos)
    given = open_capture(tmp_path, camera=CAMERA, camera_file=camera_file(str(config)))
    assert_same(given.content, photos)
    assert "no calibration gives the camera's mounting" in read_capture(tmp_path, camera=CAMERA).notes[0]


@pytest.mark.parametrize(("more", "rectified"), [("", True), (f"IMU.T_b_c1: {np.eye(4).tolist()}", False)])
def test_orb_slams_stereo_poses_are_turned_back_to_the_raw_photos(tmp_path, more, rectified):
    # The baseline rises by 0.02 radians, and rectification rolls both cameras until it is level.
    roll, baseline = from_step([0, 0, 0, 0, 0, -0.02]), from_step([np.cos(0.02), np.sin(0.02), 0, 0, 0, 0])
    photos = posed(tmp_path / "images", NAMES)
    saved = (
        [replace(p, camera_from_world=roll @ p.camera_from_world) for p in photos] if rectified else photos
    )
    write_trajectory(tmp_path / "CameraTrajectory.txt", saved, TIMES)
    lens = {"fx": 50, "fy": 52, "cx": 30.5, "cy": 24.5}
    (tmp_path / "settings.yaml").write_text(
        "".join(f"Camera{n}.{key}: {value}\n" for n in (1, 2) for key, value in lens.items())
        + "Camera.type: PinHole\nCamera.width: 64\nCamera.height: 48\n"
        + f"Stereo.T_c1_c2: {baseline.matrix.tolist()}\n{more}"
    )
    assert_same(read_capture(tmp_path), photos)
    assert_same(read_capture(tmp_path, camera=CAMERA), photos)


def test_trajectory_may_lie_in_a_folder_of_results(tmp_path):
    photos = slam_folder(tmp_path, NAMES, TIMES)
    (tmp_path / "results").mkdir()
    assert_same(read_capture((tmp_path / "trajectory.txt").rename(tmp_path / "results/run.txt")), photos)
