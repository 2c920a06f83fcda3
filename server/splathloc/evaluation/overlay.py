"""A query against the map's render of it. At the right pose, edges run straight across the diagonal."""

from collections.abc import Callable

import cv2
import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import fit_camera, read_photo
from splathloc.geometry.camera import Camera, Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.rectify import rectification

Render = Callable[[Pose, Pinhole], np.ndarray]  # world_from_camera and a lens -> (H, W, 3) uint8 RGB

MAX_SIDE = 640


def overlay(photo: PosedPhoto, world_from_camera: Pose, render: Render) -> np.ndarray:
    return split(*fit_camera(read_photo(photo.path), photo.camera, photo.name), world_from_camera, render)


def split(pixels: np.ndarray, camera: Camera, world_from_camera: Pose, render: Render) -> np.ndarray:
    """(H, W, 3) RGB: the undistorted photo at the lower left, and the render at the upper right."""
    plan = rectification(camera, zoom=min(1, MAX_SIDE / max(camera.width, camera.height)))
    width, height = plan.pinhole.width, plan.pinhole.height
    y, x = np.indices((height, width, 1))[:2]
    picture = np.where(x * height > y * width, render(world_from_camera, plan.pinhole), plan.apply(pixels)[0])
    return cv2.line(picture, (0, 0), (width, height), (255, 255, 255), 1, cv2.LINE_AA)


def as_jpeg(picture: np.ndarray) -> bytes:
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 82])[1].tobytes()
