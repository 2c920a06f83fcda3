from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

from splathloc.captures.images.panorama import PANORAMA, is_panorama, query_views
from splathloc.captures.images.photos import Photo, read_photo
from splathloc.captures.position_files import read_positions
from splathloc.captures.read import open_capture, read_capture
from splathloc.demo.room import Room
from splathloc.errors import InputError
from splathloc.geometry.pose import separation
from tests.captures.forms import posed, row, write_transforms, write_video
from tests.captures.panoramas import panorama, stations

TAG = b'<rdf:Description GPano:ProjectionType="equirectangular"/>'


@pytest.fixture(scope="module")
def spheres():
    scene = Room.from_seed(0)
    return scene, [(pose, panorama(scene, pose)) for pose in stations(4)]


def saved(spheres, folder):
    folder.mkdir(parents=True)
    for index, (_, pixels) in enumerate(spheres[1]):
        Image.fromarray(pixels).save(folder / f"{index}.jpg", quality=95)


def assert_shows_the_room(scene, pixels, camera, camera_from_world):
    true = scene.look(camera_from_world, camera)[0]
    assert np.abs(cv2.blur(pixels, (3, 3)) - cv2.blur(true, (3, 3)).astype(float)).mean() < 3


def test_panorama_is_known_by_its_ends_or_its_tag(spheres, tmp_path):
    pixels = spheres[1][0][1]
    assert is_panorama(Photo.from_array(pixels), "a")
    for plain in (pixels[100:300, 200:600], np.pad(pixels, ((5, 5), (10, 10), (0, 0))), 0 * pixels):
        assert not is_panorama(Photo.from_array(plain), "a")
    Image.new("RGB", (200, 100)).save(tmp_path / "whole.jpg", xmp=TAG)
    assert is_panorama(read_photo(tmp_path / "whole.jpg"), "a")
    for name in "abc":
        Image.new("RGB", (200, 40)).save(tmp_path / f"strip {name}.jpg", xmp=TAG)
    with pytest.raises(InputError, match=r"strip a\.jpg is tagged as part of a panorama"):
        open_capture(tmp_path)


def test_query_is_cut_into_views_with_their_own_poses(spheres):
    scene, ((pose, pixels), *_) = spheres
    views = query_views(Photo.from_array(pixels), None, "a")
    assert len(views) == 4
    for photo, camera, camera_from_view in views:
        assert_shows_the_room(scene, photo.pixels, camera, camera_from_view.inverse() @ pose)


def test_panoramas_without_poses_are_mapped_as_views(spheres, tmp_path):
    saved(spheres, folder := tmp_path / "photos")
    rows = (row(f"{index}.jpg", *pose.inverse().translation) for index, (pose, _) in enumerate(spheres[1]))
    (tmp_path / "known.txt").write_text("".join(rows))
    capture = read_capture(
        folder, scratch=tmp_path / "scratch", control_points=read_positions(tmp_path / "known.txt")
    )
    assert len(capture.photos) == capture.brought == 24
    for photo, (pose, _) in zip(capture.photos[::6], spheres[1], strict=True):
        assert np.less(separation(photo.camera_from_world, pose), (0.01, 0.2)).all()
    assert all(len(photo.seen_points) for photo in capture.photos)
    last = capture.photos[-1]
    assert_shows_the_room(spheres[0], read_photo(last.path).pixels, last.camera, last.camera_from_world)


def test_posed_panoramas_are_tested_and_cut_with_their_masks(spheres, tmp_path):
    saved(spheres, tmp_path / "images")
    photos = [
        replace(photo, name=f"{index}.jpg", camera_from_world=pose)
        for index, (photo, (pose, _)) in enumerate(zip(posed(tmp_path / ".blank"), spheres[1], strict=True))
    ]
    write_transforms(tmp_path / "transforms.json", photos, camera_model="EQUIRECTANGULAR")
    (tmp_path / "masks").mkdir()
    Image.fromarray(np.repeat(np.uint8([[0, 255, 255, 255]]), 50, 1).repeat(100, 0)).save(
        tmp_path / "masks/0.png"
    )
    capture = open_capture(tmp_path, verify=True).content
    assert "The poses fit the matches to 0.0" in capture.notes[0]
    views = {photo.name: photo for photo in capture.photos}
    assert [read_photo(views[name].mask).pixels[30, 30, 0] for name in ("0.jpg", "0.jpg@240deg")] == [255, 0]
    view = views["2.jpg@120deg"]
    assert_shows_the_room(spheres[0], read_photo(view.path).pixels, view.camera, view.camera_from_world)


def test_video_of_panoramas_is_recognised(spheres, tmp_path):
    video = write_video(tmp_path / "walk.mp4", [pixels for _, pixels in spheres[1]])
    assert open_capture(video).content.camera == PANORAMA
