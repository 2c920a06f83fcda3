from functools import partial
from types import SimpleNamespace

import pytest

from splathloc.captures.capture import Capture
from splathloc.cli.build_checks import Replacement
from splathloc.cli.extend_checks import registered_in
from splathloc.geometry.pose import separation
from splathloc.localization.site.pipeline import pipeline_for
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import open_map


@pytest.mark.parametrize(("joined", "used"), [(4, 6), (5, 5)])
def test_where_sfm_loses_many_photos_the_map_poses_them_all(room, room_map, tmp_path, device, joined, used):
    photos = room.mapping_photos[6:18:2]
    folder = SimpleNamespace(root=photos[0].path.parent, names=[photo.name for photo in photos])
    found = SimpleNamespace(
        capture=lambda _: Capture(photos[:joined]), opened=SimpleNamespace(content=folder)
    )
    replacement = Replacement(room_map, Scratch(tmp_path), partial(pipeline_for, device=device))
    placed = registered_in(
        open_map(room_map), found, replacement, BuildSettings(), device, None
    ).capture.photos
    assert len(placed) == used
    for photo, true in zip(placed, photos, strict=False):
        assert separation(photo.camera_from_world, true.camera_from_world)[0] < 0.02
