import json

import cv2
import numpy as np
import pytest

from splathloc.cli.rigs.recordings import rig_sequences
from splathloc.cli.rigs.shots import RigFile
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose, from_step
from tests.captures.bags import camera_info, compressed, image, write_bag
from tests.captures.forms import camchain, write_video

CAM0_FROM_CAM1 = from_step([0.4, 0, 0, 0, 0.2, 0])
LENS = Camera("PINHOLE", 320, 240, (200, 200, 160, 120))


def shade(value):
    return np.full((24, 32, 3), value, np.uint8)


def rig_file(folder, rostopics=()):
    cameras = camchain([Pose.identity(), CAM0_FROM_CAM1], LENS.params)
    for camera, topic in zip(cameras.values(), rostopics, strict=False):
        camera["rostopic"] = topic
    (folder / "rig.yaml").write_text(json.dumps(cameras))
    return RigFile.read(folder / "rig.yaml", None)


def shots_of(paths, file, topics=()):
    (sequence,) = rig_sequences(paths, file, topics, track_loose=False)
    return list(sequence.shots)


def shades(shot):
    return [round(view.image.pixels.mean(), -1) for view in (shot, *shot.others)]


@pytest.mark.parametrize(
    ("recorded", "rostopics", "named"),
    [
        (["/z/image", "/a/image"], ["/z/image", "a/image"], []),
        (["/z/image/compressed", "/a/image/compressed"], ["/z/image", "/a/image"], []),
        (["/stereo/left/image_raw", "/stereo/right/image_raw"], ["/old0", "/old1"], []),
        (["/cam0/image_raw", "/cam1/image_raw"], [], []),
        (["/z/image", "/a/image"], ["/a/image", "/z/image"], ["/z/image", "/a/image"]),
    ],
    ids=["rostopic", "compressed", "sides", "numbers", "--topic"],
)
def test_each_camera_gets_its_topic(tmp_path, recorded, rostopics, named):
    messages = [
        (topic, 5, compressed(cv2.imencode(".png", shade(value))[1].tobytes()))
        for topic, value in zip(recorded, (10, 20), strict=True)
    ]
    depth = ("/depth/image", 5, image(np.ones((24, 32), np.uint16), "16UC1"))
    (shot,) = shots_of(
        [write_bag(tmp_path / "run.bag", [*messages, depth])], rig_file(tmp_path, rostopics), named
    )
    assert shades(shot) == [10, 20]
    assert shot.name == f"run.bag{recorded[0]}@5.000s"
    np.testing.assert_allclose(shot.camera_from(shot.others[0]).matrix, CAM0_FROM_CAM1.matrix, atol=1e-9)


@pytest.mark.parametrize("name", ["run.bag", "sqlite", "mcap"])
def test_dropped_frame_does_not_shift_the_later_instants(tmp_path, capsys, name):
    messages = [
        (f"/cam{camera}/image", 5 + index / 60 - camera / 1000, image(shade(10 * index)))
        for index in range(5)
        for camera in (0, 1)
        if (index, camera) not in ((1, 0), (3, 1))
    ]
    shots = shots_of([write_bag(tmp_path / name, messages)], rig_file(tmp_path))
    assert list(map(shades, shots)) == [[0, 0], [10], [20, 20], [30], [40, 40]]
    np.testing.assert_allclose(shots[1].rig_from_camera.matrix, CAM0_FROM_CAM1.matrix, atol=1e-9)
    assert "lack a camera within 0.02 s: 2 of 5" in capsys.readouterr().err


def test_bag_calibrates_the_cameras_that_the_rigs_file_does_not(tmp_path):
    front = {"image_prefix": "front/", "ref_sensor": True, "camera_model_name": "SIMPLE_PINHOLE"}
    back = {
        "image_prefix": "back/",
        "cam_from_rig_rotation": [0, 0, 1, 0],
        "cam_from_rig_translation": [0] * 3,
    }
    (tmp_path / "rig.json").write_text(
        json.dumps([{"cameras": [front | {"camera_params": [20, 16, 12]}, back]}])
    )
    messages = [(f"/{side}/image", 5, image(shade(0))) for side in ("front", "back")]
    path = write_bag(tmp_path / "run.bag", [*messages, ("/back/camera_info", 5, camera_info(LENS))])
    (shot,) = shots_of([path], RigFile.read(tmp_path / "rig.json", None))
    assert (shot.camera, shot.others[0].camera) == (Camera("SIMPLE_PINHOLE", 32, 24, (20, 16, 12)), LENS)


def test_videos_are_joined_by_time(tmp_path):
    left = write_video(tmp_path / "walk_left.mp4", [shade(20 * index) for index in range(2)], rate=5)
    right = write_video(tmp_path / "walk_right.mp4", [shade(100 + 20 * index) for index in range(3)])
    assert list(map(shades, shots_of([right, left], rig_file(tmp_path)))) == [[0, 100], [120], [20, 140]]


def test_recordings_that_do_not_match_the_rig_are_refused_with_the_way_out(tmp_path):
    file = rig_file(tmp_path, ["/one", "/two"])
    bag = write_bag(tmp_path / "run.bag", [(topic, 5, image(shade(0))) for topic in ("/one", "/rear")])
    for topics in ([], ["/rear"]):
        with pytest.raises(
            InputError, match=r"/rear\. Its cameras are cam0 \(/one\), cam1 \(/two\).*--topic"
        ):
            shots_of([bag], file, topics)
    with pytest.raises(InputError, match="one video for each camera"):
        shots_of([write_video(tmp_path / "walk.mp4", [shade(0)])], file)
