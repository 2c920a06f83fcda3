"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class PresetName(StrEnum):
    FAST = "fast"
    DEFAULT = "default"
    PAPER = "paper"


def with_server(help_text: str, *flags: str, metavar: str | None = "FILE") -> Any:
    return typer.Option(*flags, metavar=metavar, help=help_text, rich_help_panel="With --server")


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
TokenFile = Annotated[Path | None, with_server("A file that holds the bearer token.")]
Tls = Annotated[bool, with_server("Use TLS, trusting the public authorities.", "--tls", metavar=None)]
TlsCa = Annotated[Path | None, with_server("Use TLS, trusting this authority.")]
TlsCert = Annotated[Path | None, with_server("The certificate for mutual TLS.")]
TlsKey = Annotated[Path | None, with_server("Its private key.")]
