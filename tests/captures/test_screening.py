import shutil

import numpy as np
import pytest
from PIL import Image

from splathloc.captures.capture import Capture
from splathloc.captures.control_points import Distance
from splathloc.captures.read import open_capture, read_capture
from splathloc.captures.sfm.staging import stage_photos
from splathloc.demo.room import room_camera, write_text_model
from splathloc.errors import InputError
from splathloc.mapping.views import rectified
from tests.captures.forms import posed, write_image

NAMES = ["a.jpg", "b.jpg", "c.jpg", "d.jpg", "e.png", "f.webp"]


def cut(path):
    path.write_bytes(path.read_bytes()[:-30])


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"IDAT") + 4] ^= 255
    path.write_bytes(data)


@pytest.fixture(params=["posed", "for SfM"])
def folder(request, tmp_path):
    photos = posed(tmp_path / "images", NAMES, room_camera(96))
    if request.param == "posed":
        write_text_model(photos, tmp_path)
    return tmp_path


def mask(folder, name, kind="masks", size=(96, 72)):
    return write_image(folder / kind / f"{name}.png", size, "L")


def used(folder, **options):
    """Each photo's name with whether it has a mask and a sky, once the build has read them, and the notes."""
    content = open_capture(folder, verify=True, **options).content
    if isinstance(content, Capture):
        for photo in content.photos:
            rectified(photo, 96)
        layers = {photo.name: (bool(photo.mask), bool(photo.sky)) for photo in content.photos}
    else:
        shutil.rmtree(work := folder / ".work", ignore_errors=True)
        layers = {
            photo.name: tuple((work / kind / f"{photo.file}.png").exists() for kind in ("masks", "sky"))
            for photo in stage_photos(content, (), work)
        }
    return layers, " ".join(content.notes)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("a.jpg", lambda path: path.write_bytes(b"")),
        ("b.jpg", cut),
        ("e.png", cut),
        ("e.png", flip_a_byte),
        ("f.webp", cut),
    ],
)
def test_damaged_photo_is_left_out_and_named(folder, name, spoil):
    spoil(folder / "images" / name)
    photos, notes = used(folder)
    assert list(photos) == [other for other in NAMES if other != name]
    assert f"Left out, because they cannot be read: {name}." in notes
    assert f"{name} cannot be decoded" in notes


def test_damage_is_found_in_a_photo_that_the_test_of_the_poses_passes_over(tmp_path):
    photos = posed(tmp_path / "images", [f"{index:03d}.jpg" for index in range(400)])
    write_text_model(photos, tmp_path)
    for photo in photos[1::2]:
        cut(photo.path)
    assert len(open_capture(tmp_path, verify=True).content.photos) == 200


def test_mostly_damaged_photos_are_refused(folder):
    for name in NAMES[:4]:
        cut(folder / "images" / name)
    with pytest.raises(InputError, match=r"4 of the 6 photos cannot be read.*3 are needed.*a\.jpg cannot be"):
        used(folder)


def test_measurement_of_a_damaged_photo_is_refused_for_the_damage(folder):
    cut(folder / "images/b.jpg")
    with pytest.raises(InputError, match=r"need b\.jpg.*cut short"):
        used(folder, control_points=Distance("a.jpg", "b.jpg", 1))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: write_image(path, (72, 96), "L"), "another aspect ratio"),
        (lambda path: path.write_bytes(b""), "it is empty"),
        (cut, "cut short"),
    ],
)
def test_unusable_mask_costs_its_photo_and_an_unusable_sky_only_itself(folder, spoil, cause):
    mask(folder, "a.jpg")
    spoil(mask(folder, "b.jpg"))
    spoil(mask(folder, "c.jpg", "sky"))
    mask(folder, "d.jpg", "sky")
    photos, notes = used(folder)
    plain = dict.fromkeys(["c.jpg", "e.png", "f.webp"], (False, False))
    assert photos == plain | {"a.jpg": (True, False), "d.jpg": (False, True)}
    assert "Left out, because their masks cannot be used: b.jpg." in notes
    assert "Used without their sky masks: c.jpg." in notes
    assert cause in notes


def test_masks_that_are_mostly_unusable_are_refused(folder):
    for name in NAMES:
        mask(folder, name, size=(96, 72) if name == "a.jpg" else (72, 96))
    with pytest.raises(InputError, match=r"masks of 5 of the 6 photos cannot be used \(b\.jpg.*72x96"):
        used(folder)


def test_tiny_mask_with_rounded_sides_is_used(folder):
    mask(folder, "a.jpg", size=(10, 7))
    assert used(folder)[0]["a.jpg"] == (True, False)


def test_masks_that_fit_no_photo_are_mentioned(folder):
    mask(folder, "other")
    assert "masks is named like a photo" in used(folder)[1]


def test_no_query_is_left_out(tmp_path):
    write_text_model(photos := posed(tmp_path / "images"), tmp_path)
    mask(tmp_path, "a.jpg", size=(48, 64))
    write_image(tmp_path / "sky/b.png", (48, 64), "L")
    queries = read_capture(tmp_path, split="queries")
    assert (len(queries.photos), queries.notes) == (4, ())
    photos[1].path.write_bytes(b"")
    with pytest.raises(InputError, match=r"b\.jpg cannot be decoded"):
        read_capture(tmp_path, split="queries")


def test_one_damaged_depth_image_does_not_turn_the_others_into_photos(tmp_path):
    for index in range(5):
        write_image(tmp_path / f"a_{index}.jpg")
        Image.fromarray(np.full((48, 64), 1500, np.uint16)).save(tmp_path / f"z_{index}.png")
    cut(tmp_path / "z_2.png")
    assert list(used(tmp_path)[0]) == [f"a_{index}.jpg" for index in range(5)]
