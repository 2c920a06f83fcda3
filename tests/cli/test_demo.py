import shlex
import shutil
from pathlib import Path

import cv2
import pytest
from typer.testing import CliRunner

from splathloc.cli.main import app
from splathloc.demo import run as demo_run
from splathloc.errors import InputError
from splathloc.scenes.store import read_manifest


@pytest.fixture
def demo(monkeypatch, tmp_path, room):
    """Runs the demo in an empty folder, on few frames, with a ready map in place of the build."""

    def run(ready_map):
        def build_map(capture, destination, *_, **__):
            return read_manifest(shutil.copytree(ready_map, destination, dirs_exist_ok=True))

        monkeypatch.setattr(demo_run, "build_map", build_map)
        return CliRunner().invoke(app, ["demo"], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    for name, value in {"MAPPING_PHOTOS": 2, "FRAMES": 4, "CAMERA": room.camera}.items():
        monkeypatch.setattr(demo_run, name, value)
    return run


def test_the_demo_localizes_through_a_server_and_leaves_what_it_names(demo, room_map):
    result = demo(room_map)
    assert result.exit_code == 0
    assert "4 of 4" in result.stdout
    assert cv2.imread("maps/demo.jpg").shape[0] == 240
    commands = [shlex.split(line) for line in result.stdout.splitlines() if line.startswith("  splathloc ")]
    serve, localize, _ = commands
    assert read_manifest(Path(serve[-1], "demo")) == read_manifest(room_map)
    assert len(list(Path(localize[2]).iterdir())) == 4


def test_the_demo_fails_when_its_frames_do_not_localize(demo, other_room_map):
    result = demo(other_room_map)
    assert result.exit_code == 1
    assert "0 of 4" in result.stdout


def test_someone_elses_map_called_demo_is_left_alone_even_after_a_demo(demo, room_map):
    Path("maps/.demo-photos").mkdir(parents=True)
    shutil.copytree(room_map, "maps/demo")
    with pytest.raises(InputError, match="maps/demo exists, and the demo did not make it"):
        demo(None)
    assert read_manifest(Path("maps/demo")) == read_manifest(room_map)


@pytest.mark.parametrize("name", ["demo/notes.txt", ".demo-photos/mapping/images/frame-000.jpg"])
def test_someone_elses_files_are_left_alone(demo, name):
    Path("maps", name).parent.mkdir(parents=True)
    Path("maps", name).write_text("mine")
    with pytest.raises(InputError, match=r"did not make it|is not a map"):
        demo(None)
    assert [path.read_text() for path in Path("maps").rglob("*") if path.is_file()] == ["mine"]


def test_a_second_demo_replaces_its_own_map_and_picture_and_no_other_picture(demo, room_map, monkeypatch):
    monkeypatch.setattr(demo_run, "MAPPING_PHOTOS", len(read_manifest(room_map).views))
    Path("maps").mkdir()
    Path("maps/demo.jpg").write_text("mine")
    assert [demo(room_map).exit_code for _ in range(2)] == [0, 0]
    assert Path("maps/demo.jpg").read_text() == "mine"
    assert {path.name for path in Path("maps").glob("*.jpg")} == {"demo.jpg", "demo-2.jpg"}
