"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class PresetName(StrEnum):
    FAST = "fast"
    DEFAULT = "default"
    PAPER = "paper"


Device = Annotated[str, typer.Option(metavar="auto|cpu|cuda[:N]", help="Where to compute.")]
Weights = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", envvar="SPLATHLOC_WEIGHTS", help="A folder of network weights, searched first."
    ),
]
Config = Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Settings that override the preset.")]
LocalizationPreset = Annotated[
    PresetName | None,
    typer.Option(help="Localize with this preset, not the one that the map was built with."),
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace a working map even with one that fails its check.")
]
RayAddress = Annotated[
    str | None,
    typer.Option("--ray", metavar="ADDRESS", help="Build the blocks as tasks of this Ray cluster."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
