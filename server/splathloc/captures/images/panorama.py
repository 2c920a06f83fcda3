"""360-degree photos, which are mapped and localized as a rig of pinhole views.

A panorama is equirectangular. Its camera looks at its middle, with x right and y down as always.
"""

from dataclasses import replace

import cv2
import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.images.photos import Photo, read_photo, same_shape
from splathloc.captures.workspace import Workspace, write_image
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose, from_step
from splathloc.progress import track

# Stands for a panorama's camera, of any size, until the views are cut. Only its shape has a meaning.
PANORAMA = Camera("SIMPLE_PINHOLE", 2000, 1000, (318, 1000, 500))
MODEL = "EQUIRECTANGULAR"  # COLMAP's and nerfstudio's name for it
_YAWS = range(0, 360, 60)  # of a map's views. They overlap, so that any query is within 30 degrees of one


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


def as_views(capture: Capture, workspace: Workspace) -> Capture:
    """The view straight ahead keeps the panorama's name."""
    if not (panoramas := [photo for photo in capture.photos if photo.camera == PANORAMA]):
        return capture
    work = workspace.folder("views", [photo.path for photo in panoramas])
    photos = [photo for photo in capture.photos if photo.camera != PANORAMA]
    for index, photo in enumerate(track(panoramas, "Cutting views")):
        files = {"jpg": photo.path, "mask.png": photo.mask, "sky.png": photo.sky}
        images = {kind: read_photo(path).pixels for kind, path in files.items() if path}
        for yaw in _YAWS:
            paths = {kind: work / f"{index}-{yaw}.{kind}" for kind in images}
            for kind in reversed(images):  # the photo comes last, and so gives the camera
                view, camera = view_of(images[kind], yaw)
                if not paths[kind].exists():
                    write_image(paths[kind], view if kind == "jpg" else np.uint8(255) * (view.max(2) > 127))
            pose = camera_from_view(yaw).inverse() @ photo.camera_from_world
            points = pose.apply(capture.points[photo.seen_points])
            seen = photo.seen_points[np.abs(points[:, :2]).max(1) < points[:, 2]]
            name = f"{photo.name}@{yaw}deg" if yaw else photo.name
            mask, sky = paths.get("mask.png"), paths.get("sky.png")
            photos.append(PosedPhoto(name, paths["jpg"], camera, pose, None, mask, sky, seen, photo.time))
    brought = capture.brought + len(photos) - len(capture.photos)
    capture = replace(capture, brought=brought).with_photos(sorted(photos, key=lambda photo: photo.name))
    return capture.noted(f"Each of the {len(panoramas)} panoramas is cut into {len(_YAWS)} views.")
