"""`splathloc check`."""

import json
import tempfile
from collections import Counter
from pathlib import Path

from splathloc.cli import capture_options as about
from splathloc.cli.options import Json


def check(
    source: about.Source,
    as_json: Json = False,
    camera: about.Calibration = None,
    distance: about.Distance = None,
    positions: about.Positions = None,
    unit: about.Unit = None,
    depth_scale: about.DepthScale = None,
    splats: about.Splats = None,
    retrain: about.Retrain = False,
    topic: about.Topics = None,
) -> None:
    """Read and check a capture as `build` would, without building."""
    options = about.CaptureOptions(camera, distance, positions, unit, depth_scale, splats, retrain, topic)

    import torch

    from splathloc import progress, threads
    from splathloc.captures import placement
    from splathloc.captures.capture import Capture
    from splathloc.captures.files import some
    from splathloc.cli.build_time import build_seconds
    from splathloc.cli.capture_input import read_input
    from splathloc.evaluation.wording import columns
    from splathloc.mapping.scratch import Scratch

    threads.configure()
    with tempfile.TemporaryDirectory(prefix="splathloc-") as scratch, progress.showing():
        found = read_input(source, options, Path(scratch), torch.device("cpu"))
        content = found.opened.content
        seconds = (
            0 if as_json else build_seconds(content, Scratch(Path(scratch)), trains=found.splats is None)
        )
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
        count, posed, cameras, details = content.count, 0, [content.camera] if content.camera else [], {}
        if content.fixes.by_name:
            notes.append(f"{len(content.fixes.by_name)} of the {count} photos have a GPS fix.")
        notes.append(f"SfM will find the poses. Only `build` can tell whether it joins the {content.noun}.")
    if as_json:
        print(
            json.dumps({"photos": count, "posed": posed, "cameras": list(map(str, cameras)), "notes": notes})
        )
        return
    summary = {
        "Capture": found.opened.kind,
        "Photos": f"{count}, of which {posed} have a pose",
        "Cameras": some(cameras) or "to be estimated",
        **details,
        "Build time": f"about {_duration(seconds)} on this machine's CPU, with the default preset",
    }
    print(columns(summary), *notes, sep="\n")


def _duration(seconds: float) -> str:
    return f"{max(1, round(seconds / 60))} min" if seconds < 2 * 3600 else f"{seconds / 3600:.0f} h"
