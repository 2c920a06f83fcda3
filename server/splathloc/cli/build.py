"""`splathloc build`."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import capture_options as about
from splathloc.cli.options import Config, Device, Force, PresetName, RayAddress, Weights
from splathloc.heap import collector_paused


def build(
    source: about.Source,
    destination: Annotated[Path, typer.Argument(metavar="MAP", help="The folder for the map.")],
    preset: Annotated[PresetName | None, typer.Option(show_default="default", help="How to build.")] = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="Of every random choice.")] = None,
    camera: about.Calibration = None,
    distance: about.Distance = None,
    positions: about.Positions = None,
    unit: about.Unit = None,
    depth_scale: about.DepthScale = None,
    splats: about.Splats = None,
    retrain: about.Retrain = False,
    topic: about.Topics = None,
    force: Force = False,
    ray: RayAddress = None,
) -> None:
    """Build a map. Run the same command again to resume after an interruption."""
    started = time.monotonic()
    options = about.CaptureOptions(camera, distance, positions, unit, depth_scale, splats, retrain, topic)

    with collector_paused():
        from splathloc import progress, threads
        from splathloc.captures.capture import Capture
        from splathloc.cli import build_checks
        from splathloc.cli.capture_input import read_input
        from splathloc.config import load_settings
        from splathloc.devices import resolve_device
        from splathloc.evaluation.wording import columns
        from splathloc.localization.settings import LocalizationSettings
        from splathloc.localization.site.pipeline import pipeline_for
        from splathloc.mapping.block import BlockJob, fingerprint
        from splathloc.mapping.build import build_map
        from splathloc.mapping.settings import BuildSettings
        from splathloc.mapping.site.ray_tasks import check_ray
        from splathloc.networks.stack import load_networks
        from splathloc.publishing.frames import Fixed

    settings = load_settings(BuildSettings, config, "build", preset=preset and str(preset), seed=seed)
    localization = load_settings(LocalizationSettings, config, "localization")
    if ray:
        check_ray()
    threads.configure()
    where = resolve_device(device)
    load_networks(settings.encoder, settings.place, where, weights)

    open_pipeline = partial(pipeline_for, settings=localization, device=where, weights=weights)
    with build_checks.replacing(destination, open_pipeline) as replacement, progress.showing():
        found = read_input(source, options, replacement.work.folder / "capture", where)
        capture = found.capture(settings.seed)
        given = isinstance(found.opened.content, Capture) or positions
        fixed: Fixed = "frame" if given else "scale" if distance else "nothing"
        succession = replacement.in_frame(capture, fixed, fingerprint(capture, settings))
        capture = succession.capture
        for note in capture.notes:
            print(note, file=sys.stderr)
        replacement.make(
            BlockJob(capture, settings, where, weights, splats=found.splats).fingerprint,
            lambda folder: build_map(
                capture, folder, settings, device=where, weights=weights, splats=found.splats, ray_address=ray
            ),
        )
        published = replacement.publish(succession, force)
    print(
        f"Built {destination} in {time.monotonic() - started:.0f} s.",
        columns(build_checks.quality(published, capture)),
        *capture.notes,
        *filter(None, [succession.account]),
        sep="\n",
    )
