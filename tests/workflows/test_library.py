"""The functions that `splathloc` exports, called as an integrator would."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

import splathloc
import splathloc_client
from splathloc import InputError, Photo
from splathloc.captures.images.photos import read_photo
from splathloc.captures.pose_files import hloc_line
from splathloc.geometry.pose import from_step
from splathloc.scenes.store import read_manifest
from splathloc.workflows.arguments import as_capture
from tests.cli.commands import run

QUICK = {"preset": "fast", "settings": {"steps": 150}}


def in_memory(photos):
    """Every form of image, camera and pose in turn."""
    for index, photo in enumerate(photos):
        pose, text = photo.camera_from_world.inverse(), str(photo.camera)
        images = read_photo(photo.path).pixels, photo.path.read_bytes(), photo.path
        cameras = photo.camera, text, splathloc_client.Camera.from_string(text)
        poses = splathloc_client.Pose.from_matrix(pose.matrix), pose, pose.matrix.tolist()
        yield Photo(images[index % 3], cameras[index % 3], poses[index % 3], name=f"día 1/{photo.name}")


def test_a_map_is_built_extended_and_scored_from_memory_in_silence(room, tmp_path, device, capfd):
    folder, quietly = str(tmp_path / "map"), {"device": str(device), "progress": False}
    built = splathloc.build(in_memory(room.mapping_photos[8:16]), folder, unit="m", **QUICK, **quietly)
    assert (built.photos, built.photos_used, built.localized, built.unit) == (8, 8, 8, "m")
    assert built.version == read_manifest(tmp_path / "map").version

    extended = splathloc.extend(folder, in_memory(room.mapping_photos[14:22]), unit="m", **QUICK, **quietly)
    assert (extended.blocks, extended.frame_id, extended.frame_changed) == (2, built.frame_id, False)
    assert json.loads(json.dumps(extended.as_dict()))["map_folder"] == folder
    assert str(extended).startswith(f"Extended {folder} in ")

    black = Photo(np.zeros((240, 320), np.uint8), room.camera, np.eye(4))
    scored = splathloc.evaluate(folder, [black, *in_memory(room.query_photos[12:15])], **quietly)
    assert (scored.queries, scored.localized, scored.wrong_poses) == (4, 3, 0)
    assert [(s.name, s.reason) for s in scored.scores[:2]] == [
        ("000000.png", "no_texture"),
        ("día 1/frame-012.jpg", None),
    ]
    assert scored.scores[1].translation_error < 0.05
    assert capfd.readouterr() == ("", "")


def test_photos_without_poses_are_left_to_sfm(room):
    photos = [Photo(photo.path.read_bytes()) for photo in room.mapping_photos[:4]]
    report = splathloc.check(photos, camera=room.camera, estimate_time=False)
    assert (report.photos, report.posed, report.cameras) == (4, 0, (room.camera,))


def test_the_same_photos_leave_their_copies_untouched_and_others_replace_them(room, tmp_path):
    def copies(photos):
        folder = as_capture(in_memory(photos), None, tmp_path)[0]
        return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.jpg")}

    first = copies(room.mapping_photos[:4])
    assert copies(room.mapping_photos[:3]).items() < first.items()


PIXELS, CAMERA = np.zeros((48, 64), np.uint8), "PINHOLE 64 48 50 50 32 24"


@pytest.mark.parametrize(
    ("photos", "message"),
    [
        ([], "no photos"),
        (Photo(PIXELS), "the photos are a Photo"),
        ([Photo(PIXELS, name=7), Photo(PIXELS, name="7.png/a")], "photo 1: 7.png/a.png cannot be written"),
        ([Photo(PIXELS, name="a" * 300)], "File name too long"),
        (["a.jpg"], "photo 0 is a str"),
        ([Photo(PIXELS), Photo(PIXELS.astype(float))], "photo 1: image is a float64 array"),
        ([Photo(cv2.UMat(PIXELS))], "its image is a UMat"),
        ([Photo("absent.jpg")], "absent.jpg"),
        ([Photo(PIXELS, None, np.eye(4))], "needs a camera"),
        ([Photo(PIXELS, CAMERA, np.diag([2, 2, 2, 1]))], "not rigid"),
        ([Photo(PIXELS, CAMERA, np.eye(4)), Photo(PIXELS, CAMERA)], "000001.png has no pose"),
        ([Photo(PIXELS, CAMERA), Photo(PIXELS)], "the same camera"),
        ([Photo(PIXELS, name="a.jpg"), Photo(PIXELS, name="A.png")], "also called"),
        *(([Photo(PIXELS, name=name)], "cannot be a photo's name") for name in ("../a", "/a", "a\nb", "")),
    ],
)
def test_photos_that_make_no_capture_are_refused(photos, message):
    with pytest.raises(InputError, match=message):
        splathloc.check(photos)


@pytest.mark.parametrize("options", [{"preset": "best"}, {"settings": {"stepz": 1}}, {"topics": "/image"}])
def test_a_bad_argument_is_an_input_error_and_makes_no_folder(room, tmp_path, options):
    with pytest.raises(InputError, match=r"preset|stepz|topics"):
        splathloc.build(room.mapping, tmp_path / "map", **options)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def lines(room):
    """Another method's answers: one is 30 cm off, one a metre, and the last four photos have none."""
    errors = [0.3, 1.0, *[0.0] * 18]
    return [
        hloc_line(photo.name, (from_step([error, 0, 0, 0, 0, 0]) @ photo.camera_from_world).inverse())
        for photo, error in zip(room.query_photos, errors, strict=False)
    ]


@pytest.mark.parametrize("prefix", ["", "query/images/"])
def test_another_methods_pose_file_is_scored(room, room_map, lines, tmp_path, prefix):
    path, page = tmp_path / "hloc.txt", tmp_path / "report.html"
    path.write_text(
        "".join(prefix + line for line in [*lines, "other.jpg 1 0 0 0 0 0 0"]), "utf-16", newline="\r\n"
    )
    result = run("eval", room_map, room.queries, "--score", path, "--json", "--report", page)
    summary = json.loads(result.stdout)
    assert (summary["localized"], summary["reasons"], summary["latency"]) == (20, {"not_in_file": 4}, None)
    assert summary["recall"][1]["share"] == 18 / 24
    assert summary["wrong_poses"] == 1 + (summary["scene_depth"] < 3)
    assert "other.jpg" in result.stderr
    assert "not in file" in page.read_text()


def test_hlocs_names_without_folders_are_matched_unless_two_photos_share_one(room, room_map, lines, tmp_path):
    (path := tmp_path / "hloc.txt").write_text("".join(lines))
    photos = list(in_memory(room.query_photos[:3]))
    errors = [each.translation_error for each in splathloc.evaluate(room_map, photos, score=path).scores]
    np.testing.assert_allclose(errors, [0.3, 1, 0], atol=1e-9)
    with pytest.raises(InputError, match="Write it with its folder"):
        splathloc.evaluate(room_map, [*photos, replace(photos[0], name="día 2/frame-000.jpg")], score=path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame-000.jpg 1 0 0 0 0 0\n", "line 1: expected `name qw"),
        ("frame-000.jpg 1 2 3 1 0 0 0\n", "quaternion has length"),
        ("frame-000.jpg 1 0 0 0 0 0 0\n" * 2, "line 2: it gives frame-000.jpg a second pose"),
        ("a.jpg 1 0 0 0 0 0 0\n", "names a.jpg, but the queries are frame-000.jpg"),
    ],
)
def test_a_pose_file_that_cannot_be_scored_is_refused(room, room_map, tmp_path, text, message):
    (tmp_path / "hloc.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        splathloc.evaluate(room_map, room.queries, score=tmp_path / "hloc.txt")


def test_the_scored_file_is_never_an_output(room, room_map, lines, tmp_path):
    (path := tmp_path / "hloc.txt").write_text("".join(lines))
    with pytest.raises(InputError, match="one of this run's inputs"):
        splathloc.evaluate(room_map, room.queries, score=path, poses=path)
