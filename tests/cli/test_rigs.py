import json
from pathlib import Path

import numpy as np
import pycolmap
import pytest
import yaml
from hypothesis import given

from splathloc.captures.calibration import read_mounting
from splathloc.cli.rigs.files import RigCamera, read_rigs
from splathloc.cli.rigs.instants import group
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose, from_step
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import camchain, write_image

RIG_FROM = [Pose.identity(), from_step([0.2, 0, 0.1, 0, 0.4, 0]), from_step([-0.1, 0.3, 0, 0.2, -1, 0.1])]
PARAMS = [200.0, 201.0, 160.0, 120.0]


def assert_rig(rig):
    np.testing.assert_allclose(
        [c.rig_from_camera.matrix for c in rig], [p.matrix for p in RIG_FROM], atol=1e-9
    )


def chain():
    return camchain(RIG_FROM, PARAMS)


@pytest.mark.parametrize("through", ["T_cn_cnm1", "T_cam_imu", "T_imu_cam"])
def test_a_camchain_is_followed_from_camera_to_camera_or_through_the_imu(tmp_path, through):
    cameras = chain()
    for camera, pose in zip(cameras.values(), RIG_FROM, strict=True):
        if through != "T_cn_cnm1":
            imu_from_camera = from_step([1, 2, 3, 0.1, 0.2, 0.3]) @ pose
            camera.pop("T_cn_cnm1", None)
            camera[through] = (
                imu_from_camera if through == "T_imu_cam" else imu_from_camera.inverse()
            ).matrix.tolist()
    (tmp_path / "chain.yaml").write_text(yaml.safe_dump(cameras), encoding="utf-16")
    (rig,) = read_rigs(tmp_path / "chain.yaml")
    assert_rig(rig)
    assert list(rig[2].lens.params) == PARAMS
    assert bool(read_mounting(tmp_path / "chain.yaml")) is (through != "T_cn_cnm1")
    if mounting := read_mounting(tmp_path / "chain.yaml", "cam2"):
        np.testing.assert_allclose(mounting.matrix, imu_from_camera.matrix, atol=1e-9)


def config():
    cameras = [{"image_prefix": f"rig/{name}/"} for name in ("front", "side", "back")]
    cameras[0] |= {"ref_sensor": True, "camera_model_name": "PINHOLE", "camera_params": PARAMS}
    for camera, pose in zip(cameras[1:], (pose.inverse() for pose in RIG_FROM[1:]), strict=True):
        camera |= {
            "cam_from_rig_rotation": list(pose.wxyz),
            "cam_from_rig_translation": list(pose.translation),
        }
    return [{"cameras": cameras}]


def test_rig_config_is_read_as_colmap_reads_it(tmp_path):
    (path := tmp_path / "rig_config.json").write_text(json.dumps(config()))
    (rig,), (theirs,) = read_rigs(path), pycolmap.read_rig_config(path)
    assert_rig(rig)
    np.testing.assert_allclose(
        rig[2].rig_from_camera.inverse().matrix[:3], theirs.cameras[2].cam_from_rig.matrix()
    )
    assert str(rig[0].camera_of(write_image(tmp_path / "a.png", (320, 240)))).startswith(
        "PINHOLE 320 240 200"
    )


def test_rigs_txt_is_read_as_colmap_writes_it_and_its_images_give_the_prefixes(tmp_path):
    model, rig = pycolmap.Reconstruction(), pycolmap.Rig(rig_id=1)
    for number, pose in enumerate(RIG_FROM, 1):
        camera = pycolmap.Camera(camera_id=number, model="PINHOLE", width=320, height=240, params=PARAMS)
        model.add_camera(camera)
        if number == 1:
            rig.add_ref_sensor(camera.sensor_id)
        else:
            rig.add_sensor(camera.sensor_id, pycolmap.Rigid3d(pose.inverse().matrix[:3]))
    model.add_rig(rig)
    model.write_text(tmp_path)
    (read,) = read_rigs(tmp_path / "rigs.txt")
    assert_rig(read)
    assert [(camera.number, list(camera.lens.params)) for camera in read] == [(n, PARAMS) for n in (1, 2, 3)]
    names = enumerate(["front", "side", "back"], 1)
    (tmp_path / "images.txt").write_text(
        "".join(f"{n} 1 0 0 0 0 0 0 {n} {name}/a.jpg\n\n" for n, name in names)
    )
    assert [camera.prefix for camera in read_rigs(tmp_path / "rigs.txt")[0]] == ["front/", "side/", "back/"]


@SEEDED
@given(damaged([yaml.safe_dump(chain()), json.dumps(config()), "1 2 CAMERA 1 CAMERA 2 1 1 0 0 0 0.25 0 0\n"]))
def test_any_text_gives_a_rig_or_a_refusal_that_names_the_file(tmp_path, text):
    def poses(path):
        return [camera.rig_from_camera.matrix for rig in read_rigs(path) for camera in rig]

    assert_read_or_refused(poses, tmp_path / "rig.txt", text)


def without(cameras, key):
    del cameras[key]
    return cameras


def with_link(matrix):
    return json.dumps(chain() | {"cam1": chain()["cam1"] | {"T_cn_cnm1": np.asarray(matrix).tolist()}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no rig"),
        ("1 1 CAMERA 1", "holds no rig"),
        (json.dumps(without(chain(), "cam1")), "cam2: its pose needs a T_cn_cnm1"),
        (with_link(np.diag([2, 2, 2, 1])), "cam1: T_cn_cnm1: .*not rigid"),
        (with_link(RIG_FROM[1].matrix.T), "cam1: T_cn_cnm1: a pose matrix must end in"),
        (with_link(np.full((4, 4), np.nan)), "cam1: T_cn_cnm1: .*not finite"),
        ("[{", "is not JSON"),
        ("[1]", "rig 1"),
        ('[{"cameras": [{"image_prefix": "a/"}]}]', "a/: it has no cam_from_rig_rotation"),
        ("1 2 CAMERA 1 CAMERA 2 0", "line 1: camera 2 has no pose"),
        ("1 2 CAMERA 1 CAMERA 2 1 1 0 0 0 0.1", "line 1: expected"),
        ("1 2 CAMERA 1 CAMERA 2 1 0.1 0 0 0 0 0 1", "quaternion has length"),
    ],
)
def test_a_bad_rig_file_is_named_with_the_cause(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        read_rigs(tmp_path / "file")


def stereo(first=0, prefixes=("", "")):
    return [RigCamera("", Pose.identity(), None, first + n, prefix) for n, prefix in enumerate(prefixes)]


@pytest.mark.parametrize(
    ("rig", "first", "second"),
    [
        (stereo(), "cam0/{}.png", "cam1/{}.png"),
        (stereo(), "run_1/mav0/cam0/data/{}.png", "run_1/mav0/cam1/data/{}.png"),
        (stereo(), "{}_0.jpg", "{}_1.jpg"),
        (stereo(1), "{}_0.jpg", "{}_1.jpg"),
        (stereo(), "Camera1/f_{}.jpg", "Camera2/f_{}.png"),
        (stereo(), "image_02/data/{}.png", "image_03/data/{}.png"),
        (stereo(), "{}-left.png", "{}-right.png"),
        (stereo(), "cam0_{}.png", "cam1_{}.png"),
        (stereo(), "0_{}.png", "1_{}.png"),
        (stereo(0, ("rig/right/", "rig/left/")), "rig/right/{}.png", "rig/left/{}.png"),
        (stereo(0, ("a", "ab")), "a{}.png", "ab{}.png"),
    ],
)
def test_images_are_grouped_as_people_name_them(rig, first, second):
    expected = [
        {
            camera: Path("/data/cam7", name.format(time))
            for camera, name in zip(rig, (first, second), strict=True)
        }
        for time in (9, 10, 11)
    ]
    del expected[1][rig[0]]
    found = group([path for instant in expected for path in instant.values()][::-1], rig)
    assert [list(each.items()) for each in found.instants.values()] == [
        list(each.items()) for each in expected
    ]


@pytest.mark.parametrize(
    "names",
    [
        "a.png b.png",
        "cam0/100.png cam1/101.png",
        "cam0/100.png cam1/100.png cam2/100.png",
        "100_0.png 100_1.png board.png",
        "100_0.png 100_1.png 100_1.jpg",
    ],
)
def test_names_that_are_not_the_rigs_are_not_grouped(names):
    assert group(list(map(Path, names.split())), stereo()) is None
