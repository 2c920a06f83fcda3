"""`splathloc eval`: how well a map localizes photos whose poses are known."""

from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli.options import Config, Device, Json, LocalizationPreset, Weights
from splathloc.errors import InputError


def evaluate(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")],
    queries: Annotated[
        Path, typer.Argument(metavar="QUERIES", help="Photos with reference poses in the map's frame.")
    ],
    poses: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the poses, as hloc does.")] = None,
    as_json: Json = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained page of charts.")
    ] = None,
    preset: LocalizationPreset = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
) -> None:
    """Localize photos whose poses are known, and measure error and latency."""
    for path in filter(None, (poses, report)):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")

    from splathloc import progress, threads
    from splathloc.captures.pose_files import hloc_line
    from splathloc.captures.read import read_capture
    from splathloc.config import load_settings
    from splathloc.devices import resolve_device
    from splathloc.evaluation.metrics import summarise
    from splathloc.evaluation.report import html_report
    from splathloc.evaluation.run import localize_all
    from splathloc.evaluation.wording import columns, headlines, stage_lines
    from splathloc.localization.settings import LocalizationSettings
    from splathloc.localization.site.pipeline import pipeline_for
    from splathloc.scenes.store import open_map

    threads.configure()
    settings = load_settings(LocalizationSettings, config, "localization", preset=preset and preset.value)
    scene, capture = open_map(map_folder), read_capture(queries, split="queries")
    for note in capture.notes:
        typer.echo(note, err=True)
    pipeline = pipeline_for(scene, settings, device=resolve_device(device), weights=weights)
    pipeline.warm_up()
    with progress.showing():
        outcomes = localize_all(pipeline, capture.photos)

    summary = summarise(outcomes, scene.info.unit, scene.info.scale)
    print(
        summary.model_dump_json() if as_json else f"{columns(headlines(summary))}\n\n{stage_lines(summary)}"
    )
    if poses:
        lines = (hloc_line(o.photo.name, o.world_from_camera) for o in outcomes if o.world_from_camera)
        _write(poses, "".join(lines))
    if report:
        _write(report, html_report(map_folder.resolve().name, scene, outcomes, pipeline.render))


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", errors="surrogateescape")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
