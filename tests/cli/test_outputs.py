import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from splathloc.demo.room import write_text_model
from splathloc.errors import InputError
from splathloc.workflows.outputs import refuse_overwriting
from tests.captures.bags import camera_info, image, write_bag
from tests.captures.forms import CAMERA, posed, write_image, write_trajectory, write_video
from tests.captures.readers.exports import kitti
from tests.cli.commands import run
from tests.frozen import frozen_copy

PIXELS = np.zeros((48, 64, 3), np.uint8)


@pytest.fixture
def frozen(tmp_path, monkeypatch):
    """The working folder has a map, a capture, and a file for each option."""
    monkeypatch.chdir(tmp_path)
    write_text_model(photos := posed(Path("q/images")), Path("q"))
    write_trajectory(Path("o.txt"), photos, range(4))
    Path("camera.txt").write_text(str(CAMERA))
    Path("settings.toml").write_text("[localization]\n")
    Path("weights").mkdir()
    for name in ("secret", "weights/xfeat.pt"):
        Path(name).write_text("precious")
    return frozen_copy("format-2-blocks", Path("map"))


def assert_refused(line):
    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    with pytest.raises(InputError, match="one of this run's inputs"):
        run(*line.split())
    assert contents() == before


@pytest.mark.usefixtures("frozen")
@pytest.mark.parametrize(
    "line",
    [
        "localize q/images --map map --odometry o.txt --trajectory o.txt",
        "localize q/images --map map --poses q/images/c.jpg",
        "localize q/images/a.jpg --map map --poses q/../q/images/a.jpg",
        "localize q/images --map map --camera camera.txt --poses camera.txt",
        "localize q/images --map map --camera q/sparse/0/cameras.txt:1 --poses q/sparse/0/cameras.txt",
        "localize q/images --map map --config settings.toml --poses settings.toml",
        "localize q/images --map map --weights weights --poses weights/xfeat.pt",
        "localize q/images --map map --trajectory map/manifest.json",
        "localize q/images --server 127.0.0.1:1 --token-file secret --poses secret",
        "localize q/images --server 127.0.0.1:1 --tls-key secret --poses secret",
        "eval map q --poses q/sparse/0/images.txt",
        "eval map q --poses q/sparse/0/points3D.txt",
        "eval map q/sparse/0 --report q/images/b.jpg",
        "eval map q --report map/manifest.json",
        "eval map q --config settings.toml --poses settings.toml",
    ],
)
def test_an_input_is_refused_as_an_output(line):
    assert_refused(line)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_every_tensor_file_is_known_through_a_link(frozen, link):
    for index, file in enumerate(frozen.folder.glob("*.safetensors")):
        link(file, f"{index}.ply")
        assert_refused(f"export map {index}.ply")
    assert_refused("localize q/images --map map --poses 1.ply")


@pytest.mark.usefixtures("frozen")
def test_recordings_are_inputs():
    write_video(Path("walk.mp4"), [PIXELS] * 2)
    assert_refused("localize walk.mp4 --map map --trajectory walk.mp4")
    write_bag(Path("run.bag"), [("/c/camera_info", 1, camera_info(CAMERA)), ("/c/image", 1, image(PIXELS))])
    assert_refused("localize run.bag --map map --poses run.bag")
    shutil.make_archive("q", "zip", "q")
    assert_refused("eval map q.zip --poses q.zip")


@pytest.mark.usefixtures("frozen")
def test_files_that_an_input_leads_to_are_inputs():
    kitti(Path("sequences/07"), "../../poses/07.txt")
    assert_refused("eval map sequences/07 --poses poses/07.txt")

    Path("q/sparse").rename("model")
    Path("q/sparse").symlink_to("../model")
    assert_refused("eval map q --poses model/0/cameras.txt")

    listed = Path("model/0/images.txt")
    listed.write_text(listed.read_text().replace("a.jpg", f"../../{write_image(Path('outside.jpg'))}"))
    assert_refused("eval map q --poses outside.jpg")

    Path("vins.yaml").write_text('cam0_calib: "left.yaml"\n')
    Path("left.yaml").write_text(
        "model_type: PINHOLE\nimage_width: 64\nimage_height: 48\n"
        "distortion_parameters: {k1: 0, k2: 0, p1: 0, p2: 0}\n"
        "projection_parameters: {fx: 50, fy: 50, cx: 32, cy: 24}\n"
    )
    assert_refused("localize q/images --map map --camera vins.yaml --poses left.yaml")


@pytest.mark.usefixtures("frozen")
@pytest.mark.parametrize("name", ["rigs.txt", "cameras.txt", "cam0/1.png", "cam1/1.png"])
def test_a_rigs_files_and_images_are_inputs(name):
    Path("rigs.txt").write_text("1 2 CAMERA 1 CAMERA 2 1 1 0 0 0 0.1 0 0\n")
    Path("cameras.txt").write_text(f"1 {CAMERA}\n2 {CAMERA}\n")
    images = [write_image(Path(f"cam{index}/1.png")) for index in range(2)]
    assert_refused(f"localize {images[0]} {images[1]} --map map --rig rigs.txt --poses {name}")


@pytest.mark.usefixtures("frozen")
def test_an_overlay_does_not_replace_a_query():
    write_image(Path("q/images/a.jpg.overlay.jpg"))
    assert_refused("localize q/images --map map --overlay q/images")
    write_video(Path("walk.mp4"), [PIXELS] * 2)
    frame = write_image(Path("out/walk.mp4@0.000s.overlay.jpg"))
    assert_refused(f"localize walk.mp4 {frame} --map map --overlay out")


def test_earlier_outputs_are_overwritten_even_among_the_inputs(room, frozen):
    shutil.rmtree("q")
    Path("q/images").mkdir(parents=True)
    for photo in (photos := room.query_photos[8:10]):
        shutil.copy(photo.path, "q/images")
    write_text_model(photos, Path("q"))
    for line in (
        "eval map q --poses q/poses.txt --report q/report.html",
        "localize q/images --map map --poses map/poses.txt --trajectory q/images/tum.txt --overlay out",
        "export map map/splats.ply",
    ):
        assert [run(*line.split()).exit_code for _ in range(2)] == [0, 0]
    assert Path("q/poses.txt").read_text()


def test_a_device_may_be_both_input_and_output():
    refuse_overwriting([("--poses", Path(os.devnull))], [Path(os.devnull)])


@pytest.mark.usefixtures("frozen")
@pytest.mark.parametrize(
    "line",
    [
        "localize q/images --map map --poses out.txt --trajectory q/../out.txt",
        "eval map q --poses out.txt --report out.txt",
    ],
)
def test_two_outputs_cannot_share_a_path(line):
    with pytest.raises(InputError, match="would both write"):
        run(*line.split())
    assert not Path("out.txt").exists()


def test_two_outputs_can_share_a_device():
    refuse_overwriting([("--poses", Path(os.devnull)), ("--trajectory", Path(os.devnull))], [])
