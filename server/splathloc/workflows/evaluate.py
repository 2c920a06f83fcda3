"""How well a map, or another method, localizes photos whose poses are known."""

import tempfile
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from pathlib import Path

from splathloc.captures.pose_files import hloc_line, is_hloc_line
from splathloc.captures.read import files_of_capture, read_capture
from splathloc.config import Settings, load_settings
from splathloc.devices import resolve_device
from splathloc.errors import InputError, writing_output
from splathloc.evaluation.metrics import Summary, summarise
from splathloc.evaluation.pose_file import outcomes_in
from splathloc.evaluation.report import html_report
from splathloc.evaluation.run import localize_all
from splathloc.evaluation.wording import columns, headlines, stage_lines
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.progress import say, showing
from splathloc.scenes.store import open_map
from splathloc.workflows.arguments import AnyPath, Source, as_capture, path_of
from splathloc.workflows.outputs import map_files, refuse_overwriting

# A capture's files that may be empty, or have the lines of a pose file.
_NEVER_RESULTS = ("points3D.txt", "list_test.txt", "dataset_test.txt")


@dataclass(frozen=True)
class QueryScore:
    name: str
    world_from_camera: Pose | None
    reason: str | None  # why there is no pose
    translation_error: float  # in the map's unit; infinite without a pose
    rotation_error_deg: float


@dataclass(frozen=True, kw_only=True)
class EvaluationReport(Summary):
    """`str` gives what the command prints."""

    scores: tuple[QueryScore, ...] = field(repr=False)
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return columns(headlines(self)) + (f"\n\n{stage_lines(self)}" if self.stages else "")


def evaluate(
    map_folder: AnyPath,
    queries: Source,
    *,
    score: AnyPath | None = None,
    poses: AnyPath | None = None,
    report: AnyPath | None = None,
    preset: str | None = None,
    settings: Settings | None = None,
    config: AnyPath | None = None,
    device: str = "auto",
    weights: AnyPath | None = None,
    progress: bool = True,
) -> EvaluationReport:
    """Localizes `queries`, a path or `Photo`s with poses in the map's frame, and measures the errors.

    With `score`, it takes the answers from that pose file. `settings` holds keys of the settings file's
    [localization] table, and the other arguments are the options of `splathloc eval`. Raises InputError.
    """
    folder, files = Path(map_folder), path_of(weights)
    outputs = ("--poses", path_of(poses)), ("--report", path_of(report))
    for _, path in outputs:
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
    refuse_overwriting(outputs, chain(map(path_of, (score, config)), map_files(folder, files)))
    how = load_settings(LocalizationSettings, config, "localization", settings, preset=preset)

    with tempfile.TemporaryDirectory(prefix="splathloc-") as scratch, showing(progress):
        source = as_capture(queries, None, Path(scratch))[0]
        refuse_overwriting(outputs, [source])
        refuse_overwriting(
            [(flag, path) for flag, path in outputs if path and not _is_earlier_result(path)],
            files_of_capture(source),
        )
        scene, capture = open_map(folder), read_capture(source, split="queries")
        listed = ((p.path, p.mask, p.sky, p.depth.path if p.depth else None) for p in capture.photos)
        refuse_overwriting(outputs, chain.from_iterable(listed))  # these may lie outside the capture's folder
        say(*capture.notes)
        pipeline = cache(lambda: Pipeline(scene, how, device=resolve_device(device), weights=files))
        if score is None:
            pipeline().warm_up()
            outcomes, notes = localize_all(pipeline(), capture.photos), list[str]()
        else:
            outcomes, notes = outcomes_in(Path(score), capture.photos)
            say(*notes)
        if poses:
            lines = (hloc_line(o.photo.name, o.world_from_camera) for o in outcomes if o.world_from_camera)
            _write(Path(poses), "".join(lines))
        if report:
            _write(Path(report), html_report(folder.resolve().name, scene, outcomes, pipeline().render))
    return EvaluationReport(
        **vars(summarise(outcomes, scene.info.unit, scene.info.scale)),
        scores=tuple(QueryScore(o.photo.name, o.world_from_camera, o.reason, *o.error) for o in outcomes),
        notes=(*capture.notes, *notes),
    )


def _is_earlier_result(path: Path) -> bool:
    """Whether `eval` wrote this file, which is then no part of a capture whose folder it lies in."""
    if path.name in _NEVER_RESULTS or not path.is_file():
        return False
    try:
        with path.open(encoding="utf-8", errors="replace") as file:
            first = file.readline(4096)
    except OSError:
        return False
    return first in ("", "<!doctype html>\n") or is_hloc_line(first)


def _write(path: Path, text: str) -> None:
    with writing_output(path):
        path.write_text(text, encoding="utf-8", errors="surrogateescape")
