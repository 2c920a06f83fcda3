"""What the sections share: scenes, and the maps, queries and baseline results kept in the scratch folder."""

import json
import math
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from benchmarks.hard_queries import write_queries
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.demo.room import write_text_model
from splathloc.devices import resolve_device
from splathloc.evaluation.metrics import Outcome, Summary, summarise
from splathloc.evaluation.run import localize_all
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes.scene_map import SceneMap
from splathloc.scenes.store import open_map, read_manifest

PLAIN = "plain"
_LONG_WALKS = {"garden": 15.0, "arcade": 15.0}  # their viewing distances, for the baseline's retrieval
_ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int
    cpu_seconds: float = math.nan


@dataclass(frozen=True)
class Bench:
    scenes: Path  # holds NAME/mapping and NAME/queries, in metres
    names: Sequence[str]
    main: str  # the scene of the sections that need one
    small: str  # the scene that is built several times over
    scratch: Path
    device: str
    preset: str
    every: int  # only every Nth query is used

    def map(self, name: str, photos: Sequence[PosedPhoto] = (), *more: object) -> tuple[Path, Cost]:
        """The map of the scene `name`, or of `photos`, and what the whole `splathloc build` command cost.

        `more` are further arguments of that command.
        """
        name = map_of(name)
        folder = self.scratch / "maps" / f"{self.preset}-{self.device}" / name

        def build() -> dict[str, Any]:
            shutil.rmtree(folder, ignore_errors=True)  # a resumed build would look faster than it is
            source = self._capture(name, photos) if photos else self.scenes / name / "mapping"
            flags = "--preset", self.preset, "--device", self.device
            return asdict(measured("splathloc", "build", source, folder, *flags, *more))

        return folder, Cost(**_kept(folder.parent / f"{name}.json", build))

    def pipeline(self, scene: str | SceneMap, **settings: object) -> Pipeline:
        loaded = open_map(self.map(scene)[0]) if isinstance(scene, str) else scene
        chosen = LocalizationSettings.model_validate(settings)
        pipeline = Pipeline(loaded, chosen, device=resolve_device(self.device))
        pipeline.warm_up()
        return pipeline

    def queries(self, scene: str, kind: str = PLAIN) -> Sequence[PosedPhoto]:
        return read_capture(self._query_folder(scene, kind), split="queries").photos[:: self.every]

    def video(self, scene: str) -> Sequence[PosedPhoto]:
        """A track needs neighbouring frames, so fewer queries are the first ones."""
        photos = read_capture(self._query_folder(scene, PLAIN), split="queries").photos
        return photos[: math.ceil(len(photos) / self.every)]

    def score(self, pipeline: Pipeline, photos: Sequence[PosedPhoto]) -> Summary:
        return summarise(localize_all(pipeline, photos), "m", pipeline.scene.info.scale)

    def baseline_map(self, scene: str, features: str = "sift") -> tuple[Path, Cost]:
        """Unlike ours, its time leaves out starting Python."""
        model = self.scratch / "baseline" / features / map_of(scene)
        command = "benchmarks.baseline", "map", self.scenes / map_of(scene) / "mapping", model
        peak = _kept(model / "peak.json", lambda: measured(*command, *_recipe(scene, features)).peak_bytes)
        return model, Cost(float((model / "seconds.txt").read_text()), peak)

    def baseline(self, scene: str, kind: str = PLAIN) -> Summary:
        outcomes = self.baseline_outcomes(scene, kind)
        return summarise(outcomes, "m", read_manifest(self.map(scene)[0]).scene.scale)

    def baseline_outcomes(self, scene: str, kind: str = PLAIN) -> list[Outcome]:
        model = self.baseline_map(scene)[0]
        path = model / f"{scene}-{kind}-every-{self.every}.json"
        if not path.exists():
            arguments = model, self._query_folder(scene, kind), path, "--every", self.every
            measured("benchmarks.baseline", "localize", *arguments, *_recipe(scene, "sift"))
        return as_outcomes(self.queries(scene, kind), json.loads(path.read_text()))

    def _capture(self, name: str, photos: Sequence[PosedPhoto]) -> Path:
        folder = self.scratch / "captures" / name
        for photo in photos:
            (folder / "images" / photo.name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(photo.path, folder / "images" / photo.name)
        write_text_model(photos, folder)
        return folder

    def _query_folder(self, scene: str, kind: str) -> Path:
        plain, folder = self.scenes / scene / "queries", self.scratch / "queries" / scene / kind
        if kind != PLAIN and not (folder / "sparse").exists():  # which is written last
            write_queries(read_capture(plain, split="queries").photos, kind, folder)
        return plain if kind == PLAIN else folder


def map_of(scene: str) -> str:
    """The scene whose mapping photos `scene` is queried in."""
    return scene.removesuffix("-night").removesuffix("-stream")


def reach_of(scene: str) -> float | None:
    return _LONG_WALKS.get(map_of(scene).removesuffix("-swapped"))


def _recipe(scene: str, features: str) -> list[object]:
    reach = reach_of(scene)
    return ["--features", features, *(["--reach", reach] if reach else [])]


def as_outcomes(photos: Iterable[PosedPhoto], results: Mapping[str, Any]) -> list[Outcome]:
    """From the baseline's results: by a photo's name, its world_from_camera matrix or None, and seconds."""
    outcomes = []
    for photo in photos:
        matrix, seconds = results[photo.name]
        outcomes.append(Outcome(photo, matrix and Pose.from_matrix(matrix), seconds))
    return outcomes


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is known."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def median_error(summary: Summary, metres: float = 1.0) -> str:
    """As cm / deg, for a world whose unit is `metres` long."""
    if math.isinf(summary.median_translation):
        return "no pose"
    return f"{100 * metres * summary.median_translation:.2f} / {summary.median_rotation_deg:.3f}"


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.0%}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:.1f} MB" if size < 1e8 else f"{size / 1e6:.0f} MB"


def folder_size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _kept(record: Path, make: Callable[[], Any]) -> Any:
    if not record.exists():
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(make()))
    return json.loads(record.read_text())


def measured(module: str, *arguments: object) -> Cost:
    """Runs `python -m module`, silently unless it fails."""
    command = [module, *map(str, arguments)]
    run = subprocess.run(
        [sys.executable, "-m", "benchmarks.cost", *command], cwd=_ROOT, capture_output=True, text=True
    )
    if run.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{run.stderr}")
    seconds, peak, cpu_seconds = run.stdout.split()
    return Cost(float(seconds), int(peak), float(cpu_seconds))
