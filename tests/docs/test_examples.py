"""Runs the code blocks of the README, the tutorial and the guides, as a reader would, on free ports."""

import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest

from splathloc.captures.images.photos import read_photo
from splathloc.demo.room import query_poses, room_camera
from splathloc_client import axes
from tests.captures.forms import write_video
from tests.service.support import eventually

ROOT = Path(__file__).parents[2]
READY = {"splathloc serve": '"event": "ready"', "splathloc view": "http://"}  # these run until stopped


class Reader:
    def __init__(self, folder):
        self.folder, self.names, self.output, self._server = folder, {}, "", None
        with ExitStack() as held:
            free = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
            self._ports = dict(zip(("50051", "8080"), (each.getsockname()[1] for each in free), strict=True))
        self._environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "SPLATHLOC_LISTEN": self._local("127.0.0.1:50051"),
            "SPLATHLOC_METRICS_LISTEN": "127.0.0.1:0",
        }

    def follow(self, page, changes):
        """`changes` maps patterns to what is run in their place."""
        for language, block in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", (ROOT / page).read_text()):
            for pattern, change in {r"\.venv/bin/": "", **changes}.items():
                block = re.sub(pattern, change, block)
            if language == "python":
                exec(self._local(block), self.names)
            else:
                for command in re.split(r"(?<![|\\])\n", self._local(block)):
                    self._shell(command.partition(" # ")[0].strip())

    def stop(self):
        if self._server:
            self._server.terminate()
            self._server.wait(60)

    def _local(self, text):
        return re.sub(r"[\d.]+:(50051|8080)", lambda found: f"127.0.0.1:{self._ports[found[1]]}", text)

    def _shell(self, command):
        ready = next((line for start, line in READY.items() if command.startswith(start)), None)
        if not ready:
            bash = ["bash", "-o", "pipefail", "-c", command]
            done = subprocess.run(bash, env=self._environment, capture_output=True, text=True, timeout=900)
            assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
            self.output += done.stdout
            return
        self.stop()
        log = self.folder / "server.log"
        with log.open("w") as file:
            bash = ["bash", "-c", f"exec {command.removesuffix('&')}"]
            self._server = subprocess.Popen(bash, env=self._environment, stdout=file, stderr=file)
        eventually(lambda: ready in log.read_text() or self._server.poll() is not None, seconds=300)
        assert self._server.poll() is None, f"{command}\n{log.read_text()}"


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    reader = Reader(tmp_path)
    yield reader
    reader.stop()


def test_the_tutorial_ends_with_a_pose_in_metres(reader):
    reader.follow(
        "docs/tutorial.md", {"make setup|source activate": "", "view .*": r"\g<0> --listen 127.0.0.1:0"}
    )
    assert reader.output.count("photo.jpg: in office at") == 2
    assert list(Path("overlays").glob("*.jpg"))
    with av.open("walk.mp4") as video:
        start = reader.names["client"].localize(next(video.decode(video=0)).to_ndarray(format="rgb24"))
    assert np.linalg.norm(reader.names["result"].position - start.position) == pytest.approx(1.71, abs=0.03)


@pytest.fixture
def after_the_demo(reader, room, room_map):
    """The tests' room stands in for what `make demo` leaves."""
    shutil.copytree(room_map, "maps/demo")
    room.scenery.photograph(query_poses(1), room_camera(480), Path("maps/.demo-photos/queries"))
    shutil.copy(room.query_photos[10].path, "photo.jpg")
    reader.names |= {"camera": str(room.camera), "image": "photo.jpg"}
    return reader


def test_the_readmes_examples_get_poses(after_the_demo, room, capsys):
    reader = after_the_demo
    write_video("walk.mp4", [read_photo(photo.path).pixels for photo in room.query_photos[::3]])
    Path("short.toml").write_text("[build]\npreset = 'fast'\nsteps = 100\n")
    reader.follow("README.md", {"make demo": "", "splathloc build": r"\g<0> --config short.toml"})
    assert "frame-000.jpg: in demo at" in reader.output
    assert capsys.readouterr().out.startswith("[[")
    assert "STATUS_LOCALIZED" in reader.output
    assert "photo.jpg: in office at" in reader.output


def test_the_operators_server_serves_the_robot_and_the_ar_device(after_the_demo, room):
    reader, published, drawn = after_the_demo, [], {}
    Path("maps/demo").rename("maps/office")
    reader.follow("docs/operations.md", {})
    shots = [
        SimpleNamespace(
            image=photo.path, time_ns=index * 10**8, pose=photo.camera_from_world.inverse().matrix
        )
        for index, photo in enumerate(room.query_photos[10:12])
    ]
    reader.names |= {"token": Path("token").read_text().strip(), "robot": shots, "publish": published.append}
    reader.follow("docs/robots.md", {r"(?s)^Frame.*": "", r'Client\(".*?"': r"\g<0>, token=token"})
    np.testing.assert_allclose(published[-1], np.eye(4), atol=0.05)

    device_pose = axes.to_axes(shots[0].pose, "arkit")
    reader.names |= {"device_pose": device_pose, "draw": drawn.__setitem__}
    reader.follow("docs/ar.md", {})
    np.testing.assert_allclose(drawn["printer"][:3, 3], device_pose[:3, 3], atol=1e-3)


def test_the_researcher_scores_a_map_and_a_pose_file(after_the_demo):
    after_the_demo.follow("docs/research.md", {})
    assert after_the_demo.output.count("1 of 1") == 2
    assert Path("report.html").exists()
