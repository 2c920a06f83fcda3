"""`serve --keep-frames`, and `extend` with what it has kept."""

import errno
import os
import shutil
import time
from unittest.mock import Mock

import numpy as np
import pytest

import splathloc
from splathloc.captures.kept import KeptFrame, kept_images, record_of
from splathloc.demo.room import looking
from splathloc.errors import InputError
from splathloc.geometry.pose import from_step
from splathloc.localization.results import NotLocalized, Reason
from splathloc.mapping.training.trainer import Trainer
from splathloc.scenes.store import read_manifest
from splathloc.service.keeping import clips
from splathloc.service.keeping.clips import TIES, Clips
from splathloc.service.keeping.keeper import Keeper
from splathloc.service.keeping.shelf import Shelf
from splathloc.service.process import running_server
from splathloc.service.rpc.responses import Answer
from splathloc.service.settings import ServeSettings
from splathloc_client import Client, Frame
from splathloc_client.frames import write_request
from tests.localization.rooms import assert_near

CAMERA = "PINHOLE 64 48 50 50 32 24"
RECORD = KeptFrame(time="2026-01-01T00:00:00Z")
CLIP = "20260101T000000Z-abcdef"


def request_of(number):
    pixels = np.random.default_rng(number).integers(0, 255, (48, 64, 3), np.uint8)
    return write_request(
        Frame(pixels, CAMERA, id=str(number), odometry_from_camera=np.eye(4)), None, None, False
    )


def frame(number, at=None, caller="a", scene="room"):
    """Localized `at` so many scene depths along x, or else refused."""
    pose, request = None if at is None else from_step([at, 0, 0, 0, 0, 0]), request_of(number)
    return clips.Frame(
        request, request.ByteSize(), caller, scene, pose, 1.0, {"reason": None if pose else "unstable"}
    )


def kept(folder):
    """The ids in each clip."""
    found = {}
    for image in kept_images(folder):
        record = KeptFrame.model_validate_json(record_of(image).read_bytes())
        found.setdefault(image.parent, []).append(int(record.id))
    return sorted(found.values())


def taken(folder, frames):
    chooser = Clips(Shelf(folder, 1e9, 1e9))
    for each in frames:
        chooser.take(each)
    return kept(folder / "room")


def test_a_refused_frame_is_kept_with_the_localized_ones_beside_it_and_no_others(tmp_path):
    walk = [frame(number, None if number in (30, 90) else number) for number in range(120)]
    assert taken(tmp_path, walk) == [list(range(refused - TIES, refused + TIES + 1)) for refused in (30, 90)]
    before, refused = (
        record_of(image) for image in sorted(kept_images(tmp_path / "room"))[TIES - 1 : TIES + 1]
    )
    before, refused = (KeptFrame.model_validate_json(path.read_bytes()) for path in (before, refused))
    assert (refused.reason, refused.camera, refused.world_from_camera) == ("unstable", CAMERA, None)
    assert refused.odometry_from_camera == np.eye(4).tolist()
    assert before.world_from_camera[0][3] == int(before.id)


def test_a_camera_at_rest_adds_nothing(tmp_path):
    resting = [*(frame(number, 1e-3 * number) for number in range(9)), *(frame(9) for _ in range(9))]
    assert taken(tmp_path, resting) == [[0, 9]]


def test_callers_and_scenes_stay_apart(tmp_path):
    frames = [
        frame(0, 0),
        frame(1, 1, "b"),
        frame(2, 2, scene="hall"),
        frame(3),
        frame(4, caller="b", scene=""),
    ]
    assert taken(tmp_path, [*frames, frame(5, caller="c", scene="")]) == [[0, 3], [1, 4]]
    assert [path.name for path in tmp_path.iterdir()] == ["room"]


def test_frames_that_wait_for_a_refusal_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(clips, "_MAX_WAITING", 2.5 * frame(0).size)
    frames = [frame(number, 0, caller=number) for number in range(4)]
    assert taken(tmp_path, [*frames, frame(10, caller=0), frame(13, caller=3)]) == [[3, 13], [10]]


def test_the_largest_scene_gives_way_and_old_frames_go_also_after_a_restart(tmp_path):
    (mine := tmp_path / "busy/holiday/000001.jpg").parent.mkdir(parents=True)
    mine.write_bytes(bytes(10**6))
    shelf = Shelf(tmp_path, 55_000, 3600)
    for scene, count in (("quiet", 2), ("busy", 20)):
        for number in range(count):
            shelf.add(scene, CLIP, number, bytes(10_000), RECORD)
    assert [int(path.stem) for path in kept_images(tmp_path / "busy")] == [17, 18, 19]
    for image in kept_images(tmp_path / "quiet"):
        os.utime(image, (0, time.time() - 3601))
    assert len(kept_images(tmp_path / "quiet")) == 2
    Shelf(tmp_path, 55_000, 3600).prune()
    assert not list((tmp_path / "quiet").iterdir())
    assert mine.exists()


def test_a_full_disk_fails_no_request_and_keeping_goes_on_after_it(tmp_path, monkeypatch, caplog):
    add, full = Shelf.add, iter([True])

    def once_full(*arguments):
        if next(full, False):
            raise OSError(errno.ENOSPC, "No space left on device")
        add(*arguments)

    monkeypatch.setattr(Shelf, "add", once_full)
    keeper = Keeper(tmp_path, ServeSettings(), Mock(loaded=dict))
    for number in range(2):
        keeper.offer("a", Mock(), request_of(number), Answer(NotLocalized(Reason.UNSTABLE), "room"))
    keeper.close()
    assert kept(tmp_path / "room") == [[1]]
    assert "frame_not_kept" in caplog.text


def test_frames_are_not_kept_among_the_maps(tmp_path):
    with pytest.raises(InputError, match="among the maps"):
        Keeper(tmp_path / "kept", ServeSettings(maps=tmp_path), Mock())


def files_in(folder):
    return {path.name for path in folder.rglob("*") if path.is_file() and path.stat().st_size}


def turned(step):
    """From what the map shows round to the wall behind it."""
    angle, eye = 0.2 * step, np.array([0.09 * step - 0.9, -0.6 + 0.3 * (step % 2), 1.4])
    return looking(eye, [3 * np.sin(angle), 3 * np.cos(angle) - 0.5, 1.1])


def test_a_map_learns_from_its_traffic_and_not_from_another_place(
    room, other_room, room_map, flags, tmp_path, device, monkeypatch
):
    folder, walk = shutil.copytree(room_map, tmp_path / "maps/room"), [turned(step) for step in range(-3, 13)]
    images = [room.scenery.look(pose, room.camera)[0] for pose in walk]
    images[8:8] = [photo.path for photo in other_room.mapping_photos[8:16]]
    with (
        running_server(tmp_path / "maps", *flags, "--keep-frames", str(tmp_path / "kept")) as server,
        Client(server.address, timeout=120) as client,
    ):
        answers = list(client.stream(images, str(room.camera)))
        assert not server.events("frame_not_kept")
    assert not answers[-1].localized
    frames = kept_images(tmp_path / "kept/room")
    assert len(frames) == len(images)
    frames[1].write_bytes(b"damaged")

    quick = {"settings": {"steps": 300}, "device": str(device), "progress": False}
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "run", Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            splathloc.extend(folder, tmp_path / "kept/room", **quick)
    assert files_in(folder) == files_in(room_map)
    report = splathloc.extend(folder, tmp_path / "kept/room", **quick)
    added = {int(name[-10:-4]) for name in read_manifest(folder).blocks[1].views}
    assert added.isdisjoint(range(8, 16))
    assert report.frame_id == read_manifest(room_map).scene.frame_id
    unseen = from_step([0.05, 0, 0, 0, 0.05, 0]) @ walk[-1]
    result = splathloc.Localizer(folder, device=str(device)).localize(
        room.scenery.look(unseen, room.camera)[0], room.camera
    )
    assert_near(result, unseen, 0.1, 2)

    for image in frames[8:16]:
        image.unlink()
    with pytest.raises(InputError, match="localizes all 15 kept frames"):
        splathloc.extend(folder, tmp_path / "kept/room", **quick)
    for image in kept_images(tmp_path / "kept/room"):
        image.write_bytes(b"damaged")
    with pytest.raises(InputError, match="none of the 16 kept frames can be read"):
        splathloc.extend(folder, tmp_path / "kept/room", **quick)
    assert read_manifest(folder).version == report.version
