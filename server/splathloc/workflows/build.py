"""From what a user brings to a published map."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from splathloc.captures.capture import Capture
from splathloc.config import Settings, load_settings
from splathloc.devices import resolve_device
from splathloc.geometry.camera import CameraLike
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.mapping.block import BlockJob, fingerprint
from splathloc.mapping.build import build_map
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.site.ray_tasks import check_ray
from splathloc.networks.stack import load_networks
from splathloc.progress import say, showing
from splathloc.publishing.frames import Fixed
from splathloc.publishing.pieces import join_pieces
from splathloc.scenes.manifest import Manifest
from splathloc.workflows.arguments import AnyPath, Source, name_of, path_of, text_of
from splathloc.workflows.build_report import BuildReport, report_of
from splathloc.workflows.capture_input import CaptureOptions, read_input
from splathloc.workflows.replacement import replacing


def build(
    capture: Source,
    map_folder: AnyPath,
    *,
    preset: str | None = None,
    settings: Settings | None = None,
    config: AnyPath | None = None,
    seed: int | None = None,
    device: str = "auto",
    weights: AnyPath | None = None,
    camera: CameraLike | Path | None = None,
    distance: tuple[str, str, float] | None = None,
    positions: AnyPath | None = None,
    unit: str | None = None,
    depth_scale: float | None = None,
    splats: AnyPath | None = None,
    retrain: bool = False,
    topics: Sequence[str] | None = None,
    force: bool = False,
    ray: str | None = None,
    progress: bool = True,
) -> BuildReport:
    """Builds a map, checks it and publishes it. The same call resumes after an interruption.

    `capture` is a path or `Photo`s. `settings` holds keys of the settings file's [build] table, and the other
    arguments are the options of `splathloc build`. Raises InputError.
    """
    started, files, name = time.monotonic(), path_of(weights), name_of(capture)
    options = CaptureOptions(
        text_of(camera), distance, path_of(positions), unit, depth_scale, path_of(splats), retrain, topics
    )
    how = load_settings(BuildSettings, config, "build", settings, preset=preset, seed=seed)
    localization = load_settings(LocalizationSettings, config, "localization")
    if ray:
        check_ray()
    where = resolve_device(device)
    load_networks(how.encoder, how.place, where, files)

    open_pipeline = partial(Pipeline, settings=localization, device=where, weights=files)
    with replacing(Path(map_folder), open_pipeline) as replacement, showing(progress):
        found = read_input(capture, options, replacement.work.folder / "capture", where)
        posed = found.capture(how.seed)
        given = isinstance(found.opened.content, Capture) or positions
        fixed: Fixed = "frame" if given else "scale" if distance else "nothing"
        framed = replacement.in_frame(posed, fixed, fingerprint(posed, how))
        posed = framed.capture
        say(*posed.notes)
        common: dict[str, Any] = {"device": where, "weights": files, "ray_address": ray, "name": name}

        def write(into: Path) -> Manifest:
            build_map(posed, into, how, splats=found.splats, **common)
            return join_pieces(posed, into, how, open_pipeline, **common)

        replacement.make(BlockJob(posed, how, where, files, None, found.splats, name).fingerprint, write)
        published = replacement.publish(framed, force)
    return report_of("Built", replacement, framed, published, time.monotonic() - started)
