"""The examples, run as a user would against a real server."""

import json
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest

from splathloc.geometry.pose import from_step

EXAMPLES = Path(__file__).parents[2] / "examples"


def output(*command):
    ended = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.splitlines()


def truth(photo):
    return photo.camera_from_world.inverse()


def test_video_example_prints_a_position_for_each_frame(server, room, tmp_path):
    photos = room.query_photos[:4]
    video = cv2.VideoWriter(str(tmp_path / "walk.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (320, 240))
    for photo in photos:
        video.write(cv2.imread(str(photo.path)))
    video.release()
    flags = "--server", server.address, "--scene", "room", "--camera", room.camera
    rows = np.loadtxt(output(sys.executable, EXAMPLES / "stream_video.py", tmp_path / "walk.avi", *flags))
    np.testing.assert_allclose(np.diff(rows[:, 0]), 1e8)
    np.testing.assert_allclose(rows[:, 1:], [truth(photo).translation for photo in photos], atol=0.03)


def test_ar_example_gives_the_scene_and_an_arkit_transform(server, other_room):
    photo, flags = other_room.query_photos[5], ("--server", server.address, "--camera", other_room.camera)
    good, bad = map(
        json.loads, output(sys.executable, EXAMPLES / "ar_batch.py", photo.path, __file__, *flags)
    )
    assert good["scene"] == "other"
    np.testing.assert_allclose(good["transform"], truth(photo).matrix * [1, -1, -1, 1], atol=0.03)
    assert "cannot be decoded" in bad["problem"]


@pytest.mark.parametrize(("axes", "z"), [("arkit", 1), ("unity", -1)])
def test_anchor_example_holds_its_place_in_the_session_through_a_black_frame(server, room, tmp_path, axes, z):
    session_from_world, mirror = from_step([1, -2, 3, 0.4, 1.0, -0.3]), np.diag([1, 1, z, 1])
    cv2.imwrite(str(tmp_path / "black.png"), np.zeros((240, 320), np.uint8))
    with (tmp_path / "session.jsonl").open("w") as file:
        for index, photo in enumerate(room.query_photos[4:7]):
            pose = mirror @ ((session_from_world @ truth(photo)).matrix * [1, -1, -1, 1]) @ mirror
            image = "black.png" if index == 1 else str(photo.path)
            print(json.dumps({"image": image, "time": index / 10, "pose": pose.tolist()}), file=file)
    flags = "--server", server.address, "--camera", room.camera, "--axes", axes, "--anchor", 0.5, -1, 0.8
    lines = output(sys.executable, EXAMPLES / "ar_anchor.py", tmp_path / "session.jsonl", *flags)
    replies = list(map(json.loads, lines))
    assert [reply.get("problem") for reply in replies] == [None, "no_texture", None]
    expected = mirror @ (session_from_world @ from_step([0.5, -1, 0.8, 0, 0, 0])).matrix @ mirror
    np.testing.assert_allclose([reply["anchor"] for reply in replies], [expected] * 3, atol=0.03)
