import struct
import sys
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from splathloc.captures.bags import bag as bags
from splathloc.captures.images.photos import read_photo
from splathloc.captures.read import open_capture, read_capture
from splathloc.cli.shots import list_sequences
from splathloc.demo.room import mapping_poses
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera, zoomed
from splathloc.geometry.pose import Pose, from_step
from tests.captures.bags import (
    camera_info,
    compressed,
    foxglove_video,
    image,
    odometry,
    pose_stamped,
    rvl,
    tf,
    write_bag,
)
from tests.captures.forms import CAMERA, assert_poses

POSES = mapping_poses(4)
TIMES = [1_700_000_000 + index / 2 for index in range(4)]
ORANGE = np.full((48, 64, 3), (200, 100, 30), np.uint8)
BASE_FROM_LINK, LINK_FROM_OPTICAL = from_step([0.2, 0, 0.5, 0, 0.3, 0]), from_step([0, 0, 0, -1.2, 1.2, -1.2])
MAP_FROM_ODOM = from_step([1, 2, 0, 0, 0, 0.7])
MAP_FROM_BASE = [(BASE_FROM_LINK @ LINK_FROM_OPTICAL @ pose).inverse() for pose in POSES]
MOUNTING = (
    "/tf_static",
    TIMES[0],
    tf(("base_link", "link", BASE_FROM_LINK), ("link", "/optical", LINK_FROM_OPTICAL)),
)


def filmed(message=None, topic="/front/image_raw", info=None):
    frames = [(topic, time, message or image(ORANGE)) for time in TIMES]
    return [("/front/camera_info", TIMES[0], info or camera_info(CAMERA)), *frames]


def nv21(pixels):
    luma, u, v = np.split(cv2.cvtColor(pixels, cv2.COLOR_RGB2YUV_I420).ravel(), [48 * 64, 60 * 64])
    kind, fields = image(np.r_[luma, np.c_[v, u].ravel()].reshape(72, 64), "nv21")
    return kind, fields | {"height": 48}


def moving(topic, make):
    return [(topic, time, make(pose)) for time, pose in zip(TIMES, MAP_FROM_BASE, strict=True)]


def in_odom(pose):
    return MAP_FROM_ODOM.inverse() @ pose


CORRECTION = ("/tf", TIMES[1], tf(("map", "odom", MAP_FROM_ODOM)))
THROUGH_TF = [MOUNTING, CORRECTION, *moving("/tf", lambda pose: tf(("odom", "base_link", in_odom(pose))))]


@pytest.mark.parametrize("name", ["run.bag", "sqlite", "mcap"])
def test_every_kind_of_bag_gives_the_cameras_poses_in_the_map(tmp_path, name):
    path = write_bag(tmp_path / name, [*filmed(), *THROUGH_TF])
    for given in {tmp_path, path, *path.glob("*.db3"), *path.glob("*.mcap")}:
        capture = read_capture(given)
        assert_poses(capture, POSES)
    assert capture.unit == "m"
    assert capture.photos[1].name == "1700000000.500000.jpg"
    assert "optical in map, from tf" in capture.notes[1]


@pytest.mark.parametrize(
    "poses",
    [
        [MOUNTING, CORRECTION, *moving("/odom", lambda pose: odometry("odom", "base_link", in_odom(pose)))],
        [MOUNTING, *moving("/slam/pose", lambda pose: pose_stamped("map", pose))],
        [MOUNTING, *moving("/vio", lambda pose: odometry("map", "link", pose @ BASE_FROM_LINK))],
        moving("/camera_pose", lambda pose: pose_stamped("map", pose @ BASE_FROM_LINK @ LINK_FROM_OPTICAL)),
        [
            MOUNTING,
            ("/tf_static", TIMES[0], tf(("base_link", "imu", MAP_FROM_ODOM))),
            *moving("/vio", lambda pose: odometry("map", "imu", pose @ MAP_FROM_ODOM)),
        ],
    ],
    ids=["odometry", "pose", "of the camera's link", "of the camera", "of another sensor"],
)
def test_pose_topic_gets_the_cameras_mounting(tmp_path, poses):
    assert_poses(read_capture(write_bag(tmp_path / "run.bag", [*filmed(), *poses])), POSES)


def test_topics_are_chosen_and_the_others_mentioned(tmp_path):
    others = [
        *(("/depth/image_raw", time, image(np.ones((48, 64), np.uint16), "16UC1", "ir")) for time in TIMES),
        *(("/front/a_mono", time, image(ORANGE[..., 2], "mono8")) for time in TIMES),
        *moving("/odom", lambda pose: odometry("world", "base_link", MAP_FROM_ODOM @ pose)),
    ]
    path = write_bag(tmp_path / "run.bag", [*filmed(), *THROUGH_TF, *others])
    capture = read_capture(path)
    assert "of /front/image_raw. Not used: /depth/image_raw, /front/a_mono" in capture.notes[0]
    assert_poses(capture, POSES)

    chosen = open_capture(path, topics=["front/a_mono", "/odom"]).content
    assert_poses(chosen, [pose @ MAP_FROM_ODOM.inverse() for pose in POSES])
    assert read_photo(chosen.photos[0].path).pixels[9, 9].tolist() == [30] * 3
    for topic, message in [("/rear", "no messages on /rear"), ("/depth/image_raw", "is no photo's")]:
        with pytest.raises(InputError, match=message):
            open_capture(path, topics=[topic], camera=CAMERA)


@pytest.mark.parametrize(
    "message",
    [
        image(ORANGE[..., ::-1], "bgr8", padding=4),
        image(cv2.cvtColor(ORANGE, cv2.COLOR_RGB2BGRA), "bgra8"),
        image(ORANGE * np.uint16(257), "rgb16"),
        image(np.tile(np.uint8([[200, 100], [100, 30]]), (24, 32)), "bayer_rggb8"),
        image(np.tile(np.uint8([[100, 200], [30, 100]]), (24, 32)), "bayer_grbg8"),
        image(cv2.cvtColor(ORANGE, cv2.COLOR_RGB2YUV_UYVY), "yuv422"),
        nv21(ORANGE),
        compressed(cv2.imencode(".jpg", ORANGE[..., ::-1])[1].tobytes()),
    ],
    ids=lambda message: message[1].get("encoding", "jpeg"),
)
def test_every_encoding_gives_the_same_colours(tmp_path, message):
    capture = read_capture(write_bag(tmp_path / "run.bag", [*filmed(message), *THROUGH_TF]))
    np.testing.assert_allclose(read_photo(capture.photos[0].path).pixels, ORANGE, atol=4)


@pytest.mark.parametrize(("topic", "model"), [("image_raw", "OPENCV"), ("image_rect/compressed", "PINHOLE")])
def test_rectified_images_have_no_distortion(tmp_path, topic, model):
    messages = filmed(topic=f"/front/{topic}", info=camera_info(CAMERA, (0.1, 0, 0, 0, 0)))
    assert (
        read_capture(write_bag(tmp_path / "run.bag", messages + THROUGH_TF)).photos[0].camera.model == model
    )


def test_long_recording_is_thinned_by_motion_and_interpolated(tmp_path):
    def along(time):  # at rest for the first half
        return Pose(np.eye(3), np.array([max(0, time - 110), 0, 0]))

    frames = [("/front/image_raw", 100 + index / 20, image(ORANGE)) for index in range(400)]
    poses = [("/odom", time, odometry("map", "optical", along(time))) for time in 100 + np.arange(101) / 5]
    capture = open_capture(write_bag(tmp_path / "run.bag", frames + poses), camera=CAMERA).content
    assert 150 <= len(capture.photos) <= 201
    assert "of the 400 frames" in capture.notes[-1]
    assert_poses(capture, [along(photo.time).inverse() for photo in capture.photos])


def test_bag_without_poses_is_left_to_sfm(tmp_path):
    pictures = open_capture(write_bag(tmp_path / "run.bag", [*filmed(), MOUNTING])).content
    assert (len(pictures.names), pictures.camera) == (4, CAMERA)
    assert "no pose topic" in pictures.notes[1]


def test_bag_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"no calibration for /front/image_raw.*--camera"):
        read_capture(write_bag(tmp_path / "bare.bag", [*filmed()[1:], *THROUGH_TF]))
    with pytest.raises(InputError, match="holds no photos"):
        read_capture(write_bag(tmp_path / "blind.bag", THROUGH_TF))
    path = write_bag(tmp_path / "run.bag", [*filmed(), *THROUGH_TF])
    monkeypatch.setattr(bags, "MAX_MESSAGES", 5)
    with pytest.raises(InputError, match="limit of 5 messages"):
        read_capture(path)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"run\.bag cannot be read as a bag.*reindex"):
        read_capture(path)
    monkeypatch.setattr(bags, "MAX_BAG_BYTES", 5)
    with pytest.raises(InputError, match="larger than the limit"):
        read_capture(path)
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    with pytest.raises(InputError, match=r"splathloc\[bags\]"):
        read_capture(path)


MILLIMETRES = np.tile(np.uint16([0, 2000]), (24, 16))


def packed(counts, form, scale=0, offset=0):
    content = struct.pack("<iff", 0, scale, offset) + cv2.imencode(".png", counts)[1].tobytes()
    return compressed(content, form=form)


def with_depth(tmp_path, message, *others, delay=0.01):
    depth = [("/aligned_depth/image_raw", time + delay, message) for time in TIMES]
    return read_capture(write_bag(tmp_path / "run.bag", [*filmed(), *THROUGH_TF, *depth, *others]))


@pytest.mark.parametrize(
    "message",
    [
        image(MILLIMETRES, "16UC1", padding=2),
        image(MILLIMETRES, "mono16"),
        image(np.float32(np.where(MILLIMETRES, 2, np.nan)), "32FC1"),
        packed(MILLIMETRES, "16UC1; compressedDepth png"),
        packed(
            np.where(MILLIMETRES, 10100 // 2 - 1009, 0).astype(np.uint16),
            "32FC1; compressedDepth",
            10100,
            -1009,
        ),
        compressed(bytes(12) + rvl(MILLIMETRES), form="16UC1; compressedDepth rvl"),
        compressed(
            struct.pack("<iff", 0, 10100, -1009) + rvl(np.where(MILLIMETRES, 10100 // 2 - 1009, 0)),
            form="32FC1; compressedDepth rvl",
        ),
        compressed(cv2.imencode(".png", MILLIMETRES)[1].tobytes(), form="16UC1; png compressed "),
    ],
    ids=lambda message: message[1].get("encoding") or message[1]["format"],
)
def test_registered_depth_is_read_in_every_encoding(tmp_path, message):
    capture = with_depth(tmp_path, message, ("/aligned_depth/camera_info", TIMES[0], camera_info(CAMERA)))
    assert capture.notes[0] == "The images are those of /front/image_raw."
    for depth in (photo.depth for photo in capture.photos):
        np.testing.assert_allclose(
            cv2.imread(str(depth.path), cv2.IMREAD_UNCHANGED) * depth.unit, MILLIMETRES / 1000
        )


@pytest.mark.parametrize(
    ("message", "lens", "delay", "note"),
    [
        (image(MILLIMETRES, "16UC1", "depth_optical"), CAMERA, 0, "another frame or lens"),
        (image(MILLIMETRES, "16UC1"), zoomed(CAMERA, 0.7), 0, "another frame or lens"),
        (image(MILLIMETRES, "16UC1"), CAMERA, 0.1, "4 photos have no depth image within 0.02 s"),
        (packed(MILLIMETRES, "16UC1; compressedDepth rvl"), CAMERA, 0, "RVL data is damaged"),
        (compressed(b"cut", form="32FC1; compressedDepth png"), CAMERA, 0, "cannot be decoded"),
    ],
)
def test_depth_that_cannot_be_used_gets_a_note(tmp_path, message, lens, delay, note):
    capture = with_depth(
        tmp_path, message, ("/aligned_depth/camera_info", TIMES[0], camera_info(lens)), delay=delay
    )
    assert_poses(capture, POSES)
    assert not any(photo.depth for photo in capture.photos)
    assert note in " ".join(capture.notes)


@pytest.mark.parametrize(
    ("images", "info", "frame"),
    [
        ("/device_0/Color_0/image/data", "/device_0/Color_0/info/camera_info", ""),
        ("/rgb", "/calib/rgb", "optical"),
    ],
)
def test_calibration_is_found_outside_the_images_namespace(tmp_path, images, info, frame):
    messages = [
        *filmed(topic=images)[1:],
        (info, TIMES[0], camera_info(CAMERA, frame=frame)),
        ("/other/image", TIMES[0], image(ORANGE[..., 0], "mono8", "other")),
        ("/other/camera_info", TIMES[0], camera_info(zoomed(CAMERA, 2), frame="other")),
    ]
    assert_poses(read_capture(write_bag(tmp_path / "run.bag", messages + THROUGH_TF)), POSES)


@pytest.mark.parametrize(("left_frame", "offset"), [("optical", 0.12), ("left_optical", 0)])
def test_right_camera_in_the_left_ones_frame_is_moved_by_the_baseline(tmp_path, left_frame, offset):
    right = filmed(info=camera_info(CAMERA, frame="optical", baseline=0.12))
    left = ("/left/camera_info", TIMES[0], camera_info(CAMERA, frame=left_frame))
    capture = read_capture(write_bag(tmp_path / "run.bag", [*right, left, *THROUGH_TF]))
    assert_poses(capture, [from_step([-offset, 0, 0, 0, 0, 0]) @ pose for pose in POSES])


def test_images_in_their_own_frame_are_not_moved_by_the_baseline(tmp_path):
    right = filmed(info=camera_info(CAMERA, frame="infra1", baseline=0.05))
    left = ("/left/camera_info", TIMES[0], camera_info(CAMERA, frame="infra1"))
    assert_poses(read_capture(write_bag(tmp_path / "run.bag", [*right, left, *THROUGH_TF])), POSES)


def test_last_static_transform_holds(tmp_path):
    early = (
        "/tf_static",
        TIMES[0] - 1,
        tf(("base_link", "link", MAP_FROM_ODOM), ("old", "optical", MAP_FROM_ODOM)),
    )
    assert_poses(read_capture(write_bag(tmp_path / "run.bag", [*filmed(), early, early, *THROUGH_TF])), POSES)


@pytest.mark.parametrize("kept", [(0, 1, 3), (1, 2)], ids=["a gap", "the ends"])
def test_no_link_is_bridged_or_extrapolated(tmp_path, kept):
    joint = [
        (
            "/tf",
            TIMES[0] + step / 10,
            tf(("base_link", "link", BASE_FROM_LINK @ from_step([1e-7 * step, *[0] * 5]))),
        )
        for step in range(16)
    ]
    base = [THROUGH_TF[2 + index] for index in kept]
    capture = read_capture(write_bag(tmp_path / "run.bag", [*filmed(), MOUNTING, CORRECTION, *joint, *base]))
    assert_poses(capture, [POSES[index] for index in kept])
    assert "no pose at their time" in capture.notes[0]


def test_trembling_joint_does_not_hide_the_odometry(tmp_path):
    joint = [
        ("/tf", time, tf(("base_link", "link", BASE_FROM_LINK @ from_step([*[0] * 5, 1e-6 * index]))))
        for index, time in enumerate(TIMES)
    ]
    wheels = moving("/odom", lambda pose: odometry("map", "base_link", pose))
    assert_poses(read_capture(write_bag(tmp_path / "a.bag", [*filmed(), MOUNTING, *joint, *wheels])), POSES)
    assert open_capture(write_bag(tmp_path / "b.bag", [*filmed(), MOUNTING, *joint])).content.count == 4


def test_arm_on_a_driving_base_gets_both_motions(tmp_path):
    messages = [*filmed(), MOUNTING]
    for index, (time, pose) in enumerate(zip(TIMES, MAP_FROM_BASE, strict=True)):
        reach = from_step([0.3 * index, 0, 0, 0, 0, 0.1 * index])
        messages += [
            ("/tf", time, tf(("base_link", "link", reach @ BASE_FROM_LINK))),
            ("/odom", time, odometry("map", "base_link", pose @ reach.inverse())),
        ]
    assert_poses(read_capture(write_bag(tmp_path / "run.bag", messages)), POSES)


def test_region_of_interest_moves_the_principal_point(tmp_path):
    kind, fields = camera_info(Camera("PINHOLE", 200, 100, (50, 52, 71, 35)))
    info = kind, fields | {"roi": {"x_offset": 40, "y_offset": 10, "width": 64, "height": 48}}
    assert_poses(read_capture(write_bag(tmp_path / "run.bag", [*filmed(info=info), *THROUGH_TF])), POSES)


@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_compressed_bag_is_read_by_its_folder_or_its_file(tmp_path, mode):
    folder = write_bag(tmp_path / "sqlite", [*filmed(), *THROUGH_TF], mode)
    for given in (folder, *folder.glob("*.db3*")):
        assert_poses(read_capture(given), POSES)


@pytest.mark.parametrize("message", [compressed, foxglove_video])
def test_h264_frames_keep_their_stamps(tmp_path, message):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.time_base = 64, 48, "yuv420p", Fraction(1, 2)
    encoder.options = {"tune": "zerolatency"}
    frames = [av.VideoFrame.from_ndarray(np.full_like(ORANGE, 50 * n), "rgb24") for n in range(4)]
    for index, frame in enumerate(frames):
        frame.pts = index
    packets = [packet for frame in (*frames, None) for packet in encoder.encode(frame)]
    video = [("/front/h264", TIMES[each.pts], message(bytes(each), form="h264")) for each in packets]
    path = write_bag(tmp_path / "mcap", [filmed()[0], *THROUGH_TF, *video])
    assert_poses(capture := read_capture(path), POSES)
    shades = [read_photo(photo.path).pixels.mean() for photo in capture.photos]
    assert shades == pytest.approx([0, 50, 100, 150], abs=4)
    with pytest.raises(InputError, match="h264 video, and has no keyframe"):
        read_capture(write_bag(tmp_path / "cut.bag", [filmed()[0], *THROUGH_TF, *video[1:]]))


def test_pose_topic_that_never_changes_is_passed_over(tmp_path):
    still = [("/dock", TIMES[0] + index, pose_stamped("map", MAP_FROM_ODOM)) for index in range(9)]
    poses = moving("/slam/pose", lambda pose: pose_stamped("map", pose))
    assert_poses(read_capture(write_bag(tmp_path / "a.bag", [*filmed(), MOUNTING, *still, *poses])), POSES)
    pictures = open_capture(write_bag(tmp_path / "b.bag", [*filmed(), *still])).content
    assert "/dock never change" in pictures.notes[1]


def test_damaged_image_costs_a_long_recording_only_that_image(tmp_path, monkeypatch):
    monkeypatch.setattr("splathloc.captures.readers.bag.MAX_UNTHINNED", 2)
    good, bad = compressed(cv2.imencode(".jpg", ORANGE)[1].tobytes()), compressed(b"cut")
    messages = [*filmed(good), ("/front/image_raw", TIMES[0] + 0.1, bad)]
    assert "1 images are left out" in open_capture(write_bag(tmp_path / "a.bag", messages)).content.notes[2]
    with pytest.raises(InputError, match="cannot be decoded"):
        open_capture(write_bag(tmp_path / "b.bag", filmed(bad)))


def test_second_bag_of_a_folder_is_mentioned(tmp_path):
    for name in ("hall.bag", "yard.bag"):
        write_bag(tmp_path / name, filmed())
    assert "yard.bag, name it" in open_capture(tmp_path).content.notes[-1]


def write_parts(folder, names):
    """Only the first part has the calibration and the mounting, which are latched."""
    messages = [*filmed(), *THROUGH_TF]
    return [
        write_bag(folder / name, [each for each in messages if (each[1] > TIMES[1]) == late])
        for late, name in enumerate(names)
    ]


@pytest.mark.parametrize(
    "names",
    [
        ("run_0.bag", "run_1.bag"),
        ("run_9.bag", "run_10.bag"),
        ("run_2023-11-14-22-13-20_0.bag", "run_2023-11-14-22-13-21_1.bag"),
        ("2023-11-14-22-13-20_0.bag", "2023-11-14-22-13-21_1.bag"),
    ],
)
def test_folder_of_a_split_recording_is_one_bag(tmp_path, names):
    write_parts(tmp_path, names)
    capture = read_capture(tmp_path)
    assert_poses(capture, POSES)
    assert f"{names[0]} to {names[1]} are read as one recording" in capture.notes[1]
    (sequence,) = list_sequences([tmp_path], None)
    assert [shot.time for shot in sequence.shots] == TIMES


def test_what_is_not_read_of_a_split_recording_is_mentioned(tmp_path):
    first, _ = write_parts(tmp_path, ["run_0.bag", "run_1.bag"])
    write_bag(tmp_path / "calibration.bag", filmed())
    (tmp_path / "run_2.bag.active").touch()
    notes = " ".join(read_capture(tmp_path).notes)
    assert "run_2.bag.active is not read" in notes
    assert "calibration.bag, name it" in notes
    alone = read_capture(first)
    assert_poses(alone, POSES[:2])
    assert "Only run_0.bag is read" in alone.notes[1]


def test_separate_runs_that_are_numbered_like_parts_are_not_joined(tmp_path):
    for run in (1, 2):
        messages = [(topic, time + 100 * run, message) for topic, time, message in filmed() + THROUGH_TF]
        write_bag(tmp_path / f"run_{run}.bag", messages)
    with pytest.raises(InputError, match=r"run_2\.bag starts 9\d s after run_1\.bag ends"):
        read_capture(tmp_path)


def test_damaged_part_is_named(tmp_path):
    _, last = write_parts(tmp_path, ["run_0.bag", "run_1.bag"])
    last.write_bytes(last.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"run_1\.bag cannot be read as a bag"):
        read_capture(tmp_path)
