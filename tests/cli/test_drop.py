import shutil

import numpy as np
import pytest

from splathloc import Localized, Localizer
from splathloc.errors import InputError
from splathloc.geometry.pose import separation
from splathloc.scenes.site_map import SiteMap
from splathloc.scenes.store import load_map, open_map, read_manifest
from tests.cli.commands import run
from tests.frozen import LAYOUTS, frozen_copy
from tests.sites import OTHER, shifted


def blocks_of(folder):
    return (
        [each.load() for each in scene.blocks] if isinstance(scene := open_map(folder), SiteMap) else [scene]
    )


def points_of(folder):
    """All that the map holds, in the world: splats and landmarks."""
    return np.concatenate(
        [
            block.info.frame.points_to_world(points)
            for block in blocks_of(folder)
            for points in (
                block.gaussians.means.numpy(),
                block.landmarks.points[block.landmarks.points.any(2)],
            )
        ]
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_box_is_gone_from_the_files_the_rest_answers_and_rollback_undoes_it(layout, tmp_path):
    frozen = frozen_copy(layout, tmp_path / "map")
    folder, old, low, high = frozen.folder, read_manifest(frozen.folder), (-0.4, -9, -9), (0.3, 9, 9)

    def inside():
        return ((points_of(folder) > low) & (points_of(folder) < high)).all(1).sum()

    triangulated = [block.landmarks.triangulated for block in blocks_of(folder)]
    assert inside()
    run("drop", folder, "--box", "0.3,-inf,9", "-0.4,9,-9")
    new = read_manifest(folder)
    assert not inside()
    assert (new.scene.frame_id, new.scene.unit) == (old.scene.frame_id, old.scene.unit)
    assert new.size < old.size
    assert {path.name for path in folder.glob("scene-*")} == {file.name for file in new.files}
    assert [block.landmarks.triangulated for block in blocks_of(folder)] == triangulated
    result = Localizer(folder, device="cpu").localize(frozen.photo, frozen.camera)
    assert separation(result.world_from_camera.inverse(), frozen.world_from_camera.inverse())[0] < 0.1
    run("rollback", folder)
    assert read_manifest(folder) == old


def test_a_room_is_dropped_from_a_site_whose_other_files_stay(room, other_room, site_map, tmp_path, device):
    folder, old = shutil.copytree(site_map, tmp_path / "map"), read_manifest(site_map)
    run("drop", folder, "--box", "-inf,-inf,-inf", "9,inf,inf")
    (left,) = read_manifest(folder).all_blocks()
    assert left.views == old.blocks[2].views
    localizer, gone, kept = (
        Localizer(folder, device=str(device)),
        room.query_photos[5],
        other_room.query_photos[5],
    )
    assert not isinstance(localizer.localize(gone.path, gone.camera), Localized)
    found = localizer.localize(kept.path, kept.camera).world_from_camera.inverse()
    assert separation(found, shifted(kept.camera_from_world, OTHER))[0] < 0.05

    run("rollback", folder)
    run("drop", folder, "--box", "9,-inf,-inf", "inf,inf,inf")
    site = open_map(folder)
    assert [block.record for block in site.blocks] == [old.blocks[number] for number in (0, 1, 3)]
    assert site.views.names == tuple(name for name in open_map(site_map).views.names if "other" not in name)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "either --capture or --box"),
        (("--capture", "evening"), "none of the map's captures are called 'evening'. They are #0"),
        (("--capture", "0"), "nothing of the map would be left"),
        (("--box", "-99,-99,-99", "99,99,99"), "nothing of the map would be left"),
        (("--box", "500,0,0", "501,1,1"), "nothing of the map lies in that box"),
        (("--box", "0,0", "1,1,1"), "not of the form X,Y,Z"),
        (("--box", "0,0,nan", "1,1,1"), "not three numbers"),
    ],
)
def test_what_cannot_be_dropped_changes_nothing(room_map, tmp_path, flags, message):
    folder = shutil.copytree(room_map, tmp_path / "map")
    with pytest.raises(InputError, match=message):
        run("drop", folder, *flags)
    assert load_map(folder).version == read_manifest(room_map).version
    assert {path.name for path in folder.iterdir()} == {path.name for path in room_map.iterdir()}
