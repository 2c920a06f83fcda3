"""The exports of scanning apps, of RTAB-Map and of the robotics data sets, all from the same poses."""

import json
import shutil
import sys

import cv2
import lzfse
import numpy as np
import pytest

from splathloc.captures.images.photos import read_photo
from splathloc.captures.images.video import read_frames
from splathloc.captures.read import open_capture, read_capture
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from tests.captures.forms import (
    CAMERA,
    OPENGL,
    SAVED,
    assert_poses,
    save_again,
    write_video,
)
from tests.captures.readers.exports import (
    FRAMES,
    METRES,
    POSES,
    euroc,
    first_stray_scanner,
    kitti,
    newer_stray_scanner,
    polycam,
    r3d,
    record3d,
    record3d_with_exr,
    record3d_with_one_channel,
    rtabmap,
    rtabmap_robot_poses_by_id,
    scanner_app,
    stray_scanner,
    write,
)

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


@pytest.mark.parametrize("extra", ["s,-,m,m,m,,,,", "-,,,,,,,,", "69.9,,,,,,,,"])
def test_row_of_no_frame_does_not_shift_stray_scanners_poses(tmp_path, extra):
    stray_scanner(tmp_path)
    clean = [photo.camera_from_world for photo in read_capture(tmp_path).photos]
    header, *rows = (tmp_path / "odometry.csv").read_text().splitlines()
    write(tmp_path / "odometry.csv", "\n".join([header, extra, *rows]))
    capture = read_capture(tmp_path)
    shades = [read_photo(photo.path).pixels.mean() for photo in capture.photos]
    assert shades == pytest.approx([0, 50, 100, 150], abs=4)
    assert_poses(capture, clean)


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
    with pytest.raises(InputError, match=r"81230\.json has no fx"):
        read_capture(tmp_path)


def test_record3d_frame_without_a_pose_is_left_out(tmp_path):
    record3d(tmp_path)
    fields = json.loads((tmp_path / "metadata.json").read_text())
    fields["poses"][0] = [0] * 7
    fields["perFrameIntrinsicCoeffs"] = [[9, 9, 9, 9], *[[50, 52, 30.5, 24.5]] * 3]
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
