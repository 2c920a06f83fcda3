import pycolmap
import pytest

from splathloc import Camera, InputError
from splathloc.geometry.camera import _MODELS, resized
from splathloc.geometry.correction import same_lens


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("PINHOLE 640 480 525 525 320", "takes 4"),
        ("PINHOLE 640 480 nan 525 320 240", "fx = nan"),
        ("PINHOLE 640 480 -525 -525 320 240", "focal"),
        ("PINHOLE 640 480 4.2 4.2 320 240", "in pixels"),
        ("PINHOLE 640 480 525 525 32000 240", "principal point"),
        ("PINHOLE 0 480 525 525 320 240", "camera.width"),
        ("PINHOL 640 480 525 525 320 240", "camera.model"),
        ("PINHOLE 640x480 525 525 320 240", "not of the form"),
    ],
)
def test_an_impossible_camera_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Camera.from_string(text)


def test_resizing_scales_the_pixels_and_keeps_the_distortion():
    camera = Camera.from_string("SIMPLE_RADIAL 640 480 500 322 240 -0.1")
    assert str(resized(camera, 320, 240)) == "SIMPLE_RADIAL 320 240 250 161 120 -0.1"


@pytest.mark.parametrize(
    ("other", "same"),
    [
        ("PINHOLE 320 240 250 250 163 120", True),
        ("SIMPLE_PINHOLE 480 640 500 240 326", True),
        ("PINHOLE 640 480 505 505 326 240", False),
        ("PINHOLE 640 480 500 500 340 240", False),
        ("SIMPLE_RADIAL 640 480 500 326 240 -0.02", False),
    ],
)
def test_a_lens_is_recognised_at_any_resolution(other, same):
    assert same_lens(Camera.from_string("PINHOLE 640 480 500 500 326 240"), Camera.from_string(other)) is same


def test_the_models_and_their_parameters_are_colmaps():
    names = [name for name in pycolmap.CameraModelId.__members__ if name != "INVALID"]
    theirs = [pycolmap.Camera.create_from_model_name(0, name, 500.0, 640, 480) for name in names]
    theirs = [each for each in theirs if each.is_perspective()]
    assert {each.model.name: each.params_info.split(", ") for each in theirs} == _MODELS
    for each in theirs:
        each.params[:3] += (0, 1, 2)
        ours = Camera(each.model.name, 640, 480, tuple(each.params))
        assert (ours.pinhole.matrix == each.calibration_matrix()).all()
