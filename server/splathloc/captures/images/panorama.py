"""360-degree photos, which are mapped and localized as a rig of pinhole views.

A panorama is equirectangular. Its camera looks at its middle, with x right and y down as always.
"""

import cv2
import numpy as np

from splathloc.captures.images.photos import Photo, same_shape
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose, from_step

# Stands for a panorama's camera, of any size, until the views are cut. Only its shape has a meaning.
PANORAMA = Camera("SIMPLE_PINHOLE", 2000, 1000, (318, 1000, 500))
MODEL = "EQUIRECTANGULAR"  # COLMAP's and nerfstudio's name for it


def parse_lens(text: str) -> Camera:
    return PANORAMA if text.upper().split()[:1] == [MODEL] else Camera.from_string(text)


def is_panorama(photo: Photo, name: str) -> bool:
    """By its tag, or because its two ends join up, as those of no other picture with any content do."""
    if not same_shape(photo.width, photo.height, PANORAMA.width, PANORAMA.height):
        if photo.equirectangular:
            raise InputError(
                f"{name} is tagged as part of a panorama. If it is a plain photo, give its camera."
            )
        return False
    columns = photo.pixels.take([-2, -1, 0, 1, photo.pixels.shape[1] // 2], 1, mode="wrap").astype(float)
    before, seam, after, elsewhere = np.abs(np.diff(columns, axis=1)).mean((0, 2))
    varied = columns[:, 2].std(0).max() > 5 and elsewhere > 3 * seam
    return photo.equirectangular or bool(varied and seam < before + after + 1)


def camera_from_view(yaw: int) -> Pose:
    """Of the level view that looks so many degrees to the right."""
    return from_step([0, 0, 0, 0, np.radians(yaw), 0])


def view_of(pixels: np.ndarray, yaw: int) -> tuple[np.ndarray, Camera]:
    """A square of 90 degrees, as sharp as the panorama. It leaves out whoever stands under the camera."""
    height, width = pixels.shape[:2]
    side = max(2, round(width / np.pi))
    y, x = (np.indices((side, side), np.float32) + 0.5) * (2 / side) - 1
    columns = ((np.arctan(x) / (2 * np.pi) + yaw / 360 + 0.5) % 1) * width - 0.5
    rows = (np.arctan2(y, np.hypot(x, 1)) / np.pi + 0.5) * height - 0.5
    view = cv2.remap(pixels, columns, rows, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)
    return view, Camera("SIMPLE_PINHOLE", side, side, (side / 2,) * 3)


def query_views(photo: Photo, camera: Camera | None, name: str) -> list[tuple[Photo, Camera, Pose]]:
    """None unless it is a panorama. Each has its camera_from_view, and the first looks straight ahead."""
    if not (camera == PANORAMA if camera else is_panorama(photo, name)):
        return []
    if not same_shape(photo.width, photo.height, PANORAMA.width, PANORAMA.height):
        raise InputError(f"{name} is {photo.width}x{photo.height}, and a whole panorama is 2:1.")
    views = {yaw: view_of(photo.pixels, yaw) for yaw in range(0, 360, 90)}
    return [(Photo.from_array(view), lens, camera_from_view(yaw)) for yaw, (view, lens) in views.items()]
