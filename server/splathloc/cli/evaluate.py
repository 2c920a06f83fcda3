"""`splathloc eval`: how well a map localizes photos whose poses are known."""

from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import shell
from splathloc.cli.options import Config, Device, Json, LocalizationPreset, Weights


def evaluate(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")],
    queries: Annotated[
        Path, typer.Argument(metavar="QUERIES", help="Photos with reference poses in the map's coordinates.")
    ],
    score: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Score another method's poses, in hloc's format.")
    ] = None,
    poses: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the poses, as hloc does.")] = None,
    as_json: Json = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write a page of charts. It embeds up to nine queries."),
    ] = None,
    preset: LocalizationPreset = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
) -> None:
    """Localize photos whose poses are known, and measure error and latency."""
    shell.run(
        "evaluate",
        map_folder,
        queries,
        score=score,
        poses=poses,
        report=report,
        preset=preset and preset.value,
        config=config,
        device=device,
        weights=weights,
        as_json=as_json,
    )
