"""Runs the code blocks of the README and the tutorial in order, as a reader would, on free ports."""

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

import splathloc_client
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


def test_the_readmes_examples_get_poses(reader, room, room_map, capsys):
    """The tests' room stands in for what `make demo` leaves, and the builds are cut short."""
    shutil.copytree(room_map, "maps/demo")
    room.scenery.photograph(query_poses(1), room_camera(480), Path("maps/.demo-photos/queries"))
    for name, photos in {
        "walk.mp4": room.query_photos[::3],
        "evening.mp4": room.mapping_photos[9:15],
    }.items():
        write_video(name, [read_photo(photo.path).pixels for photo in photos])
    shots = [
        SimpleNamespace(image=photo.path, pose=photo.camera_from_world.inverse().matrix)
        for photo in room.query_photos[10:12]
    ]
    shutil.copy(shots[0].image, "photo.jpg")
    Path("short.toml").write_text("[build]\npreset = 'fast'\nsteps = 100\n")
    published = []
    reader.names |= vars(splathloc_client) | {
        "axes": axes,
        "camera": str(room.camera),
        "publish": published.append,
    }
    reader.names |= {"robot": shots, "image": shots[0].image, "device_pose": np.eye(4)}

    reader.follow("README.md", {"make demo": "", r"splathloc (build|extend)": r"\g<0> --config short.toml"})
    assert capsys.readouterr().out.startswith("[[")
    assert "STATUS_LOCALIZED" in reader.output
    assert "photo.jpg: in " in reader.output
    assert published
    assert reader.names["map_from_session"].shape == (4, 4)
