"""From a request on the wire to a checked query."""

import io
import math
from contextlib import suppress

import cv2
import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from splathloc.captures.images.photos import Photo, decode_photo
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import MAX_LENGTH, Pose
from splathloc.localization.query.near import Near
from splathloc.localization.query.request import MAX_VIEWS, Query, RigView
from splathloc.localization.tracking.odometry import Resumed
from splathloc_client.odometry import WAY_FIELDS
from splathloc_client.v1 import localizer_pb2 as pb

MAX_ID = 256  # characters
_MAX_PARAMS = 64
_MAX_OTHER_PIXELS = 25_000_000  # other files take up to 18 bytes a pixel to decode, and a JPEG 3 to 9
_ROUNDING = 1e-6  # of a covariance's largest entry, which may have passed through float32
_UNIT_SLACK = 0.02  # of a quaternion's length, which rounding to two decimals changes by up to 0.01
# Bytes a pixel in the first plane, and OpenCV's conversion to RGB.
_FORMATS = {
    pb.PIXEL_FORMAT_RGB: (3, None),
    pb.PIXEL_FORMAT_BGR: (3, cv2.COLOR_BGR2RGB),
    pb.PIXEL_FORMAT_GRAY: (1, cv2.COLOR_GRAY2RGB),
    pb.PIXEL_FORMAT_NV12: (1, cv2.COLOR_YUV2RGB_NV12),
    pb.PIXEL_FORMAT_NV21: (1, cv2.COLOR_YUV2RGB_NV21),
}


def read_query(request: pb.LocalizeRequest, max_pixels: int) -> Query:
    """Raises an InputError that names the field."""
    if len(request.id) > MAX_ID:
        raise InputError(f"id has {len(request.id)} characters, more than the limit of {MAX_ID}.")
    if (others := len(request.other_views)) >= MAX_VIEWS:
        raise InputError(f"other_views has {others} views. A request's limit is {MAX_VIEWS}, with `image`.")
    given = request.HasField
    camera = _camera(request.camera) if given("camera") else None
    prior = read_pose(request.prior, "prior") if given("prior") else None
    rig_from_camera, odometry_from_camera = (
        read_pose(getattr(request, field), field) if given(field) else None
        for field in ("rig_from_camera", "odometry_from_camera")
    )
    photo = _photo(request.image, "image", max_pixels)
    pixels, views = photo.width * photo.height, []
    for index, view in enumerate(request.other_views):
        views.append(_view(view, f"other_views[{index}]", rig_from_camera or Pose.identity(), max_pixels))
        if (pixels := pixels + views[-1].photo.width * views[-1].photo.height) > max_pixels:
            raise InputError(
                f"other_views[{index}].image brings the request to {pixels / 1e6:.3g} megapixels, more than "
                f"the limit of {max_pixels / 1e6:g} for all its images. Send smaller ones."
            )
    return Query(
        photo,
        camera,
        prior,
        gravity=_direction(request.gravity) if given("gravity") else None,
        refine_focal=request.refine_focal,
        gravity_sigma_deg=request.gravity_sigma_deg if given("gravity_sigma_deg") else None,
        focal_sigma=request.focal_sigma if given("focal_sigma") else None,
        near=read_near(request),
        other_views=tuple(views),
        odometry_from_camera=odometry_from_camera,
    )


def read_near(request: pb.LocalizeRequest) -> Near | None:
    if not request.HasField("near"):
        return None
    near, point = request.near, request.near.position
    return Near(
        radius=near.radius,
        position=(point.x, point.y, point.z) if near.HasField("position") else None,
        lat=near.lat if near.HasField("lat") else None,
        lon=near.lon if near.HasField("lon") else None,
    )


def read_resumed(request: pb.LocalizeRequest) -> Resumed | None:
    """The world_from_odometry that the request hands back."""
    if not request.HasField("resume"):
        return None
    transform, name = request.resume.world_from_odometry, "resume.world_from_odometry"
    pose = read_pose(transform, name)
    way = {field: getattr(request.resume, field) for field in WAY_FIELDS}
    for field, value in way.items():
        if not 0 <= value < MAX_LENGTH:
            raise InputError(f"resume.{field} is {value:g}. It must be 0 or more, and under {MAX_LENGTH:g}.")
    if len(transform.covariance) == 36:
        covariance = np.reshape(transform.covariance, (6, 6))
        if (largest := np.abs(covariance).max()) < MAX_LENGTH:
            symmetric = np.abs(covariance - covariance.T).max() <= _ROUNDING * largest
            if symmetric and np.linalg.eigvalsh(covariance)[0] >= -_ROUNDING * largest:
                return Resumed(pose, covariance, **way)
    raise InputError(f"{name}.covariance is no 6x6 covariance. Hand back the response's, unchanged.")


def _view(view: pb.View, name: str, rig_from_own: Pose, max_pixels: int) -> RigView:
    for field in ("camera", "rig_from_camera"):
        if not view.HasField(field):
            raise InputError(
                f"{name}.{field} is missing. Every view needs its camera and its pose in the rig."
            )
    try:
        camera = _camera(view.camera)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    camera_from_view = rig_from_own.inverse() @ read_pose(view.rig_from_camera, f"{name}.rig_from_camera")
    return RigView(_photo(view.image, f"{name}.image", max_pixels), camera, camera_from_view, f"{name}.image")


def _camera(camera: pb.Camera) -> Camera:
    if len(camera.params) > _MAX_PARAMS:
        raise InputError(f"camera.params has {len(camera.params)} values, more than any model takes.")
    return Camera(camera.model, camera.width, camera.height, tuple(camera.params))


def read_pose(pose: pb.Pose | pb.UncertainPose, name: str) -> Pose:
    position, turn = _vector(pose.position), pose.orientation
    if not (np.abs(position) < MAX_LENGTH).all():
        raise InputError(f"{name}.position must be three finite numbers, each under {MAX_LENGTH:g}.")
    wxyz = turn.w, turn.x, turn.y, turn.z
    try:
        found = Pose.from_quaternion(wxyz, position)
    except InputError as error:
        raise InputError(f"{name}.orientation: {error}") from None
    if abs((length := math.hypot(*wxyz)) - 1) > _UNIT_SLACK:
        raise InputError(
            f"{name}.orientation has length {length:.3g}, not 1. Send a unit quaternion, "
            "with all of x, y, z and w set."
        )
    return found


def _direction(vector: pb.Vector3) -> np.ndarray:
    """Scaled so that its length neither overflows nor vanishes. `Query` refuses what cannot be."""
    values = _vector(vector)
    largest = np.abs(values).max()
    return values / largest if 0 < largest < np.inf else values


def _vector(vector: pb.Vector3) -> np.ndarray:
    return np.array([vector.x, vector.y, vector.z])


def _photo(image: pb.Image, name: str, max_pixels: int) -> Photo:
    match image.WhichOneof("content"):
        case "encoded":
            data = image.encoded
            limit = max_pixels if _is_lean(data) else min(max_pixels, _MAX_OTHER_PIXELS)
            return decode_photo(data, f"{name}.encoded", limit)
        case "raw":
            return Photo.from_array(_raw_pixels(image.raw, f"{name}.raw", max_pixels))
    raise InputError(f"{name} is missing. Set {name}.encoded or {name}.raw.")


def _is_lean(data: bytes) -> bool:
    """Whether it is a JPEG file in grey or RGB."""
    with suppress(Exception):  # decoding names the fault
        return JpegImageFile(io.BytesIO(data)).mode != "CMYK"
    return False


def _raw_pixels(raw: pb.RawImage, name: str, max_pixels: int) -> np.ndarray:
    if raw.format not in _FORMATS:
        raise InputError(f"{name}.format must be one of RGB, BGR, GRAY, NV12 or NV21.")
    size = f"{name}.width and {name}.height are {raw.width}x{raw.height}"
    if not 0 < raw.width * raw.height <= max_pixels:
        raise InputError(
            f"{size}. An image has from one pixel to the limit of {max_pixels / 1e6:g} megapixels."
        )
    channels, conversion = _FORMATS[raw.format]
    rows, row_bytes = raw.height, raw.width * channels
    if raw.format in (pb.PIXEL_FORMAT_NV12, pb.PIXEL_FORMAT_NV21):
        if raw.width % 2 or raw.height % 2:
            raise InputError(f"{size}, but NV12 and NV21 need both to be even.")
        rows += raw.height // 2
    stride, data = raw.stride or row_bytes, raw.data
    if stride < row_bytes:
        raise InputError(f"{name}.stride is {stride}, less than the {row_bytes} bytes of a row.")
    # Too many bytes mean a wrong stride or format, which would shear the picture.
    if not (rows - 1) * stride + row_bytes <= len(data) <= rows * stride:
        raise InputError(
            f"{name}.data has {len(data)} bytes, but {rows} rows of {stride} make {rows * stride}. "
            "Check the size, stride and format."
        )
    pixels = np.ndarray((rows, raw.width, channels), np.uint8, data, strides=(stride, channels, 1))
    return pixels.copy() if conversion is None else cv2.cvtColor(np.ascontiguousarray(pixels), conversion)
