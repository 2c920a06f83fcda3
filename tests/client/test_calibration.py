import sys

import cv2
import numpy as np
import pycolmap
import pytest
from hypothesis import given

from splathloc_client import Camera
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import SAVED

EXPECTED = Camera("OPENCV", 640, 480, (500, 520, 310.5, 250.5, 0.1, -0.2, 1e-05, 0.004))
ROS = """\
image_width: 640
image_height: 480
camera_name: 0815
camera_matrix:
  rows: 3
  cols: 3
  data: [500, 0, 310, 0, 520, 250, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: [0.1, -0.2, 1e-05, 0.004, 0]  # k1 k2 p1 p2 k3
projection_matrix: {rows: 3, cols: 4, data: [400, 0, 300, 0, 0, 400, 200, 0, 0, 0, 1, 0]}
"""
ECHOED = """\
height: 480
width: 640
distortion_model: "plumb_bob"
D: [0.1, -0.2, 1e-05, 0.004, 0.0]
K: [500.0, 0.0, 310.0, 0.0, 520.0, 250.0, 0.0, 0.0, 1.0]
roi: {x_offset: 0, y_offset: 0, height: 0, width: 0}
---
"""
KALIBR = """\
cam0:
  camera_model: pinhole
  distortion_coeffs: [0.1, -0.2, 1e-05, 0.004]
  distortion_model: radtan
  intrinsics: [500, 520, 310, 250]
  resolution: [640, 480]
"""
COLMAP = f"# Camera list\n3 {EXPECTED}\n"
EUROC = """\
%YAML:1.0
sensor_type: camera
resolution: [640, 480]
camera_model: pinhole
intrinsics: [500, 520, 310, 250] #fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: [0.1, -0.2, 1e-05, 0.004]
"""
LENS = {"fx": 500, "fy": 520, "cx": 310, "cy": 250}
TERMS = {"k1": 0.1, "k2": -0.2, "p1": 1e-05, "p2": 0.004}


def lines(prefix, fields):
    return "".join(f"{prefix}{key}: {value}\n" for key, value in fields.items())


SIZE = "Camera.width: 640\nCamera.height: 480\n"
ORB_SLAM_2 = f"%YAML:1.0\n{lines('Camera.', LENS | TERMS)}{SIZE}Viewer.PointSize:2\nViewer.CameraSize: 0.08\n"
ORB_SLAM_3 = f'Camera.type: "PinHole"\n{lines("Camera1.", LENS | TERMS)}{SIZE}'
VINS = (
    "model_type: PINHOLE\nimage_width: 640\nimage_height: 480\n"
    f"distortion_parameters:\n{lines('   ', TERMS)}projection_parameters:\n{lines('   ', LENS)}"
)
MEI = (
    "%YAML:1.0\n---\nmodel_type: MEI\nimage_width: 640\nimage_height: 480\nmirror_parameters:\n   xi: 1.6\n"
    f"distortion_parameters:\n{lines('   ', {'k1': -0.1, 'k2': 0.4, 'p1': 0.001, 'p2': -0.002})}"
    f"projection_parameters:\n{lines('   ', {'gamma1': 800, 'gamma2': 810, 'u0': 310, 'v0': 250})}"
)
OMNI = (
    KALIBR.replace("pinhole", "omni")
    .replace("500, 520", "1.6, 800, 810")
    .replace("0.1, -0.2, 1e-05, 0.004", "-0.1, 0.4, 0.001, -0.002")
)
OST = """\
# oST version 5.0 parameters
[image]
width
640
height
480
[stereo/left]
camera matrix
500 0 310
0 520 250
0 0 1
distortion
0.1 -0.2 0.00001 0.004 0
projection
400 0 300 0
0 400 200 0
0 0 1 0
"""


def opencv_storage(suffix):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("image_Width", 640)
    storage.write("image_Height", 480)
    storage.write("Camera_Matrix", np.array([[500.0, 0, 310], [0, 520, 250], [0, 0, 1]]))
    storage.write("distortion_coefficients", np.array([[0.1], [-0.2], [1e-5], [0.004], [0]]))
    return storage.releaseAndGetString()


FORMATS = {
    "ROS": ROS,
    "echoed": ECHOED,
    "ost.txt": OST,
    "Kalibr": KALIBR,
    "COLMAP": COLMAP,
    "EuRoC": EUROC,
    "ORB-SLAM2": ORB_SLAM_2,
    "ORB-SLAM3": ORB_SLAM_3,
    "VINS": VINS,
    "XML": opencv_storage(".xml"),
    "JSON": opencv_storage(".json"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, name=None, save=str.encode):
        (tmp_path / "camera.file").write_bytes(save(text))
        return Camera.from_file(tmp_path / "camera.file", name)

    return read


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_camera_however_it_was_saved(read, kind, save):
    assert read(FORMATS[kind], save=SAVED[save]) == EXPECTED


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind != "XML"])
def test_letter_case_does_not_matter(read, kind):
    assert read(FORMATS[kind].upper()) == read(FORMATS[kind].lower()) == EXPECTED


def test_small_skew_is_ignored_with_a_warning(read):
    with pytest.warns(UserWarning, match="skew of 1.5 is ignored"):
        assert read(ROS.replace("500, 0,", "500, 1.5,")) == EXPECTED


@SEEDED
@given(damaged([*FORMATS.values(), MEI, OMNI]))
def test_any_text_gives_a_camera_or_a_refusal_that_names_the_file(tmp_path, text):
    assert_read_or_refused(
        lambda path: Camera.from_file(path).params, tmp_path / "camera.file", text, ValueError
    )


@pytest.mark.parametrize("directive", ["%YAML:1.0", "%YAML 1.2"])
def test_file_that_opencv_writes_is_read(read, directive):
    text = directive + "\n" + opencv_storage(".yml").partition("\n")[2]
    assert read(text) == EXPECTED
    assert read(text + "fisheye_model: 1\n").model == "OPENCV_FISHEYE"


def test_whole_numbers_may_have_a_point(read):
    assert read(ROS.replace("cols: 5", "cols: 5.0").replace("640", "640.0")) == EXPECTED


def test_tabs_may_indent(read):
    assert read(KALIBR.replace("  ", "\t")) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        ROS.replace("plumb_bob", "equidistant"),
        KALIBR.replace("radtan", "equidistant"),
        ORB_SLAM_3.replace("PinHole", "KannalaBrandt8").replace("p1", "k3").replace("p2", "k4"),
        "model_type: KANNALA_BRANDT\nimage_width: 640\nimage_height: 480\nprojection_parameters:\n"
        + lines(
            "  ",
            dict(zip(["mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"], (LENS | TERMS).values(), strict=True)),
        ),
        OST.replace("0.004 0", "0.004"),
    ],
)
@pytest.mark.filterwarnings("ignore:The camera is taken for a fisheye")
def test_equidistant_is_a_fisheye(read, text):
    assert read(text) == Camera("OPENCV_FISHEYE", 640, 480, EXPECTED.params)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (KALIBR + KALIBR.replace("cam0", "cam1").replace("500", "600"), "cam1"),
        (f"{COLMAP}7 PINHOLE 9 9 600 1 1 1", "7"),
        (ORB_SLAM_3 + lines("Camera2.", LENS | {"fx": 600}), "camera2"),
        (OST + OST.replace("left", "right").replace("500", "600"), "stereo/right"),
    ],
)
def test_one_of_several_cameras_must_be_named(read, text, name):
    assert read(text, name).params[0] == 600
    with pytest.raises(ValueError, match=f"several cameras .*{name}"):
        read(text)
    with pytest.raises(ValueError, match="no camera 'left'"):
        read(text, "left")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("image_width: 640", "has no camera_matrix"),
        ("a: [", "not YAML"),
        ("<a><b></a>", "not XML"),
        (VINS.replace("PINHOLE", "SCARAMUZZA"), "'SCARAMUZZA' is not supported"),
        ('cam0_calib: "left.yaml"', "Give that one, left.yaml"),
        (ROS.replace("image_width", "breadth"), "has no image_width"),
        (ROS.replace("0.1, -0.2", "0,1, -0,2"), "distortion_coefficients has 7 numbers, not 5"),
        (ROS.replace("plumb_bob", "double_sphere"), "double_sphere"),
        (ROS.replace("500", ".nan"), "camera_matrix is"),
        (ROS + "image_width: 1280\n", "image_width is there twice"),
        (ECHOED.replace("height: 0, width: 0", "height: 0, width: 320"), "cannot be 0 pixels"),
        (KALIBR.replace("pinhole", "ds"), "'ds' is not supported"),
        (ORB_SLAM_2.replace(SIZE, ""), "has no image size, such as Camera.width"),
        (MEI.replace("k1: -0.1", "k1: -0.1e9"), "out of range"),
        (MEI.replace("p1: 0.001", "p1: 0.3"), r"within \d.* pixels of this unified model"),
        (ROS.replace("plumb_bob", "Inverse Brown Conrady"), "'Inverse Brown Conrady' is not one of"),
        (KALIBR.replace("0.1,", "0,1,"), "distortion_coeffs has 5 numbers, not 4"),
        (COLMAP + "3 PINHOLE 9 9 1 1 1 1", "camera 3 is there twice"),
    ],
)
def test_doubtful_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=f"camera.file.*{message}"):
        read(text)


def test_only_yaml_needs_pyyaml(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "yaml", None)
    assert read(COLMAP) == EXPECTED
    with pytest.raises(ValueError, match="pip install pyyaml"):
        read(ROS)


@pytest.mark.parametrize("text", [MEI, OMNI])
def test_unified_model_becomes_a_fisheye_that_projects_alike(read, text):
    with pytest.warns(UserWarning, match="unified camera model is replaced"):
        camera = read(text)
    rays = np.c_[np.random.default_rng(0).uniform(-1, 1, (200, 2)) * [1.3, 0.8], np.ones(200)]
    on_sphere = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    matrix = np.array([[800, 0, 310.5], [0, 810, 250.5], [0, 0, 1]])
    terms, still = np.array([-0.1, 0.4, 0.001, -0.002]), np.zeros(3)
    expected = cv2.projectPoints(np.add(on_sphere, [0, 0, 1.6]), still, still, matrix, terms)[0][:, 0]
    fitted = pycolmap.Camera(model=camera.model, width=640, height=480, params=camera.params)
    np.testing.assert_allclose(fitted.img_from_cam(rays), expected, atol=0.15)


def test_vins_fusions_configuration_leads_to_its_first_camera(read, tmp_path):
    (tmp_path / "left.yaml").write_text(VINS)
    assert (
        read('%YAML:1.0\ncam0_calib: "left.yaml"\ncam1_calib: "right.yaml"\nimage_width: 640\n') == EXPECTED
    )


def test_rectified_camera_has_no_distortion_whatever_else_the_file_says(read):
    expected = Camera("PINHOLE", 640, 480, EXPECTED.params[:4])
    assert read(ORB_SLAM_3.replace("PinHole", "Rectified")) == expected


def test_realsenses_names_for_browns_model_are_read(read):
    assert read(ROS.replace("plumb_bob", "Brown Conrady")) == EXPECTED
    plain = ROS.replace("0.1, -0.2, 1e-05, 0.004", "0, 0, 0, 0")
    assert read(plain.replace("plumb_bob", "Inverse Brown Conrady")).model == "PINHOLE"


def test_externals_do_not_name_a_camera(read):
    assert read(OST.replace("[stereo", "[externals]\ntranslation\n0 0 0\n[stereo"), "stereo/left") == EXPECTED
