"""`splathloc extend`."""

from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import capture_options as about
from splathloc.cli import shell
from splathloc.cli.options import Config, Device, Force, Json, PresetName, RayAddress, Weights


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
    replace: Annotated[
        bool, typer.Option("--replace", help="Remove from earlier captures what this one has seen again.")
    ] = False,
    force: Force = False,
    ray: RayAddress = None,
    as_json: Json = False,
) -> None:
    """Add a later capture to a map, whose coordinates stay as they are. The same command resumes."""
    shell.run(
        "extend",
        map_folder,
        source,
        preset=preset and preset.value,
        config=config,
        seed=seed,
        device=device,
        weights=weights,
        camera=camera,
        unit=unit,
        depth_scale=depth_scale,
        topics=topic,
        replace=replace,
        force=force,
        ray=ray,
        as_json=as_json,
    )
