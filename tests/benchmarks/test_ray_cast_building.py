import numpy as np

from benchmarks import ray_cast_building as building
from splathloc.captures.images.photos import read_photo
from splathloc.captures.read import read_capture
from splathloc.demo.room import Room, room_camera


def test_a_photo_shows_the_next_room_through_the_door_as_if_nothing_were_culled(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "_FACING", 1)
    monkeypatch.setattr(building, "_WALKING", 2)
    two, camera = building.Building(rooms=2), room_camera(96)
    two.photograph(camera, tmp_path / "mapping", tmp_path / "queries")
    photos = read_capture(tmp_path / "mapping").photos
    assert [two.room_at(photo.camera_from_world.inverse().translation) for photo in photos] == [
        0,
        0,
        0,
        1,
        1,
        1,
    ]

    whole = Room([face for room in range(2) for face in two._furnished(room, range(2)).faces])
    at_the_door = photos[2]
    pixels, depth = whole.look(at_the_door.camera_from_world, camera)
    assert np.isfinite(depth).all()
    assert depth.max() > 4
    assert np.abs(pixels - read_photo(at_the_door.path).pixels.astype(int)).mean() < 5
