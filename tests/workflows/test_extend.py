from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
from PIL import ExifTags, Image

from splathloc.captures.capture import Capture
from splathloc.geometry.pose import from_step, separation
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.settings import BuildSettings
from splathloc.publishing.adjustment import adjusted
from splathloc.scenes.store import open_map
from splathloc.workflows.extend import _left_by_sfm, registered_in
from splathloc.workflows.replacement import Replacement


@pytest.mark.parametrize(("brought", "error", "used"), [(9, 0.5, 9), (9, 0.0, 7), (8, 0.5, 7)])
def test_where_sfm_loses_many_photos_and_misplaces_others_the_map_poses_them_all(
    room, room_map, tmp_path, device, brought, error, used
):
    photos = room.mapping_photos[4::2][:brought]
    last = replace(
        photos[6], camera_from_world=from_step([error, 0, 0, 0, 0, 0]) @ photos[6].camera_from_world
    )
    folder = SimpleNamespace(
        root=photos[0].path.parent, names=[photo.name for photo in photos], notes=("One is damaged.",)
    )
    found = SimpleNamespace(
        capture=lambda _: Capture((*photos[:6], last)), opened=SimpleNamespace(content=folder)
    )
    replacement = Replacement(room_map, Scratch(tmp_path), partial(Pipeline, device=device), "")
    adjust = partial(adjusted, info=(old := open_map(room_map)).info, device=device, weights=None)
    registered = registered_in(old, found, replacement, BuildSettings(), adjust)
    assert len(placed := registered.capture.photos) == used
    if used == brought:
        assert registered.capture.notes == folder.notes
        assert separation(placed[6].camera_from_world, photos[6].camera_from_world)[0] < 0.02


def test_a_photo_that_sfm_lost_is_tried_even_if_it_is_stored_on_its_side(room, tmp_path):
    posed, exif = room.mapping_photos[0], Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    sideways = Image.open(posed.path).transpose(Image.Transpose.ROTATE_90)
    sideways.save(tmp_path / "tagged.jpg", exif=exif)
    sideways.save(tmp_path / "another-shape.jpg")
    folder = SimpleNamespace(root=tmp_path, names=[posed.name, "tagged.jpg", "another-shape.jpg"])
    left = _left_by_sfm(SimpleNamespace(opened=SimpleNamespace(content=folder)), Capture((posed,)))
    assert [photo.name for photo in left] == ["tagged.jpg"]
