"""`splathloc build`."""

from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import capture_options as about
from splathloc.cli import shell
from splathloc.cli.options import Config, Device, Force, Json, PresetName, RayAddress, Weights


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
    as_json: Json = False,
) -> None:
    """Build a map. Run the same command again to resume after an interruption."""
    shell.run(
        "build",
        source,
        destination,
        preset=preset and preset.value,
        config=config,
        seed=seed,
        device=device,
        weights=weights,
        camera=camera,
        distance=distance,
        positions=positions,
        unit=unit,
        depth_scale=depth_scale,
        splats=splats,
        retrain=retrain,
        topics=topic,
        force=force,
        ray=ray,
        as_json=as_json,
    )
