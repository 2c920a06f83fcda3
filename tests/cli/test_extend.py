import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from splathloc import Localized, Localizer, Pose
from splathloc.captures.capture import Capture
from splathloc.demo.room import Room, looking, query_poses, write_text_model
from splathloc.errors import InputError
from splathloc.geometry.pose import from_step, separation
from splathloc.scenes.store import load_map, publish_map, read_manifest
from splathloc.splats.ply import read_ply
from tests.cli.commands import run
from tests.localization.rooms import assert_near

FORMAT_1 = Path(__file__).parents[1] / "compatibility/format-1"
ELSEWHERE = from_step([5, -3, 2, 0.4, 1.1, -0.7])
# The first walk looked towards +y. The second turns from there to the wall at +x.
TURNING = [
    looking(
        [0.1 * k - 0.6, -0.8 + 0.25 * (k % 2), 1.4], [3 * np.sin(0.22 * k), 3 * np.cos(0.22 * k) - 0.8, 1.1]
    )
    for k in range(10)
]
NEW_AREA = looking([0.1, -0.7, 1.4], [2.3, -1.5, 1.15])


def over_the_table(x, y):
    return looking([x, y, 1.5], [0.15, 0.8, 0.3])


@pytest.fixture(scope="module")
def quick(tmp_path_factory, device):
    path = tmp_path_factory.mktemp("settings") / "quick.toml"
    path.write_text("[build]\nsteps = 300\n[localization]\nsearch_roll = false\nkeypoints = 128\n")
    return "--config", path, "--device", device


@pytest.fixture(scope="module")
def rearranged(room):
    return Room.from_seed(room.seed, table_moved=True)


@pytest.fixture(scope="module")
def extended(room, room_map, rearranged, quick, tmp_path_factory):
    """The room's map after a second walk in a frame and a unit of its own, and what the command said."""
    folder, capture = (
        shutil.copytree(room_map, tmp_path_factory.mktemp("maps") / "room"),
        tmp_path_factory.mktemp("walk"),
    )
    poses = [*TURNING, *query_poses(6), *(over_the_table(x, -0.2 - abs(x) / 3) for x in (-0.3, 0, 0.3, 0.6))]
    photos = rearranged.photograph(poses, room.camera, capture)
    write_text_model(Capture(photos).moved(0.37, ELSEWHERE, None).photos, capture)
    return folder, run("extend", folder, capture, *quick).stdout


@pytest.fixture(scope="module")
def localizers(room_map, extended, device):
    settings = {"search_roll": False, "keypoints": 128}
    return [Localizer(folder, settings=settings, device=str(device)) for folder in (room_map, extended[0])]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_new_area_is_added_in_the_maps_frame(room, room_map, rearranged, extended, localizers):
    before, after = (
        each.localize(rearranged.look(NEW_AREA, room.camera)[0], room.camera) for each in localizers
    )
    assert not isinstance(before, Localized)
    assert_near(after, NEW_AREA, 0.05, 1)
    old, new = read_manifest(room_map).scene, read_manifest(extended[0]).scene
    assert (new.frame_id, new.unit) == (old.frame_id, old.unit)
    assert "was moved into the map's frame" in extended[1]


def test_where_furniture_has_moved_the_new_capture_wins(room, rearranged, localizers):
    misled = 0
    for pose in (over_the_table(0.15, -0.15), over_the_table(0.15, -0.25), over_the_table(0.3, -0.25)):
        pixels = rearranged.look(pose, room.camera)[0]
        before, after = (each.localize(pixels, room.camera) for each in localizers)
        misled += before.localized and separation(before.world_from_camera.inverse(), pose)[0] > 0.2
        assert_near(after, pose, 0.04, 1)
    assert misled, "the old map follows the table"


def test_poses_where_nothing_has_changed_move_by_less_than_their_sigma(room, localizers):
    for photo in room.query_photos[2::5]:
        pixels = room.scenery.look(from_step([0, 0, 0, -0.2, 0, 0]) @ photo.camera_from_world, room.camera)[0]
        before, after = (each.localize(pixels, room.camera) for each in localizers)
        moved = separation(before.world_from_camera.inverse(), after.world_from_camera.inverse())[0]
        assert moved < np.sqrt(np.trace(before.covariance[:3, :3]))


def test_the_old_block_is_shared_with_the_previous_version_and_rollback_restores_it(
    room_map, extended, tmp_path
):
    name = read_manifest(room_map).tensors.name
    assert (extended[0] / name).samefile(extended[0] / ".previous" / name)
    folder = shutil.copytree(extended[0], tmp_path / "map")
    run("rollback", folder)
    assert {path: data for path, data in contents(folder).items() if len(path.parts) == 1} == contents(
        room_map
    )
    run("rollback", folder)
    assert contents(folder) == contents(extended[0])


def test_either_capture_is_dropped_by_its_name_or_number(
    room, room_map, rearranged, extended, tmp_path, device
):
    folder, manifest = shutil.copytree(extended[0], tmp_path / "map"), read_manifest(extended[0])
    assert f"#1 {manifest.captures[1]!r}" in run("info", folder).stdout
    run("drop", folder, "--capture", f"walks/{manifest.captures[1]}")
    assert (load_map(folder).views.names, load_map(folder).info) == (
        load_map(room_map).views.names,
        load_map(room_map).info,
    )
    run("rollback", folder)
    run("drop", folder, "--capture", "0")
    assert read_manifest(folder).blocks == manifest.blocks[1:]
    pixels = rearranged.look(NEW_AREA, room.camera)[0]
    assert_near(Localizer(folder, device=str(device)).localize(pixels, room.camera), NEW_AREA, 0.05, 1)


def test_replace_removes_what_was_seen_again_and_keeps_the_rest(room, room_map, rearranged, quick, tmp_path):
    folder, old = shutil.copytree(room_map, tmp_path / "map"), read_manifest(room_map)
    rearranged.photograph(
        [photo.camera_from_world for photo in room.mapping_photos[:9]], room.camera, tmp_path / "walk"
    )
    run("extend", folder, tmp_path / "walk", "--replace", *quick)
    first, _ = (new := read_manifest(folder)).blocks
    assert new.scene.frame_id == old.scene.frame_id
    assert not set(first.views) & set(old.views[:9])
    assert old.views[-1] in first.views
    assert first.gaussians < old.gaussians
    localizer = Localizer(folder, device=quick[-1].type)
    for photo in room.query_photos[::4]:
        pixels = rearranged.look(photo.camera_from_world, room.camera)[0]
        assert_near(localizer.localize(pixels, room.camera), photo.camera_from_world, 0.05, 1)
    run("rollback", folder)
    assert read_manifest(folder) == old


def test_info_export_and_eval_take_in_every_block(room, extended, tmp_path, device):
    folder, manifest = extended[0], read_manifest(extended[0])
    assert "2, the largest of" in run("info", folder).stdout
    run("export", folder, tmp_path / "all.ply")
    assert len(read_ply(tmp_path / "all.ply")) == sum(block.gaussians for block in manifest.blocks)
    shutil.copytree(room.queries / "images", tmp_path / "queries/images")
    write_text_model(room.query_photos[::12], tmp_path / "queries")
    scored = run(
        "eval", folder, tmp_path / "queries", "--json", "--report", tmp_path / "a.html", "--device", device
    )
    assert json.loads(scored.stdout)["localized"] == 2


def test_a_capture_of_another_place_is_refused_and_changes_nothing(room_map, other_room, quick, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "map")
    shutil.copytree(other_room.mapping / "images", tmp_path / "walk/images")
    write_text_model(other_room.mapping_photos[8:13], tmp_path / "walk")
    with pytest.raises(InputError, match="localizes only 0 of the 5 photos"):
        run("extend", folder, tmp_path / "walk", *quick)
    assert contents(folder) == contents(room_map)


def test_a_map_of_format_1_is_extended_with_photos_of_another_size(room, quick, tmp_path, device):
    folder = shutil.copytree(FORMAT_1 / "map", tmp_path / "map")
    shutil.copytree(room.mapping / "images", tmp_path / "walk/images")
    write_text_model(room.mapping_photos[6:18:2], tmp_path / "walk")
    run("extend", folder, tmp_path / "walk", *quick)
    manifest, expected = read_manifest(folder), json.loads((FORMAT_1 / "expected.json").read_text())
    assert [block.format_version for block in manifest.blocks] == [1, 2]
    assert manifest.scene.frame_id == read_manifest(FORMAT_1 / "map").scene.frame_id
    result = Localizer(folder, device=str(device)).localize(FORMAT_1 / "query-0.jpg", expected["camera"])
    assert_near(
        result, Pose.from_matrix(np.reshape(expected["world_from_camera"]["query-0.jpg"], (3, 4))).inverse()
    )


def test_what_an_extension_needs_is_asked_for_before_any_work(room, room_map, tmp_path):
    publish_map(replace(load_map(room_map), landmarks=None), imported := tmp_path / "imported")
    (tmp_path / "other.toml").write_text('[build]\nencoder = "superpoint"\n')
    for folder, flags, message in (
        (imported, (), "has no landmarks"),
        (room_map, ("--config", tmp_path / "other.toml"), "built with xfeat"),
        (room.mapping, (), "is not a map"),
    ):
        before = contents(folder)
        with pytest.raises(InputError, match=message):
            run("extend", folder, room.queries, *flags)
        assert contents(folder) == before
