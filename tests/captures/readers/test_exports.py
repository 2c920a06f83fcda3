"""The exports of scanning apps, of RTAB-Map and of the robotics data sets, all from the same poses."""

import json
import re
import shutil
import sys
import warnings
from functools import partial

import av
import cv2
import lzfse
import numpy as np
import pytest
from hypothesis import example, given, settings

from splathloc.captures.images.photos import read_photo
from splathloc.captures.images.video import read_frames
from splathloc.captures.pose_files import tum_line
from splathloc.captures.read import open_capture, read_capture
from splathloc.demo.room import mapping_poses, write_text_model
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose, from_step
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import (
    CAMERA,
    OPENGL,
    SAVED,
    assert_poses,
    posed,
    row,
    save_again,
    write_image,
    write_trajectory,
    write_transforms,
    write_video,
)
from tests.captures.readers.test_datasets import cambridge, seven_scenes, twelve_scenes

POSES = mapping_poses(4)
WORLD_FROM_CAMERA = [pose.inverse() for pose in POSES]
ARKIT = [pose.matrix @ OPENGL for pose in WORLD_FROM_CAMERA]
BODY_FROM_CAMERA = from_step([0.1, -0.05, 0.3, -1.1, 1.2, -1.3])
WORLD_FROM_BODY = [pose @ BODY_FROM_CAMERA.inverse() for pose in WORLD_FROM_CAMERA]
STAMPS = [1_700_000_000.25 + index / 2 for index in range(4)]
FRAMES = [np.full((48, 64, 3), 50 * index, np.uint8) for index in range(4)]
METRES = np.tile([0, 1.5], (12, 8))  # where there is a confidence, it is lowest in the even columns


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text))


def write_depth(depth, confidence):
    for path, values in ((depth, np.full((12, 16), 1500, np.uint16)), (confidence, np.uint8(METRES > 0))):
        path.parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(path), values)


def xyzw(pose):
    return np.roll(pose.wxyz, -1).tolist()


def polycam(folder):
    write_image(folder / "thumbnail.jpg")
    for index, matrix in enumerate(ARKIT):
        name, frames = f"8123{index}", folder / "keyframes"
        for prefix, pose in (("", np.eye(4)), ("corrected_", matrix)):
            fields = {f"t_{i}{j}": pose[i, j] for i in range(3) for j in range(4)}
            lens = {"fx": 50, "fy": 52, "cx": 31, "cy": 25, "width": 64, "height": 48}
            write(frames / f"{prefix}cameras/{name}.json", fields | lens)
            write_image(frames / f"{prefix}images/{name}.jpg")
        write_depth(frames / f"depth/{name}.png", frames / f"confidence/{name}.png")


def stray_scanner(folder, own_intrinsics=False):
    write(folder / "camera_matrix.csv", f"{9 if own_intrinsics else 50}, 0.0, 31\n0.0, 52, 25\n0.0, 0.0, 1.0")
    names, values = (
        (", fx, fy, cx, cy, distortion_center_x", ", 50, 52, 31, 25, ") if own_intrinsics else ("", "")
    )
    lines = [f"timestamp, frame, x, y, z, qx, qy, qz, qw{names}"]
    for index, pose in enumerate(WORLD_FROM_CAMERA):
        lines.append(
            ", ".join(map(str, [70 + index / 60, f"{index:06d}", *pose.translation, *xyzw(pose)])) + values
        )
        write_depth(folder / f"depth/{index:06d}.png", folder / f"confidence/{index:06d}.png")
    write(folder / "odometry.csv", "\n".join(lines))
    write_video(folder / "rgb.mp4", FRAMES)


def newer_stray_scanner(folder):
    stray_scanner(folder, own_intrinsics=True)


def first_stray_scanner(folder):
    stray_scanner(folder)
    for path in folder.glob("depth/*.png"):
        np.save(path.with_suffix(".npy"), cv2.imread(str(path), cv2.IMREAD_UNCHANGED))
        path.unlink()


def record3d(folder, metadata="metadata.json", images="rgb"):
    poses = [[*xyzw(pose), *pose.translation] for pose in map(Pose.from_matrix, ARKIT)]
    write(folder / metadata, {"poses": poses, "K": [50, 0, 0, 0, 52, 0, 31, 25, 1], "w": 64, "h": 48})
    for index in range(4):
        write_image(folder / images / f"{index}.jpg")


def r3d(folder):
    record3d(folder, "metadata", "rgbd")
    for index in range(4):
        sure = index < 3  # the last is as the Face ID camera's: no confidence, and NaN for no reading
        metres = np.where(METRES > 0, METRES, 9 if sure else np.nan).astype("<f4")
        (folder / f"rgbd/{index}.depth").write_bytes(lzfse.compress(metres.tobytes()))
        if sure:
            (folder / f"rgbd/{index}.conf").write_bytes(lzfse.compress(np.uint8(METRES > 0).tobytes()))


def record3d_with_one_channel(folder):
    record3d(folder)
    (folder / "depth").mkdir()
    for index in range(4):
        encoder = av.CodecContext.create("exr", "w")
        encoder.width, encoder.height, encoder.pix_fmt = 16, 12, "grayf32le"
        packets = [
            *encoder.encode(av.VideoFrame.from_ndarray(np.float32(METRES), "grayf32le")),
            *encoder.encode(),
        ]
        before, found, after = bytes(packets[0]).partition(b"\x13\0\0\0Y")
        (folder / f"depth/{index}.exr").write_bytes(before + found[:-1] + b"RZ"[index % 2 :][:1] + after)


def record3d_with_exr(folder):
    record3d(folder / "EXR_RGBD")
    (folder / "EXR_RGBD/depth").mkdir()
    for index, kind in enumerate(["half", "float"] * 2):
        encoder = av.CodecContext.create("exr", "w")
        encoder.width, encoder.height, encoder.pix_fmt, encoder.options = (
            16,
            12,
            "gbrpf32le",
            {"format": kind},
        )
        red = np.float32(METRES[..., None] * [1, 0, 0])
        packets = [*encoder.encode(av.VideoFrame.from_ndarray(red, "gbrpf32le")), *encoder.encode()]
        (folder / f"EXR_RGBD/depth/{index}.exr").write_bytes(bytes(packets[0]))


def scanner_app(folder):
    for index in range(8):
        fields = {
            "cameraPoseARFrame": ARKIT[index // 2].ravel().tolist(),
            "intrinsics": [50, 0, 31, 0, 52, 25, 0, 0, 1],
        }
        write(folder / f"frame_{index:05d}.json", fields)
        write_depth(folder / f"depth_{index:05d}.png", folder / f"conf_{index:05d}.png")
        if index % 2 == 0:
            write_image(folder / f"frame_{index:05d}.jpg")
    write_image(folder / "textured_output.jpg")


def rtabmap(folder, file="scan_camera_poses.txt", poses=WORLD_FROM_CAMERA, names=None):
    rows = [row(STAMPS[i], *pose.translation, *xyzw(pose), 2 * i + 1) for i, pose in enumerate(poses)]
    write(folder / file, "#timestamp x y z qx qy qz qw id\n" + "".join(rows))
    for name in names or [f"{stamp:f}" for stamp in STAMPS]:
        write_image(folder / f"scan_rgb/{name}.jpg")
        write_depth(folder / f"scan_depth/{name}.png", folder / f"scan_confidence/{name}.png")
        storage = cv2.FileStorage(".yaml", cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
        matrix = np.array([[50, 0, 30.5, 0], [0, 52, 24.5, 0], [0, 0, 1, 0]])
        fields = {
            "camera_matrix": matrix[:, :3],
            "projection_matrix": matrix,
            "local_transform": BODY_FROM_CAMERA.matrix[:3],
        }
        for key, value in (fields | {"image_width": 64, "image_height": 48}).items():
            storage.write(key, value)
        write(folder / f"scan_calib/{name}.yaml", storage.releaseAndGetString())


def rtabmap_robot_poses_by_id(folder):
    rtabmap(folder, "scan_poses.txt", WORLD_FROM_BODY, names=[1, 3, 5, 7])


def euroc(folder):
    rows = [
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], "
        "q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], v [m s^-1]"
    ]
    for stamp, pose in zip(STAMPS, WORLD_FROM_BODY, strict=True):
        rows.append(",".join(map(str, [round(stamp * 1e9), *pose.translation, *pose.wxyz, 0.3])))
        for camera in ("cam0", "cam1"):
            write_image(folder / f"mav0/{camera}/data/{round(stamp * 1e9)}.png", mode="L")
    write(folder / "mav0/state_groundtruth_estimate0/data.csv", "\n".join(rows))
    sensor = {
        "T_BS": {"rows": 4, "cols": 4, "data": BODY_FROM_CAMERA.matrix.ravel().tolist()},
        "resolution": [64, 48],
        "camera_model": "pinhole",
        "intrinsics": [50, 52, 30.5, 24.5],
        "distortion_model": "radial-tangential",
        "distortion_coefficients": [0, 0, 0, 0],
    }
    write(folder / "mav0/cam0/sensor.yaml", sensor)


def kitti(folder, poses="poses.txt"):
    colour_from_grey, k = from_step([0.06, 0.001, 0.003, 0, 0, 0]), [[50, 0, 30.5], [0, 52, 24.5], [0, 0, 1]]
    write(
        folder / "calib.txt",
        row("P0:", *(k @ np.eye(3, 4)).ravel()) + row("P2:", *(k @ colour_from_grey.matrix[:3]).ravel()),
    )
    write(
        folder / poses,
        "".join(row(*(pose @ colour_from_grey).matrix[:3].ravel()) for pose in WORLD_FROM_CAMERA),
    )
    for index in range(8):
        write_image(folder / f"image_{2 + index % 2}/{index // 2:06d}.png")


WITH_DEPTH = [
    polycam,
    stray_scanner,
    newer_stray_scanner,
    first_stray_scanner,
    r3d,
    record3d_with_exr,
    record3d_with_one_channel,
    scanner_app,
    rtabmap,
    rtabmap_robot_poses_by_id,
]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("export", [*WITH_DEPTH, euroc, kitti])
def test_export_gives_its_photos_in_metres_at_their_poses(tmp_path, export, zipped):
    export(source := tmp_path / "shared/scan")
    if zipped:
        source = tmp_path / shutil.make_archive(tmp_path / "scan", "zip", tmp_path / "shared")
    before = set(tmp_path.glob("shared/**/*"))
    capture = read_capture(source, scratch=tmp_path / "scratch")
    assert_poses(capture, POSES)
    assert capture.unit == "m"
    for depth in (photo.depth for photo in capture.photos if export in WITH_DEPTH):
        np.testing.assert_allclose(cv2.imread(str(depth.path), cv2.IMREAD_UNCHANGED) * depth.unit, METRES)
    assert set(tmp_path.glob("shared/**/*")) == before


@pytest.mark.parametrize("export", [polycam, stray_scanner])
def test_second_reading_keeps_the_working_copies_so_that_a_build_resumes(tmp_path, export):
    export(tmp_path / "scan")
    archive, stamps = tmp_path / shutil.make_archive(tmp_path / "scan", "zip", tmp_path / "scan"), []
    for _ in range(2):
        read_capture(archive, scratch=tmp_path / "scratch")
        stamps.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("scratch/**/*.*")})
    assert stamps[0] == stamps[1]


@pytest.mark.parametrize("first", [0, -1], ids=["all shown", "the first hidden from players"])
def test_stray_scanners_rows_meet_their_own_frames(tmp_path, first):
    stray_scanner(tmp_path)
    write_video(tmp_path / "rgb.mp4", FRAMES, first=first)
    assert len(list(read_frames(tmp_path / "rgb.mp4"))) == 4 + first
    shades = [read_photo(photo.path).pixels.mean() for photo in read_capture(tmp_path).photos]
    assert shades == pytest.approx([0, 50, 100, 150], abs=4)

    lines = (tmp_path / "odometry.csv").read_text().splitlines()
    write(tmp_path / "odometry.csv", "\n".join(lines[:2] + lines[3:]))
    shades = [read_photo(photo.path).pixels.mean() for photo in read_capture(tmp_path).photos]
    assert shades == pytest.approx([0, 100, 150], abs=4)


def test_stray_scanner_without_poses_is_left_to_sfm(tmp_path):
    stray_scanner(tmp_path)
    write(tmp_path / "odometry.csv", f"timestamp, frame, x, y, z, qx, qy, qz, qw\n70.1, 000000{', nan' * 7}")
    pictures = open_capture(tmp_path).content
    assert (pictures.source.name, pictures.count, pictures.camera) == ("rgb.mp4", 4, CAMERA)


@pytest.mark.parametrize("export", [polycam, r3d, scanner_app, rtabmap_robot_poses_by_id, euroc, kitti])
def test_damaged_first_photo_costs_only_itself(tmp_path, export):
    export(tmp_path)
    first = read_capture(tmp_path).photos[0]
    first.path.write_bytes(b"")
    capture = read_capture(tmp_path)
    assert_poses(capture, POSES[1:])
    assert f"cannot be read: {first.name}." in " ".join(capture.notes)


@pytest.mark.parametrize(
    ("export", "name"),
    [
        (polycam, "keyframes/corrected_cameras/81230.json"),
        (scanner_app, "frame_00000.json"),
        (rtabmap_robot_poses_by_id, "scan_calib/1.yaml"),
    ],
)
def test_damaged_file_of_one_frame_costs_only_its_photo(tmp_path, export, name):
    export(tmp_path)
    write(tmp_path / name, "")
    capture = read_capture(tmp_path)
    assert_poses(capture, POSES[1:])
    assert [name in note for note in capture.notes if "Left out" in note] == [True]


def test_frames_that_are_mostly_damaged_are_refused(tmp_path):
    polycam(tmp_path)
    for index in range(3):
        write(tmp_path / f"keyframes/corrected_cameras/8123{index}.json", "{}")
    with pytest.raises(InputError, match=r"81230\.json has no width"):
        read_capture(tmp_path)


def test_record3d_frame_without_a_pose_is_left_out(tmp_path):
    record3d(tmp_path)
    fields = json.loads((tmp_path / "metadata.json").read_text())
    fields["poses"][0] = [0] * 7
    fields["perFrameIntrinsicCoeffs"] = [[9, 9, 9, 9], *[[50, 52, 31, 25]] * 3]
    write(tmp_path / "metadata.json", fields)
    capture = read_capture(tmp_path)
    assert_poses(capture, POSES[1:])
    assert [photo.name for photo in capture.photos] == ["1.jpg", "2.jpg", "3.jpg"]
    assert "cannot be read: 0.jpg" in capture.notes[0]


def test_polycam_without_corrections_says_so(tmp_path):
    polycam(tmp_path)
    shutil.rmtree(tmp_path / "keyframes/corrected_cameras")
    capture = read_capture(tmp_path)
    assert_poses(capture, [Pose.from_matrix(OPENGL)] * 4)
    assert any("the poses are ARKit's" in note for note in capture.notes)


def test_r3d_file_loses_only_its_depth_without_lzfse(tmp_path, monkeypatch):
    r3d(tmp_path / "scan")
    save_again(tmp_path, SAVED["UTF-16"], "metadata")
    archive = tmp_path / shutil.make_archive(tmp_path / "scan", "zip", tmp_path / "scan")
    monkeypatch.setitem(sys.modules, "lzfse", None)
    capture = read_capture(archive.rename(tmp_path / "scan.r3d"))
    assert_poses(capture, POSES)
    assert "depth of 4 photos is not used" in capture.notes[0]
    assert "splathloc[record3d]" in capture.notes[0]


@pytest.mark.parametrize(
    ("export", "name", "damage"),
    [
        (r3d, "rgbd/2.depth", lambda data: data[:-9]),
        (r3d, "rgbd/2.depth", lambda _: b""),
        (r3d, "rgbd/2.depth", lambda _: lzfse.compress(bytes(4 * 191))),
        (r3d, "rgbd/2.conf", lambda _: lzfse.compress(bytes(48))),
        (first_stray_scanner, "depth/000002.npy", lambda data: data[:-9]),
    ],
)
def test_damaged_array_is_named(tmp_path, export, name, damage):
    export(tmp_path)
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    capture = read_capture(tmp_path)
    assert [bool(photo.depth) for photo in capture.photos] == [True, True, False, True]
    assert name in capture.notes[0]


@pytest.mark.parametrize(
    ("export", "name"), [(r3d, "metadata"), (record3d_with_exr, "EXR_RGBD/metadata.json")]
)
def test_record3d_with_empty_metadata_is_not_taken_for_plain_photos(tmp_path, export, name):
    export(tmp_path)
    write(tmp_path / name, "")
    with pytest.raises(InputError, match=f"{name} is not JSON"):
        open_capture(tmp_path)


def test_record3d_without_motion_is_left_to_sfm(tmp_path):
    r3d(tmp_path)
    fields = json.loads((tmp_path / "metadata").read_text())
    write(tmp_path / "metadata", fields | {"poses": [[0, 0, 0, 1, 0, 0, 0]] * 4})
    pictures = open_capture(tmp_path).content
    assert (pictures.count, pictures.camera) == (4, CAMERA)


def test_damaged_depth_costs_only_that_photos_depth(tmp_path):
    record3d_with_exr(tmp_path)
    write(tmp_path / "EXR_RGBD/depth/2.exr", "not an image")
    capture = read_capture(tmp_path)
    assert [bool(photo.depth) for photo in capture.photos] == [True, True, False, True]
    assert "2.exr cannot be decoded" in capture.notes[0]


def test_kitti_as_published_finds_its_poses_and_names_the_second_camera(tmp_path):
    kitti(tmp_path / "sequences/07", "../../poses/07.txt")
    capture = read_capture(tmp_path / "sequences/07")
    assert_poses(capture, POSES)
    assert "image_3" in capture.notes[0]


def test_euroc_without_poses_leaves_one_camera_to_sfm(tmp_path):
    euroc(tmp_path)
    shutil.rmtree(tmp_path / "mav0/state_groundtruth_estimate0")
    pictures = open_capture(tmp_path).content
    assert (pictures.root, pictures.count, pictures.camera) == (tmp_path / "mav0/cam0/data", 4, CAMERA)


def test_euroc_without_photos_says_so(tmp_path):
    euroc(tmp_path)
    for path in tmp_path.glob("mav0/cam0/data/*"):
        path.unlink()
    with pytest.raises(InputError, match="cam0/data holds no photos"):
        read_capture(tmp_path)


def colmap(folder):
    write_text_model(posed(folder / "images"), folder)


def listed_run(folder):
    write_trajectory(folder / "groundtruth.txt", photos := posed(folder / "rgb"), STAMPS)
    write(folder / "camera.txt", str(CAMERA))
    for name in ("rgb.txt", "depth.txt"):
        write(folder / name, "".join(row(t, f"rgb/{p.name}") for t, p in zip(STAMPS, photos, strict=True)))


def transforms(folder):
    write_transforms(folder / "transforms.json", posed(folder / "images"))


@pytest.mark.parametrize(
    ("export", "name"),
    [
        (colmap, "sparse/0/images.txt"),
        (colmap, "sparse/0/cameras.txt"),
        (transforms, "transforms.json"),
        (polycam, "keyframes/corrected_cameras/81230.json"),
        (newer_stray_scanner, "odometry.csv"),
        (stray_scanner, "camera_matrix.csv"),
        (record3d, "metadata.json"),
        (scanner_app, "frame_00002.json"),
        (rtabmap_robot_poses_by_id, "scan_poses.txt"),
        (euroc, "mav0/cam0/sensor.yaml"),
        (kitti, "calib.txt"),
        (kitti, "poses.txt"),
        (listed_run, "rgb.txt"),
        (listed_run, "depth.txt"),
        (seven_scenes, "TestSplit.txt"),
        (seven_scenes, "seq-02/frame-000000.pose.txt"),
        (twelve_scenes, "info.txt"),
        (twelve_scenes, "split.txt"),
        (cambridge, "reconstruction.nvm"),
        (cambridge, "dataset_test.txt"),
    ],
)
def test_any_text_gives_poses_or_a_refusal_that_names_the_capture(tmp_path, export, name):
    export(tmp_path / "scan")
    good = (tmp_path / "scan" / name).read_text()

    def poses(_):
        capture = open_capture(tmp_path / "scan", scratch=tmp_path / "scratch").content
        return [photo.camera_from_world.matrix for photo in getattr(capture, "photos", ())]

    @settings(SEEDED, max_examples=40)
    @given(damaged([good]))
    def check(text):
        assert_read_or_refused(poses, tmp_path / "scan" / name, text, naming=tmp_path)

    check()


def colmap_with_points(folder):
    colmap(folder)
    points = "".join(row(i, 0.5 * i, -1.5, 2, 9, 9, 9, 0.5, 1, i, 2, i, 4, i) for i in (1, 2, 3))
    write(folder / "sparse/0/points3D.txt", f"# 3D point list\n{points}")


def colmap_with_test_list(folder):
    colmap_with_points(folder)
    write(folder / "sparse/0/list_test.txt", 'a.jpg\n"images/c.jpg" 1 2 3\n')


def timed_kitti(folder):
    kitti(folder)
    times = [f"{index / 10:e}" for index in range(4)]
    write(folder / "times.txt", "".join(map(row, times)))
    rows = zip(times, WORLD_FROM_CAMERA, strict=True)
    write(folder / "poses.txt", "".join(tum_line(float(time), pose) for time, pose in rows))


def with_sfm_lists(dataset, folder):
    for name, part in zip(("train", "test"), dataset(folder), strict=True):
        rows = (row(p.name, *p.camera_from_world.wxyz, *p.camera_from_world.translation, 52.6) for p in part)
        write(folder / f"scene_{name}.txt", "".join(rows))


@pytest.mark.parametrize(
    ("export", "name", "split"),
    [
        (colmap_with_points, "sparse/0/points3D.txt", "mapping"),
        (colmap_with_test_list, "sparse/0/list_test.txt", "mapping"),
        (colmap_with_test_list, "sparse/0/list_test.txt", "queries"),
        (timed_kitti, "times.txt", "mapping"),
        (partial(with_sfm_lists, seven_scenes), "scene_train.txt", "mapping"),
        (partial(with_sfm_lists, twelve_scenes), "scene_test.txt", "queries"),
    ],
)
def test_any_list_gives_finite_points_cameras_and_poses_or_a_refusal(tmp_path, export, name, split):
    export(tmp_path)
    good = (tmp_path / name).read_text()

    def values(_):
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            capture = read_capture(tmp_path, split=split)
        parts = [
            np.r_[p.camera_from_world.matrix.ravel(), p.camera.params, capture.points[p.seen_points].ravel()]
            for p in capture.photos
        ]
        return np.square(np.concatenate(parts))  # as every distance does

    @SEEDED
    @given(damaged([good]))
    @example(re.sub(r"\S+( 52.6| 9 9 9)", r"1e300\1", good))  # a last coordinate
    @example(re.sub(r"(seq|frame)-", r"\1-" + "9" * 5000, good, count=1))  # more digits than int() takes
    def check(text):
        assert_read_or_refused(values, tmp_path / name, text, naming=tmp_path)

    assert values(good).any()
    check()
