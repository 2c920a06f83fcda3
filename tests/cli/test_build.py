import json
import resource
import shutil
import subprocess
import time
from dataclasses import replace
from unittest.mock import Mock

import cv2
import numpy as np
import pytest

from splathloc import Localizer
from splathloc.captures.images.photos import read_photo
from splathloc.demo.room import write_text_model
from splathloc.errors import InputError
from splathloc.geometry.pose import separation
from splathloc.mapping.scratch import SCRATCH, Scratch
from splathloc.scenes.store import load_map, publish_map, read_manifest
from splathloc.splats.ply import read_ply, write_ply
from tests.captures.forms import row, write_trajectory, write_video
from tests.cli.commands import command, run, spawn


@pytest.fixture(scope="module")
def quick(tmp_path_factory, device):
    path = tmp_path_factory.mktemp("settings") / "quick.toml"
    path.write_text("[build]\nsteps = 150\n", encoding="utf-16")
    return "--preset", "fast", "--config", path, "--device", device


@pytest.fixture
def photos(room, tmp_path):
    """Eight photos in capture/images, with no poses yet."""
    (tmp_path / "capture/images").mkdir(parents=True)
    return [
        replace(photo, path=shutil.copyfile(photo.path, tmp_path / "capture/images" / photo.name))
        for photo in room.mapping_photos[8:16]
    ]


@pytest.fixture
def capture(photos, tmp_path):
    write_text_model(photos, tmp_path / "capture")
    return tmp_path / "capture"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_localizes(folder, room, device, limit=0.05):
    query = room.query_photos[12]
    result = Localizer(folder, device=str(device)).localize(query.path, query.camera)
    distance, degrees = separation(result.world_from_camera.inverse(), query.camera_from_world)
    assert distance < limit
    assert degrees < 20 * limit


def test_slam_folder_with_depth_builds_and_is_summed_up(room, photos, quick, tmp_path, device):
    capture = tmp_path / "capture"
    write_trajectory(capture / "trajectory.txt", photos, range(8))
    (capture / "depth").mkdir()
    for photo in photos:
        cv2.imwrite(f"{capture}/depth/{photo.path.stem}.png", (5000 * room.depth(photo)).astype(np.uint16))
    before = contents(capture)
    summary = run("build", capture, tmp_path / "map", "--camera", room.camera, "--seed", 3, *quick).stdout

    manifest = read_manifest(tmp_path / "map")
    assert (manifest.scene.unit, manifest.scene.build["seed"], manifest.scene.build["steps"]) == ("m", 3, 150)
    for expected in (
        "8 of 8\n",
        f"{manifest.scene.quality.psnr:.1f} dB",
        "8 of 8 mapping photos",
        "5000 counts",
    ):
        assert expected in summary
    assert_localizes(tmp_path / "map", room, device)
    assert contents(capture) == before
    assert [path.name for path in (tmp_path / "map").glob(".*")] == [".published.json"]


def test_video_and_known_positions_give_a_map_in_the_users_frame(room, photos, quick, tmp_path, device):
    video = write_video(tmp_path / "walk.mp4", [read_photo(photo.path).pixels for photo in photos])
    known = [
        row(f"0.{index}s", *photos[index].camera_from_world.inverse().translation) for index in (0, 2, 5, 7)
    ]
    (tmp_path / "known.txt").write_text("".join(known))
    summary = run("build", video, tmp_path / "map", "--positions", tmp_path / "known.txt", *quick).stdout

    assert "SfM registered 8 of 8 frames" in summary
    assert "8 of 8 mapping photos" in summary
    assert_localizes(tmp_path / "map", room, device, limit=0.1)
    assert [path.name for path in (tmp_path / "map").glob(".*")] == [".published.json"]


def test_zip_from_a_phone_builds_from_working_copies(room, photos, quick, tmp_path, device):
    scan, lens = tmp_path / "scan", room.camera.pinhole
    scan.mkdir()
    write_video(scan / "rgb.mp4", [read_photo(photo.path).pixels for photo in photos])
    write_trajectory(scan / "odometry.csv", photos, [f"{70 + index / 10} {index}" for index in range(8)])
    np.savetxt(scan / "camera_matrix.csv", lens.matrix, delimiter=",")
    summary = run("build", shutil.make_archive(scan, "zip", scan), tmp_path / "map", *quick).stdout

    assert "8 of 8 mapping photos" in summary
    assert "The poses fit the matches" in summary
    assert_localizes(tmp_path / "map", room, device)
    assert [path.name for path in (tmp_path / "map").glob(".*")] == [".published.json"]


def test_splats_beside_the_capture_get_features_and_no_training(
    room, room_map, capture, quick, tmp_path, device
):
    run("export", room_map, capture / "trained.ply")
    assert (
        "trained.ply, not retrained" in run("build", capture, tmp_path / "map", "--unit", "m", *quick).stdout
    )

    scene, given = load_map(tmp_path / "map"), read_ply(capture / "trained.ply").means.numpy()
    means = scene.info.frame.points_to_world(scene.gaussians.means.numpy())
    np.testing.assert_allclose(np.sort(means, 0), np.sort(given, 0), atol=1e-4)
    assert scene.info.unit == "m"
    assert_localizes(tmp_path / "map", room, device)


def test_splats_in_a_rescaled_world_are_noticed(room_map, capture, quick, tmp_path):
    run("export", room_map, tmp_path / "trained.ply")
    splats = read_ply(tmp_path / "trained.ply")
    write_ply(
        replace(splats, means=splats.means / 2, log_scales=splats.log_scales - np.log(2)),
        tmp_path / "half.ply",
    )
    with pytest.raises(InputError, match="another frame"):
        run("build", capture, tmp_path / "map", "--splats", tmp_path / "half.ply", *quick)


def test_killed_build_harms_no_map_and_goes_on_where_it_was(room_map, capture, quick, tmp_path, monkeypatch):
    folder = shutil.copytree(room_map, tmp_path / "map")
    with subprocess.Popen(command("build", capture, folder, *quick), stderr=subprocess.DEVNULL) as process:
        try:
            done = set()
            while process.poll() is None and len(done) < 8:
                time.sleep(0.02)
                work = folder.glob(f".candidate/{SCRATCH}/*/pixels-*")
                done = {path.name for path in work if path.suffix != ".partial"}
            with pytest.raises(InputError, match="another build"):
                run("build", capture, folder, *quick)
        finally:
            process.kill()
    assert load_map(folder).version == read_manifest(room_map).version

    saved, save = set(), Scratch.save
    monkeypatch.setattr(
        Scratch, "save", lambda self, name, arrays: (saved.add(name), save(self, name, arrays))
    )
    assert "8 of 8 mapping photos" in run("build", capture, folder, *quick).stdout
    assert saved
    assert saved.isdisjoint(done)
    assert len(read_manifest(folder).views) == 8


def test_rebuild_from_video_is_moved_into_the_old_frame_and_can_be_rolled_back(
    room, room_map, photos, quick, tmp_path, device
):
    folder, old = shutil.copytree(room_map, tmp_path / "map"), read_manifest(room_map)
    (folder / ".build").mkdir()
    (folder / ".build/mine.txt").write_text("mine")
    video = write_video(tmp_path / "walk.mp4", [read_photo(photo.path).pixels for photo in photos])
    built = run("build", video, folder, *quick)

    new = read_manifest(folder)
    assert (len(new.views), new.scene.frame_id) == (8, old.scene.frame_id)
    assert f"The frame is still {old.scene.frame_id}" in built.stdout
    assert "warning" not in built.stderr
    assert "arbitrary" not in built.stdout
    assert_localizes(folder, room, device, limit=0.1)
    assert {path.name for path in folder.glob(".*")} == {".build", ".previous", ".published.json"}
    assert (folder / ".build/mine.txt").read_text() == "mine"

    assert old.version in run("rollback", folder).stdout
    assert load_map(folder).version == old.version


def test_a_build_does_not_undo_a_reframe_in_between(room_map, capture, quick, tmp_path, monkeypatch):
    folder = shutil.copytree(room_map, tmp_path / "map")

    def overtaken(_, into, *__, **___):
        run("reframe", folder, "--origin", "1,0,0")
        return publish_map(load_map(room_map), into)

    monkeypatch.setattr("splathloc.workflows.build.build_map", overtaken)
    with pytest.raises(InputError, match="changed while its next version was being made"):
        run("build", capture, folder, *quick)
    assert read_manifest(folder).scene.frame_id != read_manifest(room_map).scene.frame_id


def test_map_that_fails_its_check_is_kept_aside_until_it_is_forced(
    room_map, other_room_map, capture, quick, tmp_path, monkeypatch
):
    folder, old = shutil.copytree(room_map, tmp_path / "map"), read_manifest(room_map)
    useless = Mock(side_effect=lambda _, into, *__, **___: publish_map(load_map(other_room_map), into))
    monkeypatch.setattr("splathloc.workflows.build.build_map", useless)
    with pytest.raises(InputError, match=r"not published.* only 0 of 8 .*--force"):
        run("build", capture, folder, *quick)
    assert read_manifest(folder) == old
    kept = read_manifest(folder / ".candidate")

    forced = run("build", capture, folder, *quick, "--force", "--json")
    assert "only 0 of 8" in forced.stderr
    assert "only 0 of 8" in json.loads(forced.stdout)["warnings"][0]
    assert useless.call_count == 1
    assert read_manifest(folder).tensors == kept.tensors
    assert {path.name for path in folder.glob(".*")} == {".previous", ".published.json"}
    assert read_manifest(folder / ".previous") == old


def test_new_frame_is_announced_by_the_build_and_by_its_rollback(
    room_map, other_room_map, photos, capture, quick, tmp_path, monkeypatch
):
    folder = shutil.copytree(other_room_map, tmp_path / "map")
    renamed = [
        replace(p, name=f"new-{p.name}", path=p.path.rename(p.path.with_name(f"new-{p.name}")))
        for p in photos
    ]
    write_text_model(renamed, capture)
    monkeypatch.setattr(
        "splathloc.workflows.build.build_map",
        lambda _, into, *__, **___: publish_map(load_map(room_map), into),
    )
    warnings = run("build", capture, folder, *quick).stderr
    assert f"THE FRAME HAS CHANGED, to {read_manifest(room_map).scene.frame_id}" in warnings
    assert "localizes only 0 of the 8 photos" in warnings
    assert "THE FRAME HAS CHANGED" in run("rollback", folder).stderr


def test_work_folder_that_no_build_made_is_left_alone(capture, tmp_path):
    (tmp_path / "map" / SCRATCH).mkdir(parents=True)
    (tmp_path / "map" / SCRATCH / "mine.txt").write_text("mine")
    before = contents(tmp_path / "map")
    with pytest.raises(InputError, match="was not made by a build"):
        run("build", capture, tmp_path / "map")
    assert contents(tmp_path / "map") == before


def test_full_disk_harms_no_map(room_map, capture, quick, tmp_path):
    folder = shutil.copytree(room_map, tmp_path / "map")
    full = spawn(
        "build",
        capture,
        folder,
        *quick,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5,) * 2),
    )
    assert full.returncode == 2
    assert "cannot be written" in full.stderr
    assert "Traceback" not in full.stderr
    assert load_map(folder).version == read_manifest(room_map).version


def test_swapped_arguments_harm_nothing(room_map, capture):
    before = contents(capture)
    with pytest.raises(InputError, match="is not a map"):
        run("build", room_map, capture)
    assert contents(capture) == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--config", "bad.toml"], "stepz: no such setting"),
        (["--weights", "nowhere"], "weights folder nowhere"),
        (["--device", "tpu"], "device 'tpu'"),
        (["--unit", "0.01"], "--unit"),
        (["--splats", "none.ply"], r"none\.ply cannot be read"),
        (["--splats", "a.ply", "--distance", "a", "b", 1], "would move"),
        (["--distance", "frame-008.jpg", "lost.jpg", 1], r"lost\.jpg, which has no pose"),
        (["--camera", "PINHOLE 320 240 200 200 160 120"], "has its own calibration"),
        (["--depth-scale", 0], "--depth-scale"),
    ],
)
def test_bad_input_is_refused_before_any_work(capture, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.toml").write_text("[build]\nstepz = 1\n")
    with pytest.raises(InputError, match=message):
        run("build", capture, "map", *flags)
    assert not (tmp_path / "map").exists()


def test_files_that_are_no_photos_are_refused_before_any_work(photos, capture, tmp_path):
    for photo in photos[1:]:
        photo.path.write_text("version https://git-lfs.github.com/spec/v1")
    with pytest.raises(InputError, match=f"{photos[1].name} cannot be decoded"):
        run("build", capture, tmp_path / "map")
    assert not (tmp_path / "map").exists()
