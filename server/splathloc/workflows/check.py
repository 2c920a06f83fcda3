"""What a capture holds, and what is wrong with it, without building."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from splathloc.captures import placement
from splathloc.captures.capture import Capture
from splathloc.captures.files import some
from splathloc.captures.images.panorama import PANORAMA
from splathloc.devices import CPU
from splathloc.evaluation.wording import columns
from splathloc.geometry.camera import Camera, CameraLike
from splathloc.mapping.scratch import Scratch
from splathloc.progress import showing
from splathloc.workflows.arguments import AnyPath, Source, path_of, text_of
from splathloc.workflows.build_time import build_seconds
from splathloc.workflows.capture_input import CaptureInput, CaptureOptions, read_input


@dataclass(frozen=True, kw_only=True)
class CheckReport:
    """`str` gives what the command prints."""

    photos: int  # or frames
    posed: int
    cameras: tuple[Camera, ...]  # the most common first; none if SfM has to estimate them
    notes: tuple[str, ...]
    build_seconds: float | None  # a rough estimate, for this machine's CPU and the default preset
    text: str = field(repr=False)

    def __str__(self) -> str:
        return self.text

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        cameras = list(map(str, self.cameras))
        return {"photos": self.photos, "posed": self.posed, "cameras": cameras, "notes": list(self.notes)}


def check(
    capture: Source,
    *,
    camera: CameraLike | Path | None = None,
    distance: tuple[str, str, float] | None = None,
    positions: AnyPath | None = None,
    unit: str | None = None,
    depth_scale: float | None = None,
    splats: AnyPath | None = None,
    retrain: bool = False,
    topics: Sequence[str] | None = None,
    estimate_time: bool = True,
    progress: bool = True,
) -> CheckReport:
    """Reads and checks a capture as `build` would, with its arguments. Raises InputError where that would."""
    options = CaptureOptions(
        text_of(camera), distance, path_of(positions), unit, depth_scale, path_of(splats), retrain, topics
    )
    with tempfile.TemporaryDirectory(prefix="splathloc-") as scratch, showing(progress):
        found = read_input(capture, options, Path(scratch), CPU)
        content, trains = found.opened.content, found.splats is None
        seconds = build_seconds(content, Scratch(Path(scratch)), trains=trains) if estimate_time else None
        return _report(found, seconds)  # while the working copies are there


def _report(found: CaptureInput, seconds: float | None) -> CheckReport:
    content = found.opened.content
    notes = [*content.notes, *found.notes]
    if isinstance(content, Capture):
        count = posed = len(content.photos)
        cameras = [each for each, _ in Counter(photo.camera for photo in content.photos).most_common()]
        details = {
            "Depth images": str(sum(bool(photo.depth) for photo in content.photos)),
            "Masks": str(sum(bool(photo.mask or photo.sky) for photo in content.photos)),
            "Unit": content.unit or "unknown",
            **placement.summary(content.up, content.earth),
        }
    else:
        count, posed, details = content.count, 0, {}
        cameras = [content.camera] if content.camera and content.camera != PANORAMA else []
        if content.fixes.by_name:
            notes.append(f"{len(content.fixes.by_name)} of the {count} photos have a GPS fix.")
        notes.append(f"SfM will find the poses. Only `build` can tell whether it joins the {content.noun}.")
    summary = {
        "Capture": found.opened.kind,
        "Photos": f"{count}, of which {posed} have a pose",
        "Cameras": some(cameras) or "to be estimated",
        **details,
    }
    if seconds is not None:
        summary["Build time"] = f"about {_duration(seconds)} on this machine's CPU, with the default preset"
    return CheckReport(
        photos=count,
        posed=posed,
        cameras=tuple(cameras),
        notes=tuple(notes),
        build_seconds=seconds,
        text="\n".join([columns(summary), *notes]),
    )


def _duration(seconds: float) -> str:
    return f"{max(1, round(seconds / 60))} min" if seconds < 2 * 3600 else f"{seconds / 3600:.0f} h"
