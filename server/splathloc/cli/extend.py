"""`splathloc extend`."""

import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import capture_options as about
from splathloc.cli.options import Config, Device, Force, PresetName, RayAddress, Weights


def extend(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="The map to add to.")],
    source: about.Source,
    preset: Annotated[
        PresetName | None, typer.Option(show_default="the map's", help="How to build what is added.")
    ] = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="Of every random choice.")] = None,
    camera: about.Calibration = None,
    unit: about.Unit = None,
    depth_scale: about.DepthScale = None,
    topic: about.Topics = None,
    force: Force = False,
    ray: RayAddress = None,
) -> None:
    """Add a later capture to a map, whose frame stays as it is. The same command resumes."""
    started = time.monotonic()
    options = about.CaptureOptions(camera, None, None, unit, depth_scale, None, True, topic)

    from splathloc import progress, threads
    from splathloc.cli import build_checks
    from splathloc.cli.capture_input import read_input
    from splathloc.cli.extend_checks import registered_in
    from splathloc.config import load_settings, read_table
    from splathloc.devices import resolve_device
    from splathloc.evaluation.wording import columns
    from splathloc.localization.settings import LocalizationSettings
    from splathloc.localization.site.pipeline import pipeline_for
    from splathloc.mapping.block import fingerprint
    from splathloc.mapping.build import check_extensible, extend_map
    from splathloc.mapping.settings import BuildSettings
    from splathloc.mapping.site.ray_tasks import check_ray
    from splathloc.networks.stack import networks_of_map
    from splathloc.publishing.frames import Succession
    from splathloc.scenes.store import open_map

    old = open_map(map_folder)
    own = {"preset": old.info.preset, "encoder": old.info.networks.encoder, "place": old.info.networks.place}
    inherited = {key: value for key, value in own.items() if key not in read_table(config, "build")}
    flags = inherited | ({"preset": str(preset)} if preset else {})
    settings = load_settings(BuildSettings, config, "build", seed=seed, **flags)
    localization = load_settings(LocalizationSettings, config, "localization")
    check_extensible(old, settings)
    if ray:
        check_ray()
    threads.configure()
    where = resolve_device(device)
    networks_of_map(old.info.networks, where, weights)

    open_pipeline = partial(pipeline_for, settings=localization, device=where, weights=weights)
    with build_checks.replacing(map_folder, open_pipeline) as replacement, progress.showing():
        found = read_input(source, options, replacement.work.folder / "capture", where)
        registered = registered_in(old, found, replacement, settings, where, weights)
        capture = registered.capture
        print(*capture.notes, registered.account, sep="\n", file=sys.stderr)
        replacement.make(
            fingerprint(capture, settings, old.version),
            lambda folder: extend_map(
                map_folder,
                capture,
                folder,
                settings,
                registered.sigma_of,
                device=where,
                weights=weights,
                ray_address=ray,
            ),
        )
        succession = Succession(capture, old.info.frame_id, registered.account)
        published = replace(replacement, made_from=old.version).publish(succession, force)
    print(
        f"Extended {map_folder} in {time.monotonic() - started:.0f} s.",
        columns(build_checks.quality(published, capture)),
        *capture.notes,
        registered.account,
        sep="\n",
    )
