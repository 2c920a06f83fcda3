"""Replaces a capture's panoramas by pinhole views, once they have their poses."""

from dataclasses import replace

import numpy as np

from splathloc.captures.capture import Capture
from splathloc.captures.images.panorama import PANORAMA, camera_from_view, view_of
from splathloc.captures.images.photos import read_photo
from splathloc.captures.workspace import Workspace, write_image
from splathloc.progress import track

_YAWS = range(0, 360, 60)  # they overlap, so that any query is within 30 degrees of one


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
            photos.append(
                replace(
                    photo,
                    name=f"{photo.name}@{yaw}deg" if yaw else photo.name,
                    path=paths["jpg"],
                    camera=camera,
                    camera_from_world=pose,
                    depth=None,
                    mask=paths.get("mask.png"),
                    sky=paths.get("sky.png"),
                    seen_points=photo.seen_points[np.abs(points[:, :2]).max(1) < points[:, 2]],
                )
            )
    brought = capture.brought + len(photos) - len(capture.photos)
    capture = replace(capture, photos=tuple(sorted(photos, key=lambda photo: photo.name)), brought=brought)
    return capture.noted(f"Each of the {len(panoramas)} panoramas is cut into {len(_YAWS)} views.")
