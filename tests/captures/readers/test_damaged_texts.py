"""Whatever a text file of a capture holds, it gives a result or a clear refusal."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given, settings

from splathloc.captures.pose_files import tum_line
from splathloc.captures.read import open_capture, read_capture
from splathloc.demo.room import write_text_model
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import (
    CAMERA,
    posed,
    row,
    write_trajectory,
    write_transforms,
)
from tests.captures.readers.exports import (
    STAMPS,
    WORLD_FROM_CAMERA,
    euroc,
    kitti,
    newer_stray_scanner,
    polycam,
    record3d,
    rtabmap_robot_poses_by_id,
    scanner_app,
    stray_scanner,
    write,
)
from tests.captures.readers.test_datasets import cambridge, seven_scenes, twelve_scenes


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
        (colmap_with_points, "sparse/0/images.txt", "mapping"),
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
    @example(re.sub(r"\S+( 52.6| 9 9 9| 1 a\.jpg)", r"1e300\1", good))  # a last coordinate
    @example(re.sub(r"(seq|frame)-", r"\1-" + "9" * 5000, good, count=1))  # more digits than int() takes
    def check(text):
        assert_read_or_refused(values, tmp_path / name, text, naming=tmp_path)

    assert values(good).any()
    check()
