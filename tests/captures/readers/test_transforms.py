import math
import shutil
from dataclasses import replace

import numpy as np
import pytest

from splathloc.captures.read import open_capture, read_capture
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import from_step
from tests.captures.forms import SAVED, assert_same, posed, save_again, write_image, write_transforms


@pytest.fixture
def photos(tmp_path):
    return posed(tmp_path / "images")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "transforms.json"


@pytest.mark.parametrize("save", SAVED)
def test_opengl_poses_read_however_the_file_was_saved(tmp_path, file, photos, save):
    write_transforms(file, photos)
    save_again(tmp_path, SAVED[save], "*.json")
    assert_same(read_capture(tmp_path), photos)


def test_applied_transform_and_scale_are_undone(file, photos):
    applied = from_step([1, 2, 3, -np.pi / 2, 0, 0]).matrix
    doubled = [
        replace(p, camera_from_world=replace(pose := p.camera_from_world, translation=2 * pose.translation))
        for p in photos
    ]
    saved_from_doubled = from_step([2, 4, 6, -np.pi / 2, 0, 0]).matrix
    write_transforms(
        file, doubled, saved_from_doubled, applied_transform=applied[:3].tolist(), applied_scale=2
    )
    capture = read_capture(file)
    assert_same(capture, photos)
    assert "applied_transform" in capture.notes[0]


@pytest.mark.parametrize(
    "path",
    ["./images/{stem}", "./data/shed/images/{stem}.jpg", "images\\{stem}.JPG", "C:\\me\\images\\{stem}.jpg"],
)
def test_paths_of_other_tools_find_their_files(file, photos, path):
    write_transforms(file, photos, per_frame=lambda photo: {"file_path": path.format(stem=photo.path.stem)})
    assert_same(read_capture(file), photos)


def test_field_of_view_and_image_size_make_the_camera(file, photos):
    absent = dict.fromkeys(["w", "h", "fl_x", "fl_y", "cx", "cy"])
    write_transforms(file, photos, camera_angle_x=2 * math.atan(32 / 40), **absent)
    assert str(read_capture(file).photos[0].camera) == "PINHOLE 64 48 40 40 32 24"


def test_a_frames_own_intrinsics_win(file, photos):
    write_transforms(file, photos, per_frame=lambda photo: {"fl_x": 60} if photo.name == "b.jpg" else {})
    assert [photo.camera.pinhole.fx for photo in read_capture(file).photos] == [50, 60, 50, 50]


@pytest.mark.parametrize(
    ("fields", "model", "terms"),
    [
        ({"k1": 0.1, "k2": 0.2, "p1": 0.01, "p2": 0.02}, "OPENCV", (0.1, 0.2, 0.01, 0.02)),
        ({"k1": 0.1, "k3": 0.3}, "FULL_OPENCV", (0.1, 0, 0, 0, 0.3, 0, 0, 0)),
        ({"distortion_params": [0.1, 0.2, 0, 0, 0.01, 0.02]}, "OPENCV", (0.1, 0.2, 0.01, 0.02)),
        ({"camera_model": "OPENCV_FISHEYE", "k1": 0.1, "k4": 0.4}, "OPENCV_FISHEYE", (0.1, 0, 0, 0.4)),
        ({"is_fisheye": True, "k3": 0.3}, "OPENCV_FISHEYE", (0, 0, 0.3, 0)),
    ],
)
def test_distortion_keeps_its_meaning(file, photos, fields, model, terms):
    write_transforms(file, photos, **fields)
    assert read_capture(file).photos[0].camera == Camera(model, 64, 48, (50, 52, 31, 25, *terms))


def test_smaller_copies_stand_in_for_missing_originals(tmp_path, file, photos):
    write_transforms(file, photos)
    shutil.rmtree(tmp_path / "images")
    for photo in photos:
        write_image(tmp_path / "images_4" / photo.name, (16, 12))
    assert str(read_capture(file).photos[0].camera) == "PINHOLE 16 12 12.5 13 7.75 6.25"


def test_masks_and_depth_come_along(tmp_path, file, photos):
    mask, depth = write_image(tmp_path / "m/0.png"), write_image(tmp_path / "d/0.png", mode="I;16")
    write_transforms(file, photos, per_frame=lambda _: {"mask_path": "m/0.png", "depth_file_path": "d/0.png"})
    photo = read_capture(file).photos[0]
    assert (photo.mask, photo.depth.path, photo.depth.unit) == (mask, depth, 0.001)
    assert read_capture(file, depth_scale=5000).photos[0].depth.unit == 0.0002


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: write_image(path, mode="RGBA"), "not a 16-bit grey image"),
        (lambda path: write_image(path, (48, 48), "I;16"), "another aspect ratio"),
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "cut short"),
        (lambda path: path.unlink(), "cannot be read"),
    ],
)
def test_depth_that_cannot_be_used_gets_a_note(tmp_path, file, photos, spoil, cause):
    depths = [write_image(photo.path.with_suffix(".depth.png"), mode="I;16") for photo in photos]
    spoil(depths[1])
    write_transforms(
        file,
        photos,
        per_frame=lambda p: {"depth_path": f"images/{p.path.stem}.depth.png"},
        depth_integer_scale=1,
    )
    capture = open_capture(file, verify=True).content
    assert [photo.depth and photo.depth.path for photo in capture.photos] == [depths[0], None, *depths[2:]]
    assert cause in capture.notes[0]
    assert capture.unit == "m"


def test_missing_mask_costs_only_its_photo(file, photos):
    write_transforms(file, photos, per_frame=lambda p: {"mask_path": "gone.png"} if p is photos[0] else {})
    capture = read_capture(file)
    assert_same(capture, photos[1:])
    assert "gone.png cannot be read" in capture.notes[0]


def test_damaged_photo_is_left_out_though_the_file_gives_no_size(file, photos):
    write_transforms(file, photos, w=None, h=None)
    photos[0].path.write_bytes(b"")
    assert_same(read_capture(file), photos[1:])


@pytest.mark.parametrize("value", [np.nan, np.inf, None])
def test_frame_that_the_tracker_lost_is_left_out(file, photos, value):
    lost = {"transform_matrix": [[value] * 4] * 4}
    write_transforms(file, photos, per_frame=lambda photo: lost if photo is photos[0] else {})
    capture = read_capture(file)
    assert_same(capture, photos[1:])
    assert capture.notes == ("Left out, because their transform_matrix is not finite: a.jpg.",)


def test_test_filenames_stay_out_of_the_map(file, photos):
    write_transforms(file, photos, test_filenames=["images/b.jpg"])
    assert_same(read_capture(file), [photos[0], *photos[2:]])
    assert_same(read_capture(file, split="queries"), photos[1:2])


def test_train_and_test_files_are_the_two_splits(tmp_path, photos):
    write_transforms(tmp_path / "transforms.json", photos)
    write_transforms(tmp_path / "transforms_train.json", photos[:3])
    write_transforms(tmp_path / "transforms_test.json", photos[3:])
    assert_same(read_capture(tmp_path), photos[:3])
    assert_same(read_capture(tmp_path, split="queries"), photos[3:])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"fl_x": None, "fl_y": None}, "no fl_x or camera_angle_x"),
        ({"fl_x": "50,5"}, "fl_x is '50,5'"),
        ({"fl_x": None, "camera_angle_x": 60}, "radians"),
        ({"camera_model": "ORTHOPHOTO"}, "ORTHOPHOTO is not supported"),
        ({"k4": 0.1}, "k4 means"),
        ({"is_fisheye": "False"}, "true or false"),
        ({"saved_from_world": np.diag([1.0, 1, -1, 1])}, "frame 0: a pose matrix is not rigid"),
    ],
)
def test_faulty_file_is_refused_with_its_cause(file, photos, fields, message):
    write_transforms(file, photos, **fields)
    with pytest.raises(InputError, match=f"transforms.json.*{message}"):
        read_capture(file)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"frames": [1]}', '{"frames": []}', '{"frames": [{}]}', "[" * 9999]
)
def test_other_json_is_refused(file, text):
    file.write_text(text)
    with pytest.raises(InputError, match=r"transforms\.json"):
        read_capture(file)


def test_nerfcapture_has_arkits_pixel_centres_metres_and_up(tmp_path):
    photos = posed(tmp_path / "images")
    write_transforms(tmp_path / "transforms.json", photos, depth_integer_scale=1.0, cx=30.5, cy=24.5)
    assert_same(capture := read_capture(tmp_path), photos)
    assert (capture.unit, capture.up.direction) == ("m", (0, 1, 0))
