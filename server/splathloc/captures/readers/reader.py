"""What a reader is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from splathloc.captures.capture import Capture
from splathloc.captures.gps import Fixes
from splathloc.captures.placement import UpAxis
from splathloc.captures.verification.origin import Origin
from splathloc.captures.workspace import Workspace
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

Split = Literal["mapping", "queries"]


@dataclass(frozen=True)
class Request:
    folder: Path  # the capture's
    split: Split
    camera: Camera | None
    depth_scale: float | None
    topics: Sequence[str]
    workspace: Workspace
    body_from_camera: Pose | None = None  # by the file that gave `camera`


@dataclass(frozen=True)
class Listing:
    """Photos as a format lists them. Whether their files are there and fit is checked afterwards."""

    capture: Capture
    origin: Origin = field(default_factory=Origin)
    root: Path | None = None  # that the names are relative to, if the format says
    held_out: Sequence[str] = ()  # the names of test images
    measure_depth: bool = False  # the format does not give the unit of its depth images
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
