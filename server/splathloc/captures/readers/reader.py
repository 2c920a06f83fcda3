"""What a reader is given, what it returns, and the steps that readers share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from splathloc.captures.calibration import CameraFile, read_mounting
from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.files import Result, attempt, fault_note, left_out
from splathloc.captures.placement import Fixes
from splathloc.captures.trajectory import Trajectory
from splathloc.captures.verification.conventions import Origin
from splathloc.captures.workspace import Workspace
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.earth import Up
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
    camera_file: CameraFile | None = None  # that gave `camera`

    @property
    def body_from_camera(self) -> Pose | None:
        return self.camera_file and read_mounting(*self.camera_file)

    def depth(
        self,
        path: Path | None,
        confidence: Path | None = None,
        decode: Callable[[Path], np.ndarray] | None = None,
    ) -> DepthImage | None:
        """In millimetres, unless the user says otherwise."""
        return DepthImage(path, 1 / (self.depth_scale or 1000), confidence, decode) if path else None


@dataclass(frozen=True)
class Listing:
    """Photos as a format lists them. Whether their files are there and fit is checked afterwards."""

    capture: Capture
    origin: Origin = field(default_factory=Origin)
    root: Path | None = None  # that the names are relative to, if the format says
    held_out: Sequence[str] = ()  # the names of test images
    up: Up | None = None  # if not its reader's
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


def read_each(read: Callable[[str], Result], names: Iterable[str]) -> tuple[dict[str, Result], list[str]]:
    """By the photos' names, and a note. A damaged frame costs only its photo, unless most are damaged."""
    frames, faults = attempt(read, names)
    if len(faults) > len(frames):
        raise next(iter(faults.values()))
    return frames, fault_note("Left out, because their poses or cameras cannot be read", faults)


def along(
    trajectory: Trajectory,
    names: Sequence[str],
    times: ArrayLike,
    camera: Camera | Mapping[str, Camera],
    source: Path,
    depth: Callable[[str], DepthImage | None] = lambda _: None,
) -> Capture:
    """In metres: photos at their times, which may be NaN. `source` is the trajectory's file."""
    seconds = np.asarray(times, float)
    if not any(poses := trajectory.at(seconds)):
        raise InputError(f"no photo has a pose in {source}: {_why(trajectory, seconds)}")
    cameras = dict.fromkeys(names, camera) if isinstance(camera, Camera) else camera
    photos = tuple(
        PosedPhoto(name, Path(name), cameras[name], pose.inverse(), depth(name), time=time)
        for name, time, pose in zip(names, seconds.tolist(), poses, strict=True)
        if pose
    )
    unposed = [name for name, pose in zip(names, poses, strict=True) if not pose]
    return Capture(photos, unit="m").noted(*left_out(f"{source.name} has no pose at their time", unposed))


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
