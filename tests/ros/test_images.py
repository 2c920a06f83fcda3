import cv2
import numpy as np
import pytest

from splathloc.geometry.camera import Camera
from splathloc.service.rpc.requests import read_query
from splathloc_client.frames import write_request
from splathloc_ros.images import to_camera, to_image
from tests.ros.recording import camera_info, image, message

CAMERA = Camera("PINHOLE", 64, 48, (50, 51, 32, 24))
RGB = cv2.resize(np.random.default_rng(0).integers(0, 256, (3, 4, 3), np.uint8), (64, 48))
GREY = cv2.cvtColor(RGB, cv2.COLOR_RGB2GRAY)


def mosaic(pattern):
    channels = np.tile(np.reshape(["rgb".index(colour) for colour in pattern], (2, 2)), (24, 32))
    return np.take_along_axis(RGB, channels[..., None], 2)


SAMPLES = {
    "rgb8": RGB,
    "bgr8": RGB[..., ::-1],
    "8UC3": RGB[..., ::-1],
    "rgba8": cv2.cvtColor(RGB, cv2.COLOR_RGB2RGBA),
    "bgra8": cv2.cvtColor(RGB, cv2.COLOR_RGB2BGRA),
    "rgb16": RGB.astype("<u2") * 257,
    "bgra16": cv2.cvtColor(RGB, cv2.COLOR_RGB2BGRA).astype(">u2") * 257,
    "yuv422": cv2.cvtColor(RGB, cv2.COLOR_RGB2YUV_UYVY),
    "yuv422_yuy2": cv2.cvtColor(RGB, cv2.COLOR_RGB2YUV_YUY2),
    "mono8": GREY,
    "mono16": GREY.astype("<u2") << 4,
    "bayer_rggb16": mosaic("rggb").astype("<u2") << 2,
    **{f"bayer_{pattern}8": mosaic(pattern) for pattern in ("rggb", "bggr", "gbrg", "grbg")},
}


@pytest.mark.parametrize("padding", [0, 6])
@pytest.mark.parametrize("encoding", SAMPLES)
def test_the_server_sees_the_same_picture_in_every_encoding(encoding, padding):
    samples = SAMPLES[encoding].astype(SAMPLES[encoding].dtype.newbyteorder(">" if padding else "<"))
    sent = to_image(image(samples, encoding, padding=padding, is_bigendian=bool(padding)))
    seen = read_query(write_request(sent, None, None, False), 10**6).photo.pixels.astype(int)
    assert np.abs(seen - (GREY[..., None] if "mono" in encoding else RGB)).mean() < 2.5


@pytest.mark.parametrize(
    "fields", [{"step": 10}, {"height": 49}, {"width": 0}, {"data": np.zeros(0, np.uint8)}]
)
def test_a_damaged_image_is_refused(fields):
    with pytest.raises(ValueError, match=r"bytes are not \d+x\d+ pixels of rgba8"):
        to_image(image(SAMPLES["rgba8"], "rgba8", **fields))


def test_a_rectified_image_takes_the_projection_and_a_raw_one_the_distortion():
    info = camera_info(CAMERA, d=np.array([0.1, -0.2, 0, 0, 0]))
    info.p[0] = 45
    assert to_camera(info, rectified=True).params == (45, 51, 32, 24)
    assert to_camera(info, rectified=False).params[:6] == (50, 51, 32, 24, 0.1, -0.2)


def test_a_fisheye_is_one_even_without_terms():
    info = camera_info(CAMERA, distortion_model="equidistant", d=np.zeros(4))
    assert [to_camera(info, rectified).model for rectified in (False, True)] == ["OPENCV_FISHEYE", "PINHOLE"]


def test_a_region_of_interest_moves_the_principal_point():
    roi = message("sensor_msgs/msg/RegionOfInterest", x_offset=10, y_offset=4, width=40, height=30)
    camera = to_camera(camera_info(CAMERA, roi=roi), rectified=False)
    assert (camera.width, camera.height, *camera.params[2:4]) == (40, 30, 22, 20)


@pytest.mark.parametrize(
    ("fields", "words"),
    [({"k": np.zeros(9)}, "no calibration"), ({"distortion_model": "fov", "d": np.ones(1)}, "'fov' is not")],
)
def test_a_calibration_that_cannot_be_used_says_why(fields, words):
    with pytest.raises(ValueError, match=words):
        to_camera(camera_info(CAMERA, **fields), rectified=False)
