import shutil

import numpy as np
import pytest

import splathloc
from splathloc.captures.capture import Capture, Piece, Seam
from splathloc.captures.placement import Fixes, linked, with_up
from splathloc.demo.room import Room
from splathloc.geometry.earth import ecef_from_enu, from_ecef
from splathloc.geometry.pose import from_step, separation
from splathloc.localization.pipeline import Pipeline
from splathloc.publishing.pieces import placed
from splathloc.scenes.store import open_map, read_manifest
from tests.captures.geotags import geotag, gps_tags

ELSEWHERE = from_step([5, -3, 2, 0.4, 1.1, -0.7])
NEXT_DOOR = np.array([8.0, 0, 0])


def fix_of(photo, shift=0):
    return from_ecef(
        ecef_from_enu([47.0, 8.0, 400.0]).apply(photo.camera_from_world.inverse().position + shift)
    )


def located(capture, photos, shift=0, error=0.0):
    fixes = Fixes({photo.name: fix_of(photo, shift).tolist() for photo in photos}, "sea_level", error)
    return linked(with_up(capture, None), fixes, "GPS")


@pytest.fixture(scope="module")
def place(room, room_map, device):
    """Some photos, in a frame of their own, beside the first twelve of the room's."""
    scene, largest = open_map(room_map), Capture(room.mapping_photos[:12])
    pipeline = Pipeline(scene, device=device)
    info = scene.info.model_copy(update={"earth": located(largest, largest.photos).earth})

    def place(photos, seam=None, shift=None, error=0.0):
        own = Capture(photos).moved(0.37, ELSEWHERE, None)
        own = own if shift is None else located(own, photos, shift, error)
        found = placed(Piece(own, "", seam), largest, info, lambda: pipeline)
        pairs = zip(found.capture.photos, photos, strict=True) if found else ()
        return found and np.median(
            [separation(a.camera_from_world, b.camera_from_world)[0] for a, b in pairs]
        )

    return place


def test_a_piece_that_the_map_localizes_is_joined_only_if_the_walk_leads_there(room, place):
    photos = room.mapping_photos[13:19]
    assert place(photos) is None
    assert place(photos, Seam(("frame-011.jpg", "frame-013.jpg"), 2)) < 0.01
    far = room.mapping_photos[18:]
    assert place(far, Seam(("frame-000.jpg", "frame-023.jpg"), 1)) is None


def test_the_map_places_a_piece_where_gps_bears_it_out_and_gps_places_its_twin(room, place):
    photos = room.mapping_photos[13:19]
    assert place(photos, shift=0.03, error=0.03) < 0.01
    assert place(photos, shift=NEXT_DOOR) == pytest.approx(8, abs=0.05)


def test_rough_gps_alone_does_not_lay_a_piece_over_the_mapped_part(other_room, place):
    assert place(other_room.mapping_photos[::3], shift=0, error=0.2) is None


def test_a_build_joins_by_gps_and_says_what_stays_out(room, other_room, tmp_path, device):
    for photo in room.mapping_photos[8:16]:
        geotag(photo.path, tmp_path / "walk/a" / photo.name, gps_tags(*fix_of(photo)))
    for photo in other_room.mapping_photos[:7]:
        geotag(photo.path, tmp_path / "walk/b" / photo.name, gps_tags(*fix_of(photo, NEXT_DOOR)))
    third = Room.from_seed(7)
    for photo in room.mapping_photos[18:23]:
        third.shoot(photo.camera_from_world, room.camera, tmp_path, photo.name)
    shutil.move(tmp_path / "images", tmp_path / "walk/c")

    how = {"camera": room.camera, "settings": {"steps": 100}, "device": str(device), "progress": False}
    report = splathloc.build(tmp_path / "walk", tmp_path / "map", **how)
    assert (report.photos_used, report.blocks) == (15, 2)
    assert list(read_manifest(tmp_path / "map").captures) == [0]
    assert any(note.startswith("Joined across a break") and "b/frame-000" in note for note in report.notes)
    assert any(note.startswith("Not mapped: c/frame-018.jpg to c/frame-022.jpg") for note in report.notes)
    query = other_room.mapping_photos[3]
    result = splathloc.Localizer(tmp_path / "map", device=str(device)).localize(query.path, room.camera)
    truth = read_manifest(tmp_path / "map").scene.earth.to_world(fix_of(query, NEXT_DOOR))
    assert np.linalg.norm(result.position - truth) < 0.1
