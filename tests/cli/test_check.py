import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from splathloc.demo.room import room_camera, write_text_model
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.splats.ply import write_ply
from tests.captures.bags import image, write_bag
from tests.captures.forms import CAMERA, OPENGL, posed, write_image, write_video
from tests.cli.commands import run
from tests.splats.test_ply import random_gaussians


def check(*arguments):
    return json.loads(run("check", *arguments, "--json").stdout)


def test_report_names_the_convention_and_leaves_the_capture_alone(room, tmp_path):
    shutil.copytree(room.mapping / "images", tmp_path / "images")
    flip = Pose.from_matrix(OPENGL)
    write_text_model(
        [replace(p, camera_from_world=flip @ p.camera_from_world) for p in room.mapping_photos[8:16]],
        tmp_path,
    )
    before = set(tmp_path.rglob("*"))
    report = check(tmp_path)
    assert "OpenGL or ARKit axes" in report.pop("notes")[0]
    assert report == {"photos": 8, "posed": 8, "cameras": [str(room.camera)]}
    assert set(tmp_path.rglob("*")) == before


def test_photos_without_poses_are_counted_without_sfm(tmp_path, monkeypatch):
    monkeypatch.setattr("splathloc.workflows.build_time._trial_seconds", lambda *_: 0.04)
    posed(tmp_path)
    write_image(tmp_path / "depth/a.png", mode="I;16")
    report = check(tmp_path, "--camera", CAMERA)
    assert (report["photos"], report["posed"], report["cameras"]) == (4, 0, [str(CAMERA)])
    assert "depth images: depth/a.png" in report["notes"][0]
    assert "about 1 min" in run("check", tmp_path).stdout


def test_zip_of_photos_and_bag_without_poses_are_counted(tmp_path):
    posed(tmp_path / "photos")
    frames = [("/image", time, image(np.zeros((48, 64, 3), np.uint8))) for time in range(1, 5)]
    for source in (
        shutil.make_archive(tmp_path / "a", "zip", tmp_path / "photos"),
        write_bag(tmp_path / "a.bag", frames),
    ):
        assert (report := check(source))["photos"] == 4
        assert report["posed"] == 0


def test_unit_that_contradicts_the_positions_is_refused(tmp_path):
    posed(tmp_path)
    (tmp_path / "grid.csv").write_text("name,x_ft,y_ft,z_ft\na,0,0,0\nb,9,0,0\nc,0,9,0")
    with pytest.raises(InputError, match=r"--unit is m, but .* in ft"):
        check(tmp_path, "--positions", tmp_path / "grid.csv", "--unit", "m")


def test_damaged_photo_is_left_out_of_the_count(tmp_path):
    path = posed(tmp_path)[1].path
    path.write_bytes(path.read_bytes()[:-40])
    report = check(tmp_path)
    assert report["photos"] == 3
    assert "b.jpg cannot be decoded" in report["notes"][0]


def test_video_is_counted_by_its_frames(tmp_path):
    video = write_video(tmp_path / "walk.mp4", [np.zeros((48, 64, 3), np.uint8)] * 5)
    assert check(video)["photos"] == 5
    assert run("check", tmp_path).stdout.split()[:2] == ["Capture", "video"]
    with pytest.raises(InputError, match=r"ends at 0\.5s, before 9s"):
        check(video, "--distance", "0s", "9s", 1)
    (tmp_path / "known.txt").write_text("0s 0 0 0\n0.1s 1 0 0\n0.2s 2 0 0\n")
    with pytest.raises(InputError, match="on one line"):
        check(video, "--positions", tmp_path / "known.txt")


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (lambda photos: [photo.path.unlink() for photo in photos[2:]], [], "SfM needs 3"),
        (
            lambda photos: [photo.path.write_bytes(photo.path.read_bytes()[:-40]) for photo in photos[1:]],
            [],
            r"b\.jpg cannot be decoded",
        ),
        (len, ["--distance", "a.jpg", "x.jpg", 1], r"x\.jpg, which is no photo's name"),
        (len, ["--camera", "PINHOLE 64 64 50 50 32 32"], "another aspect ratio"),
        (len, ["--topic", "/image"], "--topic is for ROS bags"),
        (
            lambda photos: write_text_model(
                [replace(p, camera_from_world=Pose.identity()) for p in photos], photos[0].path.parent
            ),
            [],
            "one spot",
        ),
    ],
)
def test_what_build_would_refuse_is_refused(tmp_path, spoil, flags, message):
    spoil(posed(tmp_path))
    with pytest.raises(InputError, match=message):
        check(tmp_path, *flags)


@pytest.mark.parametrize(
    ("length", "cause"), [(None, "does not look like the photos"), (-100, "is cut short")]
)
def test_splats_stop_the_build_only_if_they_were_asked_for(tmp_path, length, cause):
    write_text_model(posed(tmp_path / "images", camera=room_camera(96)), tmp_path)
    write_ply(random_gaussians(), path := tmp_path / "splats.ply")
    path.write_bytes(path.read_bytes()[:length])
    assert cause in check(tmp_path)["notes"][-1]
    with pytest.raises(InputError, match=cause):
        check(tmp_path, "--splats", path)
