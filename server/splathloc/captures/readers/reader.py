"""What a reader is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeVar

from splathloc.captures.calibration import CameraFile, read_mounting
from splathloc.captures.capture import Capture
from splathloc.captures.files import some
from splathloc.captures.gps import Fixes
from splathloc.captures.placement import UpAxis
from splathloc.captures.verification.origin import Origin
from splathloc.captures.workspace import Workspace
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

Split = Literal["mapping", "queries"]
Entry = TypeVar("Entry")
Frame = TypeVar("Frame")

TRIED = 3  # frames' files by which a format is recognised, in case the first is damaged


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
    if not faults:
        return frames, []
    first = next(iter(faults.values()))
    if len(faults) > len(frames):
        raise first
    return frames, [f"Left out, because their poses or cameras cannot be read: {some(faults)}. {first}"]


def arkit_camera(size: Sequence[float], lens: Sequence[float]) -> Camera:
    """From the width and height, and fx, fy, cx and cy. ARKit counts from the first pixel's centre."""
    fx, fy, cx, cy = lens
    return Camera("PINHOLE", round(size[0]), round(size[1]), (fx, fy, cx + 0.5, cy + 0.5))
