import io
import re

import cv2
import numpy as np
import pytest
from PIL import Image

from splathloc.errors import InputError
from splathloc.service.rpc.requests import read_query, read_resumed
from splathloc_client import Frame, RawImage, View
from splathloc_client.frames import write_request
from splathloc_client.v1 import localizer_pb2 as pb

WIDTH, HEIGHT = 12, 8
# Flat 2x2 blocks, which 4:2:0 chroma keeps.
RGB = np.random.default_rng(0).integers(30, 220, (4, 6, 3), np.uint8).repeat(2, 0).repeat(2, 1)


def planes(kind):
    """The rows of bytes that a driver would give for RGB."""
    if kind in ("rgb", "bgr"):
        return RGB[..., :: 1 if kind == "rgb" else -1].reshape(HEIGHT, -1)
    luma, u, v = np.split(cv2.cvtColor(RGB, cv2.COLOR_RGB2YUV_I420).ravel(), [96, 120])
    chroma = np.stack((u, v) if kind == "nv12" else (v, u), axis=1)
    return np.r_[luma, chroma.ravel()].reshape(-1, WIDTH)


def received(frame):
    return read_query(write_request(frame, None, None, False), max_pixels=1000)


@pytest.mark.parametrize("kind", ["rgb", "bgr", "nv12", "nv21"])
@pytest.mark.parametrize(("padding", "last_row_padded"), [(0, True), (5, True), (5, False)])
def test_raw_formats_give_the_same_colours(kind, padding, last_row_padded):
    rows = np.pad(planes(kind), ((0, 0), (0, padding)), constant_values=255)
    data = rows.tobytes()[: None if last_row_padded else -padding]
    photo = received(RawImage(data, WIDTH, HEIGHT, kind, rows.shape[1] if padding else 0)).photo
    np.testing.assert_allclose(photo.pixels.astype(int), RGB, atol=3 if kind.startswith("nv") else 0)


def test_grey_array_becomes_three_equal_channels():
    assert (received(RGB[..., 1]).photo.pixels == RGB[..., 1:2]).all()


def test_prior_and_gravity_arrive_as_sent():
    world_from_camera = np.array([[0, -1, 0, 4e6], [0, 0, -1, 2.5], [1, 0, 0, -3], [0, 0, 0, 1]])
    query = received(Frame(RGB, prior=world_from_camera, gravity=(0, 1e300, -5e299)))
    np.testing.assert_allclose(query.prior.matrix, world_from_camera, atol=1e-12)
    assert query.gravity.tolist() == [0, 1, -0.5]


def test_the_limit_on_pixels_holds_for_all_the_views_together():
    image, camera = np.zeros((20, 20), np.uint8), "PINHOLE 20 20 20 20 10 10"
    frames = [Frame(image, camera, other_views=[View(image, camera, np.eye(4))] * count) for count in (1, 2)]
    fitting, too_many = (write_request(frame, None, None, False) for frame in frames)
    assert len(read_query(fitting, max_pixels=1000).other_views) == 1
    with pytest.raises(InputError, match=r"other_views\[1\]\.image brings the request to"):
        read_query(too_many, max_pixels=1000)


XYZW = np.array([1, -2, 3, 4]) / np.sqrt(30)
POSES = [
    "rig_from_camera",
    "odometry_from_camera",
    "other_views[0].rig_from_camera",
    "resume.world_from_odometry",
    "prior",
]


def test_only_a_plain_jpeg_may_have_the_most_pixels(monkeypatch):
    def read(kind, mode):
        Image.fromarray(RGB).convert(mode).save(file := io.BytesIO(), kind)
        return read_query(write_request(file.getvalue(), None, None, False), max_pixels=1000)

    monkeypatch.setattr("splathloc.service.rpc.requests._MAX_OTHER_PIXELS", 10)
    assert read("JPEG", "RGB").photo.width == RGB.shape[1]
    for form in (("JPEG", "CMYK"), ("WEBP", "RGB"), ("PNG", "1"), ("TIFF", "RGB")):
        with pytest.raises(InputError, match="megapixels"):
            read(*form)


def rotations_read(field, xyzw):
    """Every rotation that the server takes from a request with this quaternion in one field."""
    camera, still = "PINHOLE 12 8 12 12 6 4", np.eye(4)
    frame = Frame(RGB, camera, prior=still, other_views=[View(RGB, camera, still)])
    request = write_request(frame, None, None, False)
    resumed = request.resume.world_from_odometry
    resumed.covariance.extend(np.eye(6).ravel())
    messages = [request.rig_from_camera, request.odometry_from_camera, request.other_views[0].rig_from_camera]
    for name, pose in zip(POSES, [*messages, resumed, request.prior], strict=True):
        values = xyzw if name == field else (0, 0, 0, 1)
        pose.orientation.CopyFrom(pb.Quaternion(**dict(zip("xyzw", values, strict=True))))
    query = read_query(request, max_pixels=1000)
    poses = query.prior, query.odometry_from_camera, query.other_views[0].camera_from_view
    return [pose.rotation for pose in (*poses, read_resumed(request).pose)]


@pytest.mark.parametrize("length", [0.001, 0.95, 1.05, 1e300])
@pytest.mark.parametrize("field", POSES)
def test_quaternion_far_from_unit_length_is_refused(field, length):
    with pytest.raises(InputError, match=rf"^{re.escape(field)}\.orientation has length .*, not 1"):
        rotations_read(field, length * XYZW)


@pytest.mark.parametrize("rounded", [XYZW.astype(np.float32), XYZW.round(3), -XYZW.round(2)])
@pytest.mark.parametrize("field", POSES)
def test_rounded_quaternion_is_accepted(field, rounded):
    np.testing.assert_allclose(rotations_read(field, rounded), rotations_read(field, XYZW), atol=0.02)
