import cv2
import numpy as np
import pytest

from splathloc.captures.photo_folders import find_photos
from splathloc.captures.read import open_capture
from tests.captures.forms import CAMERA

PHOTO = np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8)
DEPTH = np.linspace(1000, 3000, 48 * 64).reshape(48, 64).astype(np.uint16)


def write(folder, pattern, pixels=PHOTO):
    names = [pattern.format(index) for index in range(3)]
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        cv2.imwrite(str(folder / name), pixels)
    return names


@pytest.mark.parametrize(
    ("pattern", "pixels", "kind"),
    [
        ("Scan_Depth/{}.jpg", PHOTO, "depth images"),
        ("conf_{}.png", PHOTO, "confidence maps"),
        ("{}_mask.png", PHOTO, "masks"),
        ("{}_depth.jpg", PHOTO, "depth images"),
        ("depth_vis/{}.jpg", PHOTO, "depth images"),
        ("aligned_depth_to_color/{}.png", PHOTO, "depth images"),
        ("thumbs/{}.jpg", PHOTO, "thumbnails"),
        ("lidar/{}.png", DEPTH, "depth images"),
        ("{}.png", DEPTH, "depth images"),
        ("range/{}.tiff", np.float32(DEPTH), "depth images"),
        ("quality/{}.png", PHOTO[..., 0] % 3, "masks or confidence maps"),
        ("{}.jpg.png", np.uint8(PHOTO[..., :1] > 99).repeat(3, 2) * 255, "masks or confidence maps"),
        ("small/{}.jpg", PHOTO[::4, ::4], "thumbnails"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_photo_is_left_out_and_named(tmp_path, pattern, pixels, kind):
    photos, others = write(tmp_path, "{}.jpg"), write(tmp_path, pattern, pixels)
    found = find_photos(tmp_path)
    assert found.names == photos
    assert found.notes == [f"Not taken for photos, because they are {kind}: {', '.join(others)}."]


@pytest.mark.parametrize(
    ("pattern", "pixels"),
    [
        ("conference room/{}.jpg", PHOTO),
        ("carnival_mask_{}.jpg", PHOTO),
        ("grey/{}.png", PHOTO[..., 0]),
        ("12 bits/{}.png", PHOTO[..., 0] * np.uint16(16)),
        ("cam1/{}.jpg", PHOTO[::2, ::2]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_photos_of_every_kind_stay(tmp_path, pattern, pixels):
    assert {*write(tmp_path, "{}.jpg"), *write(tmp_path, pattern, pixels)} == set(find_photos(tmp_path).names)


def test_one_calibration_is_not_given_to_two_cameras(tmp_path):
    left, _ = write(tmp_path, "left/{}.jpg"), write(tmp_path, "right/{}.jpg")
    assert open_capture(tmp_path).content.count == 6
    pictures = open_capture(tmp_path, camera=CAMERA).content
    assert pictures.names == left
    assert "right/" in pictures.notes[0]


def test_two_walks_with_one_camera_both_stay(tmp_path):
    names = [*write(tmp_path, "friday/{}.jpg"), *write(tmp_path, "monday/{}.jpg")]
    assert open_capture(tmp_path, camera=CAMERA).content.names == names


def test_images_beside_the_image_folder_are_mentioned(tmp_path):
    for folder in ("images", "images_right", "masks"):
        write(tmp_path, folder + "/{}.jpg")
    assert find_photos(tmp_path).notes == [
        "The photos are those in images/. Not used: images_right/ (3 images)."
    ]
