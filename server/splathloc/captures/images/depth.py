"""Depth images are optional: those that cannot be used are left out with a note."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.files import attempt, natural_order
from splathloc.captures.images.photos import check_overlay, open_image, read_file, read_header
from splathloc.captures.workspace import Workspace, write_image
from splathloc.errors import InputError
from splathloc.geometry.camera import resized, to_colmap
from splathloc.progress import track

MAX_DELAY = 0.02  # seconds between a photo and its depth

# Counts per metre: KITTI, ROS and most sensors, RealSense L515, TUM RGB-D, Replica, RealSense D405.
_USUAL = np.array([256, 1000, 4000, 5000, 6553.5, 10000])
_TRIED = np.geomspace(100, 30000, 200)
_SAMPLES = 400  # pixels of each image
_AGREEMENT = 0.02  # of the depth


def with_usable_depth(capture: Capture, workspace: Workspace, *, decode: bool) -> Capture:
    """Goes by the headers of plain depth images, unless told to `decode` them. Others are converted."""
    photos = {photo.name: (photo, photo.depth) for photo in capture.photos if photo.depth}
    files = [file for _, depth in photos.values() for file in (depth.path, depth.confidence) if file]
    folder = workspace.folder("depth", filter(os.path.isfile, files)) if photos else Path()

    def usable(name: str) -> DepthImage:
        photo, depth = photos[name]
        if not depth.decode:
            with open_image(depth.path) as image:
                if not image.mode.startswith("I"):
                    raise InputError(f"{depth.path} is not a 16-bit grey image, so it holds no distances.")
        path = folder / f"{name}.png" if depth.decode or depth.confidence else depth.path
        if path != depth.path and not path.exists():
            write_image(path, _sure(depth))
        elif decode:
            read_values(path)
        check_overlay(path, name, *read_header(photo.path)[:2])
        return DepthImage(path, depth.unit)

    found, faults = attempt(usable, track(list(photos), "Reading depth") if photos else ())
    notes = fault_notes(list(faults.values()))
    if any(photos[name][1].confidence for name in found):
        notes.append("The confidence maps only remove the least sure readings from the depth images.")
    return capture.with_photos(replace(p, depth=found.get(p.name)) for p in capture.photos).noted(*notes)


def fault_notes(faults: Sequence[InputError]) -> list[str]:
    return [f"The depth of {len(faults)} photos is not used. {faults[0]}"] if faults else []


def with_depth_unit(capture: Capture, depth_scale: float | None) -> Capture:
    """For formats that do not record the unit. The poses are then taken to be in metres."""
    measured = sorted((photo for photo in capture.photos if photo.depth), key=lambda p: natural_order(p.name))
    if not measured:
        return capture
    try:
        scale = depth_scale or _measure_scale(measured)
    except InputError as error:
        without = capture.with_photos(replace(photo, depth=None) for photo in capture.photos)
        return without.noted(f"The depth images are not used: {error}")
    photos = tuple(replace(p, depth=p.depth and replace(p.depth, unit=1 / scale)) for p in capture.photos)
    note = f"{len(measured)} photos have depth images, at {scale:g} counts a metre."
    return replace(capture, photos=photos, unit="m").noted(note)


def nearest_in_time(stamps: np.ndarray, times: Iterable[float]) -> list[int | None]:
    """For each photo's time, the index of its depth image among those with these `stamps`."""
    delays = (np.abs(stamps - time) for time in times)
    return [int(each.argmin()) if each.min() <= MAX_DELAY else None for each in delays]


def read_values(path: Path) -> np.ndarray:
    """(H, W) as stored, from a depth image or a confidence map."""
    return decode_values(read_file(path), str(path))


def decode_values(content: bytes, name: str) -> np.ndarray:
    with open_image(name, content):  # for its limit on size
        values = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_ANYDEPTH)
    if values is None:
        raise InputError(f"{name} cannot be decoded: it is damaged or cut short.")
    return np.asarray(values)


def millimetres(metres: np.ndarray) -> np.ndarray:
    """As a depth image's counts, with 0 for what is no distance or too far for 16 bits."""
    readable = (metres > 0) & (metres < 65.5)
    return (np.where(readable, metres, 0).astype(float) * 1000).round().astype(np.uint16)


def _sure(depth: DepthImage) -> np.ndarray:
    """Readings of the lowest confidence are the sensor's guesses."""
    read = depth.decode or read_values
    counts = read(depth.path).astype(np.uint16)
    if not depth.confidence:
        return counts
    levels = read(depth.confidence)
    if levels.shape != counts.shape:
        raise InputError(f"{depth.confidence} has another size than its depth image.")
    return np.where(levels > 0, counts, 0)


def _measure_scale(photos: Sequence[PosedPhoto]) -> float:
    """Counts per metre, for photos in their order: only the right scale makes two views agree."""
    agreeing = np.zeros(len(_TRIED))
    for stride in (stride for stride in (1, 3, 10, 30, 100) if stride < len(photos)):
        for first in np.unique(np.linspace(0, len(photos) - 1 - stride, 5).astype(int)):
            agreeing += _agreeing(photos[first], photos[first + stride])
    best = _TRIED[agreeing.argmax()]
    usual = float(_USUAL[np.abs(np.log(_USUAL / best)).argmin()])
    far = np.abs(np.log(_TRIED / best)) > np.log(2)
    if agreeing.max() <= 1.2 * agreeing[far].max() + _SAMPLES / 4:
        cause = "they agree with the poses at no scale, or the camera hardly moves"
    elif abs(np.log(usual / best)) > 0.1:
        cause = f"they fit the poses at about {best:.0f} counts a unit, which no usual sensor gives"
    else:
        return usual
    raise InputError(f"their unit cannot be told, since {cause}. Pass --depth-scale: 1000 for millimetres.")


def _agreeing(source: PosedPhoto, target: PosedPhoto) -> np.ndarray:
    """For each scale tried, how many of the source's sampled points lie on the target's surface."""
    stored = (read_values(photo.depth.path) for photo in (source, target) if photo.depth)
    source_counts, target_counts = (np.where(counts == 65535, 0.0, counts) for counts in stored)
    rows, columns = np.nonzero(source_counts)
    chosen = np.linspace(0, len(rows) - 1, min(_SAMPLES, len(rows))).astype(int)
    rows, columns = rows[chosen], columns[chosen]
    lens = to_colmap(resized(source.camera, *source_counts.shape[::-1]))
    rays = np.c_[lens.cam_from_img(np.c_[columns, rows] + 0.5), np.ones(len(rows))]
    # (scales, samples, 3), in counts: only the translation depends on the scale.
    motion = target.camera_from_world @ source.camera_from_world.inverse()
    turned = (rays * source_counts[rows, columns, None]) @ motion.rotation.T
    points = turned + _TRIED[:, None, None] * motion.translation
    height, width = target_counts.shape
    pixels = to_colmap(resized(target.camera, width, height)).img_from_cam(points.reshape(-1, 3))
    x, y = np.floor(np.nan_to_num(pixels, nan=-1).clip(-1, 1e6)).astype(int).T.reshape(2, *points.shape[:2])
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    measured = target_counts[y * inside, x * inside]
    # Graded, so that the peak is sharp even where the camera moves little.
    error = np.abs(points[..., 2] - measured) / (_AGREEMENT * np.maximum(measured, 1))
    return np.where(inside & (measured > 0), np.maximum(0, 1 - error), 0).sum(1)
