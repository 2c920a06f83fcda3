"""`splathloc eval`: how well a map localizes photos whose poses are known."""

from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli.options import Config, Device, Json, LocalizationPreset, Weights
from splathloc.cli.outputs import map_files, refuse_overwriting
from splathloc.errors import InputError

# A capture's files that may be empty, or have the lines of a pose file.
_NEVER_RESULTS = ("points3D.txt", "list_test.txt", "dataset_test.txt")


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
    from splathloc.captures.read import files_of_capture, read_capture
    from splathloc.config import load_settings
    from splathloc.devices import resolve_device
    from splathloc.evaluation.metrics import summarise
    from splathloc.evaluation.report import html_report
    from splathloc.evaluation.run import localize_all
    from splathloc.evaluation.wording import columns, headlines, stage_lines
    from splathloc.localization.settings import LocalizationSettings
    from splathloc.localization.site.pipeline import pipeline_for
    from splathloc.scenes.store import open_map

    outputs = ("--poses", poses), ("--report", report)
    refuse_overwriting(outputs, chain([queries, config], map_files(map_folder, weights)))
    refuse_overwriting(
        [(flag, path) for flag, path in outputs if path and not _is_earlier_result(path)],
        files_of_capture(queries),
    )
    threads.configure()
    settings = load_settings(LocalizationSettings, config, "localization", preset=preset and preset.value)
    scene, capture = open_map(map_folder), read_capture(queries, split="queries")
    listed = ((p.path, p.mask, p.sky, p.depth.path if p.depth else None) for p in capture.photos)
    refuse_overwriting(outputs, chain.from_iterable(listed))  # these may lie outside the capture's folder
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


def _is_earlier_result(path: Path) -> bool:
    """Whether `eval` wrote this file, which is then no part of a capture whose folder it lies in."""
    from splathloc.captures.pose_files import is_hloc_line

    if path.name in _NEVER_RESULTS or not path.is_file():
        return False
    try:
        with path.open(encoding="utf-8", errors="replace") as file:
            first = file.readline(4096)
    except OSError:
        return False
    return first in ("", "<!doctype html>\n") or is_hloc_line(first)


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", errors="surrogateescape")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
