"""What is sent to the service."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from splathloc_client.camera import Camera
from splathloc_client.pose import Pose
from splathloc_client.v1 import localizer_pb2 as pb

_FORMATS = {
    "rgb": pb.PIXEL_FORMAT_RGB,
    "bgr": pb.PIXEL_FORMAT_BGR,
    "gray": pb.PIXEL_FORMAT_GRAY,
    "nv12": pb.PIXEL_FORMAT_NV12,
    "nv21": pb.PIXEL_FORMAT_NV21,
}


@dataclass(frozen=True, eq=False)
class RawImage:
    """Pixels as a camera driver gives them, 8 bits a sample."""

    data: bytes | bytearray | memoryview | np.ndarray
    width: int
    height: int
    format: Literal["rgb", "bgr", "gray", "nv12", "nv21"]
    stride: int = 0  # bytes from one row to the next; 0 means no padding


# An image file's path or bytes, an (H, W, 3) RGB or (H, W) grey uint8 array, or raw pixels.
Image = str | os.PathLike | bytes | bytearray | memoryview | np.ndarray | RawImage


@dataclass(frozen=True, eq=False)
class View:
    """A further image of a frame: from another camera of a rig, or a frame with its tracking pose."""

    image: Image
    camera: Camera | str
    rig_from_camera: Pose | ArrayLike  # in the map's unit


@dataclass(frozen=True, kw_only=True, eq=False)
class Near:
    """The camera is within `radius` of `position`, in the map's coordinates and unit.

    Or it is within `radius` metres of `lat` and `lon`, in degrees on WGS 84, at any height.
    """

    radius: float
    position: ArrayLike | None = None
    lat: float | None = None
    lon: float | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """An image with what else is known of it. What it sets wins over the call's arguments."""

    image: Image  # a path, a file's bytes, uint8 pixels (H, W, 3) RGB or (H, W) grey, or a RawImage
    camera: Camera | str | None = None
    scene: str | None = None
    id: str = ""
    capture_time_ns: int | None = None
    prior: Pose | ArrayLike | None = None  # world_from_camera, as a Pose or a 4x4 matrix
    gravity: ArrayLike | None = None  # the direction of down in the camera's axes
    _: KW_ONLY
    gravity_sigma_deg: float | None = None  # with it, gravity is a measurement and not only a hint
    focal_sigma: float | None = None  # how well the focal length is known, as a share of it
    near: Near | None = None
    scenes: Sequence[str] | None = None  # to search, in place of `scene`
    rig_from_camera: Pose | ArrayLike | None = None  # the place of `image` among `other_views`
    other_views: Sequence[View] | None = None
    odometry_from_camera: Pose | ArrayLike | None = None


def write_request(
    item: Frame | Image, camera: Camera | str | None, scene: str | None, refine_focal: bool, **defaults: Any
) -> pb.LocalizeRequest:
    """`defaults` are further fields of a Frame, for those that `item` leaves unset."""
    frame = item if isinstance(item, Frame) else Frame(item)
    if frame.scene or frame.scenes is not None:
        scene = defaults["scenes"] = None
    unset = {key: each for key, each in defaults.items() if each is not None and getattr(frame, key) is None}
    frame = replace(frame, **unset) if unset else frame
    if frame.scenes is not None and (isinstance(frame.scenes, str) or not len(frame.scenes)):
        raise ValueError(f"scenes is {frame.scenes!r}. Pass a list of at least one name.")
    camera = frame.camera or camera
    request = pb.LocalizeRequest(
        camera=None if camera is None else _camera(camera),
        scene=frame.scene or scene,
        id=frame.id,
        capture_time_ns=frame.capture_time_ns,
        prior=write_pose(frame.prior, "prior"),
        gravity=_vector(frame.gravity, "gravity"),
        refine_focal=refine_focal,
        rig_from_camera=write_pose(frame.rig_from_camera, "rig_from_camera"),
        odometry_from_camera=write_pose(frame.odometry_from_camera, "odometry_from_camera"),
        near=None if frame.near is None else _near(frame.near),
        scenes=frame.scenes,
        gravity_sigma_deg=frame.gravity_sigma_deg,
        focal_sigma=frame.focal_sigma,
    )
    _write_image(frame.image, request.image)
    for index, view in enumerate(frame.other_views or ()):
        written = request.other_views.add(
            camera=None if view.camera is None else _camera(view.camera),
            rig_from_camera=write_pose(view.rig_from_camera, f"other_views[{index}].rig_from_camera"),
        )
        _write_image(view.image, written.image)
    return request


def _write_image(image: Image, message: pb.Image) -> None:
    """In place, because protobuf copies a message that is passed to a constructor."""
    if isinstance(image, np.ndarray):
        if image.dtype != np.uint8 or image.ndim < 2 or image.shape[2:] not in ((), (3,)):
            raise ValueError(
                f"image is a {image.dtype} array of shape {image.shape}. Pass uint8, (H, W, 3) RGB or (H, W)."
            )
        image = RawImage(image, image.shape[1], image.shape[0], "rgb" if image.ndim == 3 else "gray")
    if isinstance(image, RawImage):
        raw, data = message.raw, image.data
        if image.format not in _FORMATS:
            raise ValueError(f"image format {image.format!r} is not one of {', '.join(_FORMATS)}.")
        raw.format = _FORMATS[image.format]
        raw.width, raw.height, raw.stride = image.width, image.height, image.stride
        raw.data = data.tobytes() if isinstance(data, np.ndarray) else bytes(data)
    elif isinstance(image, str | os.PathLike):
        message.encoded = Path(image).read_bytes()
    elif isinstance(image, bytes | bytearray | memoryview):
        message.encoded = bytes(image)
    else:
        raise TypeError(f"image is a {type(image).__name__}. Pass a path, bytes, an array or a RawImage.")


def _camera(camera: Camera | str) -> pb.Camera:
    if isinstance(camera, str):
        camera = Camera.from_string(camera)
    return pb.Camera(model=camera.model, width=camera.width, height=camera.height, params=camera.params)


def _near(near: Near) -> pb.Near:
    position = _vector(near.position, "near.position")
    return pb.Near(radius=near.radius, position=position, lat=near.lat, lon=near.lon)


def _vector(vector: ArrayLike | None, name: str) -> pb.Vector3 | None:
    if vector is None:
        return None
    values = np.asarray(vector, float)
    if values.shape != (3,):
        raise ValueError(f"{name} has shape {values.shape}. Pass three numbers.")
    return pb.Vector3(x=values[0], y=values[1], z=values[2])


def write_pose(given: Pose | ArrayLike | None, name: str) -> pb.Pose | None:
    if given is None:
        return None
    try:
        pose = given if isinstance(given, Pose) else Pose.from_matrix(getattr(given, "matrix", given))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    x, y, z, w = pose.xyzw
    turn = pb.Quaternion(x=x, y=y, z=z, w=w)
    return pb.Pose(position=_vector(pose.position, f"{name}.position"), orientation=turn)
