"""What a reader is given, what it returns, and the steps that readers share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from splathloc.captures.calibration import CameraFile, read_mounting
from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.files import left_out
from splathloc.captures.images.depth import check_depth_mode, fault_notes, read_values
from splathloc.captures.placement import Fixes, UpAxis
from splathloc.captures.trajectory import Trajectory
from splathloc.captures.verification.conventions import Origin
from splathloc.captures.workspace import Workspace, write_image
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.progress import track

Split = Literal["mapping", "queries"]
Entry = TypeVar("Entry")
Frame = TypeVar("Frame")

TRIED = 3  # frames' files by which a format is recognised, in case the first is damaged
Decoder = Callable[[Path], np.ndarray]


@dataclass(frozen=True)
class Request:
    folder: Path  # the capture's
    split: Split
    camera: Camera | None
    depth_scale: float | None
    topics: Sequence[str]
    workspace: Workspace
    camera_file: CameraFile | None = None  # that gave `camera`

    @property
    def body_from_camera(self) -> Pose | None:
        return self.camera_file and read_mounting(*self.camera_file)


@dataclass(frozen=True)
class Listing:
    """Photos as a format lists them. Whether their files are there and fit is checked afterwards."""

    capture: Capture
    origin: Origin = field(default_factory=Origin)
    root: Path | None = None  # that the names are relative to, if the format says
    held_out: Sequence[str] = ()  # the names of test images
    measure_depth: bool = False  # the format does not give the unit of its depth images
    up: UpAxis | None = None  # if not its reader's
    fixes: Fixes | None = None  # where on Earth the photos were taken, if not by their EXIF
    every_photo: bool = False  # the format is meant to list all the photos in their folders
    explained: Sequence[str] = ()  # photos that it lists, and that the reader has left out with a note


@dataclass(frozen=True)
class Unposed:
    """Pictures that need SfM."""

    source: Path  # a folder or a video
    camera: Camera | None
    notes: tuple[str, ...] = ()
    picked: bool = False  # the reader has thinned them already


@dataclass(frozen=True)
class Reader:
    name: str
    find: Callable[[Path], Sequence[Path]]  # what it can read of a folder or a file, best first
    read: Callable[[Path, Request], Listing | Unposed]
    takes_camera: bool = False
    up: UpAxis | None = None


def read_each(
    entries: Mapping[str, Entry], read: Callable[[Entry], Frame]
) -> tuple[dict[str, Frame], list[str]]:
    """By the photos' names, and a note. A damaged frame costs only its photo, unless most are damaged."""
    frames, faults = {}, {}
    for name, entry in entries.items():
        try:
            frames[name] = read(entry)
        except InputError as error:
            faults[name] = error
    first = next(iter(faults.values()), None)
    if first and len(faults) > len(frames):
        raise first
    return frames, [f"{note} {first}" for note in left_out("their poses or cameras cannot be read", faults)]


def arkit_camera(size: Sequence[float], lens: Sequence[float]) -> Camera:
    """From the width and height, and fx, fy, cx and cy. ARKit counts from the first pixel's centre."""
    fx, fy, cx, cy = lens
    return Camera("PINHOLE", round(size[0]), round(size[1]), (fx, fy, cx + 0.5, cy + 0.5))


def along(
    trajectory: Trajectory, times: Mapping[str, float], camera: Camera | Mapping[str, Camera], source: Path
) -> Capture:
    """Photos by their names, at their times, which may be NaN. `source` is the trajectory's file."""
    seconds = np.array(list(times.values()), float)
    if not any(poses := trajectory.at(seconds)):
        raise InputError(f"no photo has a pose in {source}: {_why(trajectory, seconds)}")
    cameras = dict.fromkeys(times, camera) if isinstance(camera, Camera) else camera
    photos = tuple(
        PosedPhoto(name, Path(name), cameras[name], pose.inverse(), time=float(times[name]))
        for name, pose in zip(times, poses, strict=True)
        if pose
    )
    unposed = [name for name, pose in zip(times, poses, strict=True) if not pose]
    return Capture(photos).noted(*left_out(f"{source.name} has no pose at their time", unposed))


def _why(trajectory: Trajectory, times: np.ndarray) -> str:
    start, end, times = *trajectory.times[[0, -1]], times[np.isfinite(times)]
    if not len(times):
        return "it gives none for their names."
    if ((start < times) & (times < end)).any():
        return (
            "none was taken at a pose's time, and the poses are "
            f"{np.median(np.diff(trajectory.times)):.3g} s apart, where interpolation needs "
            f"{trajectory.max_gap:g} s or less. Export a pose for every frame."
        )
    return (
        f"it runs from {start:.3f} to {end:.3f} s, and the photos from {times.min():.3f} to "
        f"{times.max():.3f} s. Put both on one clock."
    )


def with_depth(
    photos: Sequence[PosedPhoto],
    files: Sequence[tuple[Path | None, Path | None]],
    request: Request,
    decode: Decoder | None = None,
    decode_confidence: Decoder = read_values,
) -> Capture:
    """The capture, in metres, with each photo's depth and confidence file if it has them.

    Depth is a 16-bit image in millimetres, or a file from which `decode` makes one. Readings of the lowest
    confidence are the sensor's guesses, so they are removed in a working copy.
    """
    work = request.workspace.folder("depth", [path for pair in files for path in pair if path])
    unit = 1 / (request.depth_scale or 1000)
    found, faults = [], []
    for index, (photo, (depth, confidence)) in enumerate(
        track(list(zip(photos, files, strict=True)), "Reading depth")
    ):
        try:
            if depth and (confidence or decode):
                copy = work / f"{index}.png"
                if not copy.exists():
                    counts = (decode or _counts)(depth)
                    write_image(copy, _sure(counts, confidence, decode_confidence) if confidence else counts)
                depth = copy
        except InputError as error:
            depth = None
            faults.append(error)
        found.append(replace(photo, depth=DepthImage(depth, unit) if depth else None))
    notes = fault_notes(faults)
    if any(photo.depth and confidence for photo, (_, confidence) in zip(found, files, strict=True)):
        notes.append("The confidence maps only remove the least sure readings from the depth images.")
    return Capture(tuple(found), unit="m").noted(*notes)


def _counts(path: Path) -> np.ndarray:
    check_depth_mode(path)
    return read_values(path).astype(np.uint16)


def _sure(counts: np.ndarray, confidence: Path, decode: Decoder) -> np.ndarray:
    levels = decode(confidence)
    if levels.shape != counts.shape:
        raise InputError(f"{confidence} has another size than its depth image.")
    return np.where(levels > 0, counts, 0)
