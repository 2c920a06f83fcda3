"""`splathloc serve`."""

import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from splathloc.cli import options


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def serve(
    context: typer.Context,
    maps: Annotated[Path | None, _option("DIR", "The folder of maps, ./maps unless given.")] = None,
    listen: Annotated[str | None, _option("HOST:PORT", "For gRPC, 127.0.0.1:50051 unless given.")] = None,
    metrics_listen: Annotated[
        str | None, _option("HOST:PORT", "For Prometheus, 127.0.0.1:9464 unless given.")
    ] = None,
    http_listen: Annotated[
        str | None, _option("HOST:PORT", "Also serve JSON over HTTP, for browsers and curl.")
    ] = None,
    allow_origin: Annotated[
        list[str] | None, _option("ORIGIN", "A site whose pages may call the HTTP port. Repeat it for more.")
    ] = None,
    device: Annotated[str | None, _option("auto|cpu|cuda[:N]", "Where to compute.")] = None,
    weights: options.Weights = None,
    preset: options.LocalizationPreset = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", envvar="SPLATHLOC_CONFIG", help="The settings file."),
    ] = None,
    memory_budget_mb: Annotated[
        float | None, _option("MB", "Unload the least recently used maps beyond this.")
    ] = None,
    keep_frames: Annotated[Path | None, _option("DIR", "Keep refused frames there, for `extend`.")] = None,
    tls_cert: Annotated[Path | None, _option("FILE", "Serve TLS with this certificate chain.")] = None,
    tls_key: Annotated[Path | None, _option("FILE", "The certificate's private key.")] = None,
    tls_client_ca: Annotated[
        Path | None, _option("FILE", "Require client certificates from this authority.")
    ] = None,
    token_file: Annotated[Path | None, _option("FILE", "Require a bearer token from this file.")] = None,
    allow_unauthenticated: Annotated[
        bool | None,
        typer.Option("--allow-unauthenticated", help="Listen beyond loopback with no authentication."),
    ] = None,
) -> None:
    """Serve every map in a folder over gRPC. Limits are set in the settings file or SPLATHLOC_* variables."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the server has its own handler
    from splathloc.config import load_settings
    from splathloc.localization.settings import LocalizationSettings
    from splathloc.service.settings import read_settings

    flags = {name: value for name, value in context.params.items() if name not in ("config", "preset")}
    settings = read_settings(config, **flags | {"allow_origin": allow_origin or None})
    localization = load_settings(LocalizationSettings, config, "localization", preset=preset and preset.value)

    from splathloc.service.server import run_server  # after the checks, because torch takes seconds

    if not run_server(settings, localization):
        raise typer.Exit(1)
