import shutil
from functools import partial

import numpy as np
import pycolmap
import pytest
from PIL import ExifTags, Image

from splathloc.captures.control_points import Distance
from splathloc.captures.formats import find_sources
from splathloc.captures.images.photos import fit_camera, read_photo
from splathloc.captures.position_files import read_positions
from splathloc.captures.read import read_capture
from splathloc.captures.readers.reader import Unposed
from splathloc.captures.sfm import features, mappers, pictures, unposed
from splathloc.captures.sfm.pieces import cut_to
from splathloc.captures.sfm.staging import stage_photos
from splathloc.demo.room import Room, photo_name
from splathloc.errors import InputError
from splathloc.geometry.pose import separation
from splathloc.geometry.similarity import fit_similarity
from tests.captures.forms import row, write_image, write_video


def centre(photo):
    return photo.camera_from_world.inverse().translation


def tree(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_phone_photos_get_poses_metres_and_a_frame(tmp_path, room, monkeypatch):
    folder, scratch = tmp_path / "my photos", tmp_path / "scratch"
    truth = {f"café {index}.JPG": photo for index, photo in enumerate(room.mapping_photos[8:15])}
    write_image(folder / "blank.png", (320, 240))
    (folder / "._café 0.JPG").write_text("what macOS leaves on other file systems")
    for index, (name, photo) in enumerate(truth.items()):
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = 6 if index % 2 else 1
        Image.open(photo.path).rotate(90 * (index % 2), expand=True).save(
            folder / name, quality=95, exif=exif
        )
    mask = np.full((320, 240), 255, np.uint8)
    mask[:40] = 0  # the right edge, once upright
    (folder / "masks").mkdir()
    Image.fromarray(mask).save(folder / "masks/café 1.JPG.png")
    before = tree(folder)

    free = read_capture(folder, scratch=scratch)
    assert free.notes[0] == "SfM registered 7 of 8 photos, but not blank.png."
    assert free.notes[1].startswith("Not mapped: blank.png shows a blank wall")
    assert "scale is arbitrary" in free.notes[2]
    assert free.brought == 8
    assert free.unit is None
    assert read_photo(free.photos[1].mask).pixels[100, [270, 290], 0].tolist() == [255, 0]
    assert all(len(photo.seen_points) > 20 for photo in free.photos)

    monkeypatch.delattr(unposed, "reconstruct")  # a second run, with control points, must reuse the first
    (tmp_path / "known.txt").write_text("".join(row(name, *centre(p)) for name, p in list(truth.items())[:5]))
    capture = read_capture(folder, scratch=scratch, control_points=read_positions(tmp_path / "known.txt"))
    assert capture.unit == "m"
    assert not any("arbitrary" in note for note in capture.notes)
    for photo in capture.photos:
        distance, degrees = separation(photo.camera_from_world, truth[photo.name].camera_from_world)
        assert distance < 0.03
        assert degrees < 1.5
    assert tree(folder) == before


def test_video_with_a_known_camera_gets_poses_and_metres(tmp_path, room):
    photos = room.query_photos[::3]
    write_video(tmp_path / "walk.mp4", [read_photo(photo.path).pixels for photo in photos])
    control_points = Distance("0s", "0.7s", np.linalg.norm(centre(photos[0]) - centre(photos[7])))
    capture = read_capture(
        tmp_path, scratch=tmp_path / ".scratch", camera=room.camera, control_points=control_points
    )
    frames = {photo.name: photo for photo in capture.photos}
    assert len(frames) == 8
    assert str(fit_camera(read_photo(frames["0s"].path), frames["0s"].camera)[1]) == str(room.camera)
    found = separation(frames["0s"].camera_from_world, frames["0.300s"].camera_from_world)
    assert found == pytest.approx(
        separation(photos[0].camera_from_world, photos[3].camera_from_world), rel=0.05
    )


def copied(photos, folder):
    for photo in photos:
        shutil.copy(photo.path, folder)
    return photos


def assert_true_shape(capture, photos, metres):
    found, true = (np.array(list(map(centre, each))) for each in (capture.photos, photos))
    scale, motion = fit_similarity(found, true)
    assert np.linalg.norm(motion.apply(scale * found) - true, axis=1).max() < metres


def test_learned_matches_hold_photos_that_sift_cannot(tmp_path, room, monkeypatch):
    photos = copied(room.mapping_photos[8:13], tmp_path)
    monkeypatch.setattr(features.Features, "sift_matches", lambda *_: np.zeros((0, 2), int))
    assert_true_shape(read_capture(tmp_path, scratch=tmp_path / ".scratch", camera=room.camera), photos, 0.05)


def test_a_cut_to_a_room_of_the_same_style_is_not_folded_in(tmp_path, room):
    twin, poses = Room.from_seed(room.seed + 2), [photo.camera_from_world for photo in room.mapping_photos]
    (tmp_path / "images").mkdir()
    photos = copied(room.mapping_photos[7:14], tmp_path / "images")
    for index in range(14, 20):
        twin.shoot(poses[index - 1], room.camera, tmp_path, photo_name(index))
    capture = read_capture(tmp_path, scratch=tmp_path / ".scratch", camera=room.camera)
    assert_true_shape(capture, photos, 0.02)
    (piece,) = capture.pieces
    assert "frame-014.jpg to frame-019.jpg (6 photos) begins or ends with a cut" in piece.note
    assert piece.seam is None


@pytest.mark.parametrize("kept", [0, 3])
def test_what_the_global_mapper_leaves_out_is_registered_incrementally(tmp_path, room, monkeypatch, kept):
    photos, globally = copied(room.mapping_photos[8:13], tmp_path), mappers.Mappers.globally
    monkeypatch.setattr(
        mappers.Mappers,
        "globally",
        lambda self: [cut_to(each, range(kept + 1)) for each in globally(self) if kept],
    )
    if kept:
        monkeypatch.delattr(mappers.Mappers, "incrementally")  # the piece must grow, and not start afresh
    assert_true_shape(read_capture(tmp_path, scratch=tmp_path / ".scratch", camera=room.camera), photos, 0.02)


def test_photo_that_no_points_hold_is_left_out_of_an_incremental_model(tmp_path, room, monkeypatch):
    photos, incrementally = copied(room.mapping_photos[8:12], tmp_path), mappers.Mappers.incrementally

    def with_a_loose_photo(self, files):
        model = incrementally(self, files)[0]
        last = model.image(4)
        for index in last.get_observation_point2D_idxs()[5:]:
            model.delete_observation(last.image_id, index)
        return [model]

    monkeypatch.setattr(mappers.Mappers, "globally", lambda _: [])
    monkeypatch.setattr(mappers.Mappers, "incrementally", with_a_loose_photo)
    capture = read_capture(tmp_path, scratch=tmp_path / ".scratch", camera=room.camera)
    assert_true_shape(capture, photos[:3], 0.02)
    assert "too few points are seen from three places" in capture.notes[1]


@pytest.mark.parametrize("mended", [True, False])
def test_a_model_that_its_matches_contradict_is_solved_again_or_refused(tmp_path, room, monkeypatch, mended):
    photos = copied(room.mapping_photos[8:13], tmp_path)
    refined, incrementally = mappers.Mappers.refined, mappers.Mappers.incrementally

    def folded(model):
        turn = pycolmap.Rigid3d(pycolmap.Rotation3d(np.array([0.2, 0, 0.2])), np.zeros(3))
        for image_id in (4, 5):
            frame = model.image(image_id).frame
            frame.rig_from_world = turn * frame.rig_from_world
        return model

    monkeypatch.setattr(mappers.Mappers, "refined", lambda *given: folded(refined(*given)))
    read = partial(read_capture, tmp_path, scratch=tmp_path / ".scratch", camera=room.camera)
    if mended:
        assert_true_shape(read(), photos, 0.02)
        return
    monkeypatch.setattr(
        mappers.Mappers, "incrementally", lambda *given: [*map(folded, incrementally(*given))]
    )
    with pytest.raises(InputError, match="matches that contradict one another"):
        read()


def test_overlapping_models_become_one(tmp_path, room, monkeypatch):
    photos, incrementally = copied(room.mapping_photos[8:13], tmp_path), mappers.Mappers.incrementally

    def in_two_parts(self, files):
        whole = incrementally(self, files)[0]
        first, last = (cut_to(pycolmap.Reconstruction(whole), ids) for ids in ({1, 2, 3, 4}, {3, 4, 5}))
        last.transform(pycolmap.Sim3d(3.0, pycolmap.Rotation3d(np.ones(3)), np.ones(3)))
        return [first, last]

    monkeypatch.setattr(mappers.Mappers, "globally", lambda _: [])
    monkeypatch.setattr(mappers.Mappers, "incrementally", in_two_parts)
    capture = read_capture(tmp_path, scratch=tmp_path / ".scratch", camera=room.camera)
    assert_true_shape(capture, photos, 0.02)
    assert all(len(photo.seen_points) > 20 for photo in capture.photos)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "holds no photos, video"),
        (["a.jpg", "b.jpg"], "SfM needs 3"),
        (["a.jpg", "b.jpg", "c.jpg"], "could not join the 3 photos"),
    ],
)
def test_photos_that_give_no_poses_are_refused(tmp_path, names, message):
    for name in names:
        write_image(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_capture(tmp_path, scratch=tmp_path / ".scratch")


@pytest.mark.parametrize(("picked", "indices"), [(False, [0, 4]), (True, [0, 1, 2, 3, 4, 5])])
def test_long_run_of_photos_is_thinned_once(tmp_path, room, monkeypatch, picked, indices):
    monkeypatch.setattr(pictures, "MAX_UNTHINNED", 5)
    for index in range(6):
        shutil.copy(room.mapping_photos[index // 4].path, tmp_path / f"{index}.jpg")
    found = pictures.find_pictures(Unposed(tmp_path, None, picked=picked), None)
    assert [photo.index for photo in stage_photos(found, (), tmp_path / ".work")] == indices


def test_damaged_photo_is_named_before_any_work(tmp_path):
    write_image(tmp_path / "a.jpg")
    (tmp_path / "b.jpg").write_text("not a photo")
    with pytest.raises(InputError, match=r"b\.jpg cannot be decoded"):
        read_capture(tmp_path, scratch=tmp_path / ".scratch")
    assert not (tmp_path / ".scratch").exists()


def test_sfm_does_not_start_on_a_full_disk(tmp_path, monkeypatch):
    for name in "abc":
        write_image(tmp_path / f"{name}.jpg")
    full = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(InputError, match="SfM needs 9 MB free"):
        read_capture(tmp_path, scratch=tmp_path / ".scratch")


def test_queries_need_poses(tmp_path):
    write_image(tmp_path / "a.jpg")
    with pytest.raises(InputError, match="holds no poses"):
        read_capture(tmp_path, split="queries")


@pytest.mark.parametrize(
    ("file", "message"),
    [("sparse/0/cameras.bin", "part of a COLMAP model"), ("list_test.txt", "lists test images")],
)
def test_half_of_a_posed_capture_is_not_taken_for_plain_photos(tmp_path, file, message):
    write_image(tmp_path / "images/a.jpg")
    (tmp_path / "sparse/0").mkdir(parents=True)
    (tmp_path / file).write_text("a.jpg")
    with pytest.raises(InputError, match=message):
        read_capture(tmp_path, scratch=tmp_path / ".scratch")


@pytest.mark.parametrize("name", ["0001.JPG", "12.4s"])
def test_file_of_positions_is_not_taken_for_a_trajectory(tmp_path, name):
    (tmp_path / "known poses.txt").write_text(f"name x y z\n{name} 1 2 3\n")
    assert not find_sources(tmp_path)
