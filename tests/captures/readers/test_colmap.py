import re
import shutil
import unicodedata
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

from splathloc.captures.read import read_capture
from splathloc.demo.room import write_text_model
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from tests.captures.forms import SAVED_TABLES, assert_same, posed, save_again, write_image


@pytest.fixture
def photos(tmp_path):
    photos = posed(tmp_path / "images")
    write_text_model(photos, tmp_path)
    return photos


@pytest.fixture
def rig_model(tmp_path):
    """What pycolmap makes of two rigs of two cameras each."""
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=2, num_cameras_per_rig=2, num_frames_per_rig=2, num_points3D=30, track_length=3
    )
    model = pycolmap.synthesize_dataset(options)
    for image in model.images.values():
        write_image(tmp_path / "images" / image.name, (image.camera.width, image.camera.height), "L")
    (tmp_path / "sparse/0").mkdir(parents=True)
    return model


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("with_rigs", [True, False])
@pytest.mark.parametrize("write", ["write_binary", "write_text"])
def test_model_reads_as_pycolmap_wrote_it(tmp_path, rig_model, write, with_rigs):
    getattr(rig_model, write)(tmp_path / "sparse/0")
    for path in [] if with_rigs else [*tmp_path.glob("sparse/0/rigs.*"), *tmp_path.glob("sparse/0/frames.*")]:
        path.unlink()
    capture = read_capture(tmp_path)
    assert (len(capture.photos), len(capture.points)) == (8, 30)
    for photo in capture.photos:
        image = rig_model.find_image_with_name(photo.name)
        np.testing.assert_allclose(
            photo.camera_from_world.matrix[:3], image.cam_from_world().matrix(), atol=1e-9
        )
        assert photo.camera.params == tuple(image.camera.params)
        seen = {tuple(rig_model.point3D(point.point3D_id).xyz) for point in image.get_observation_points2D()}
        assert set(map(tuple, capture.points[photo.seen_points])) == seen


@pytest.mark.parametrize("name", ["cameras.bin", "images.bin", "points3D.bin"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-5], lambda _: b"", lambda data: b"\xff" * 8 + data[8:], lambda data: data * 2],
)
def test_damaged_binary_file_is_named(tmp_path, rig_model, name, damage):
    rig_model.write_binary(tmp_path / "sparse/0")
    path = tmp_path / "sparse/0" / name
    path.write_bytes(damage(path.read_bytes()))
    if name == "points3D.bin":  # the build triangulates its own
        capture = read_capture(tmp_path)
        assert (len(capture.photos), len(capture.points)) == (8, 0)
        assert f"points are not used: {path} is damaged" in capture.notes[0]
        return
    with pytest.raises(InputError, match=f"{name} is damaged"):
        read_capture(tmp_path)


@pytest.mark.parametrize("save", SAVED_TABLES)
def test_text_model_reads_however_it_was_saved(tmp_path, rig_model, save):
    rig_model.write_text(tmp_path / "sparse/0")
    clean = read_capture(tmp_path)
    save_again(tmp_path, SAVED_TABLES[save])
    capture = read_capture(tmp_path)
    assert_same(capture, clean.photos)
    np.testing.assert_array_equal(capture.points, clean.points)


def test_images_without_their_blank_lines_are_all_read(tmp_path, photos):
    save_again(tmp_path, SAVED_TABLES["no blank lines"])
    assert_same(read_capture(tmp_path), photos)


@pytest.mark.parametrize("place", ["sparse", ".", "sparse/1", "colmap/sparse/0"])
def test_model_is_found_or_can_be_named(tmp_path, photos, place):
    (tmp_path / "sparse/0").rename(tmp_path / "moved")
    shutil.copytree(tmp_path / "moved", tmp_path / place, dirs_exist_ok=True)
    for given in (tmp_path, tmp_path / place, tmp_path / place / "images.txt"):
        assert_same(read_capture(given), photos)


def test_other_models_are_mentioned(tmp_path, photos):
    shutil.copytree(tmp_path / "sparse/0", tmp_path / "sparse/1")
    assert "sparse/1" in read_capture(tmp_path).notes[0]


def test_largest_of_sfms_pieces_is_read(tmp_path, photos):
    (tmp_path / "sparse/0").rename(tmp_path / "sparse/1")
    write_text_model(photos[:2], tmp_path)
    capture = read_capture(tmp_path)
    assert_same(capture, photos)
    assert re.search(r"sparse/1 \(4 photos\).*sparse/0 \(2 photos\)", capture.notes[0])


def test_names_keep_their_spaces_accents_and_folders(tmp_path):
    photos = posed(tmp_path / "images", ["my room 01.jpg", "my room 02.jpg", "café/1 2 3.JPG", "#4.png"])
    write_text_model(photos, tmp_path)
    assert_same(read_capture(tmp_path), photos)


@pytest.mark.parametrize(
    "spell",
    [
        lambda name: name.replace("/", "\\"),
        str.upper,
        lambda name: unicodedata.normalize("NFD", name),
        lambda name: name.replace(".jpg", ".png"),
        lambda name: f'"./{name}"',
        lambda name: f"shoot/images/{name}",
        lambda name: f"D:\\shoot\\images\\{name}",
    ],
)
def test_names_spelled_by_another_machine_find_their_files(tmp_path, spell):
    photos = posed(tmp_path / "images", ["café/a.jpg", "café/b.jpg", "hall/a.jpg"])
    write_text_model([replace(photo, name=spell(photo.name)) for photo in photos], tmp_path)
    assert_same(read_capture(tmp_path), photos)


def test_name_that_fits_two_files_is_refused(tmp_path, photos):
    photos[0].path.rename(tmp_path / "images/a.png")
    write_image(tmp_path / "images/a.webp")
    with pytest.raises(InputError, match=r"could mean any of .*a\.png, .*a\.webp"):
        read_capture(tmp_path)


def test_no_name_leads_out_of_a_folder(tmp_path):
    photos = posed(tmp_path / "elsewhere", ["a.jpg", "b.jpg"])
    (tmp_path / "capture/images").mkdir(parents=True)
    outside = [replace(photos[0], name="../../elsewhere/a.jpg"), replace(photos[1], name=str(photos[1].path))]
    write_text_model(outside, tmp_path / "capture")
    capture = read_capture(tmp_path / "capture")
    assert len(capture.photos) == 2
    for photo in capture.photos:
        assert (tmp_path / "map" / photo.name).resolve().is_relative_to(tmp_path / "map")


def test_code_page_is_not_guessed(tmp_path):
    write_text_model(posed(tmp_path / "images", ["a.jpg", "café.jpg"]), tmp_path)
    save_again(tmp_path, lambda text: text.encode("cp1252"))
    with pytest.raises(InputError, match=r"images\.txt, line 3: byte 0xe9.*UTF-8"):
        read_capture(tmp_path)


def test_each_photo_has_its_own_camera(tmp_path):
    fisheye = Camera("OPENCV_FISHEYE", 80, 80, (30, 31, 40, 41, 0.1, 0.01, 0, 0))
    photos = posed(tmp_path / "images") + posed(tmp_path / "images", ["e.jpg", "f.jpg"], fisheye)
    write_text_model(photos, tmp_path)
    assert_same(read_capture(tmp_path), photos)


@pytest.mark.parametrize("folder", ["images", "images_2"])
def test_downscaled_photos_get_scaled_cameras(tmp_path, photos, folder):
    shutil.rmtree(tmp_path / "images")
    for photo in photos:
        write_image(tmp_path / folder / photo.name, (32, 24))
        write_image(tmp_path / "images_16" / photo.name, (4, 3))
    assert {str(photo.camera) for photo in read_capture(tmp_path).photos} == {"PINHOLE 32 24 25 26 15.5 12.5"}


def test_a_few_missing_photos_are_left_out_and_named(tmp_path, photos):
    photos[1].path.unlink()
    capture = read_capture(tmp_path)
    assert_same(capture, [photos[0], *photos[2:]])
    assert "b.jpg" in capture.notes[0]


def test_mostly_missing_photos_are_refused(tmp_path, photos):
    for photo in photos[1:]:
        photo.path.unlink()
    with pytest.raises(InputError, match="3 of the 4 photos"):
        read_capture(tmp_path)


def test_cropped_photo_is_refused(tmp_path, photos):
    write_image(photos[2].path, (64, 36))
    with pytest.raises(InputError, match=r"c\.jpg is 64x36 but its camera is 64x48"):
        read_capture(tmp_path)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("images.txt", ".", ",", r"images\.txt, line 1: expected `IMAGE_ID"),
        ("images.txt", "1 0.", "1 3.", "line 1: its quaternion has length"),
        ("images.txt", "\n2 ", "\n1 ", "two images with the id 1"),
        ("images.txt", "1 a.jpg", "7 a.jpg", "a.jpg uses camera 7"),
        ("images.txt", "b.jpg", "A.jpg", r"more than one pose for .*a\.jpg"),
        ("cameras.txt", " 25", "", r"cameras\.txt, line 1: camera\.params has 3 values"),
        ("cameras.txt", "\n", "\n1 SIMPLE_PINHOLE 64 48 70 32 24", "two cameras with the id 1"),
    ],
)
def test_faulty_model_is_refused_with_its_cause(tmp_path, photos, file, old, new, message):
    edit(tmp_path / "sparse/0" / file, old, new)
    with pytest.raises(InputError, match=message):
        read_capture(tmp_path)


def test_faulty_points_get_a_note(tmp_path, photos):
    edit(tmp_path / "sparse/0/points3D.txt", "", "1 0 nan 0 9 9 9 0.5 1 0")
    assert_same(capture := read_capture(tmp_path), photos)
    assert "points3D.txt, line 1" in capture.notes[0]


def test_photos_that_the_model_lacks_are_named(tmp_path, photos):
    for name in ("e.jpg", "a_mask.png"):
        write_image(tmp_path / "images" / name)
    assert_same(capture := read_capture(tmp_path), photos)
    assert capture.notes == (f"Left out, because {tmp_path / 'sparse/0'} has no pose for them: e.jpg.",)


def test_masks_are_found_under_either_name(tmp_path, photos):
    masks = [write_image(tmp_path / "masks" / name, (32, 24), "1") for name in ("a.jpg.png", "b.png")]
    sky = write_image(tmp_path / "sky/c.jpg.png", mode="L")
    capture = read_capture(tmp_path)
    assert [photo.mask for photo in capture.photos] == [*masks, None, None]
    assert [photo.sky for photo in capture.photos] == [None, None, sky, None]


def test_masks_that_fit_nothing_are_not_passed_over_in_silence(tmp_path, photos):
    write_image(tmp_path / "masks/a_mask.png")
    assert "masks is named like a photo" in read_capture(tmp_path).notes[0]
    write_image(tmp_path / "masks/a.png", (48, 64))
    assert "a.png is 48x64 but its photo a.jpg is 64x48" in read_capture(tmp_path).notes[0]
