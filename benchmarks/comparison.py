"""Every scene through a real server, beside the baseline in the same run."""

import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from benchmarks import baseline, charts
from benchmarks.bench import (
    Bench,
    as_outcomes,
    folder_size,
    map_of,
    median_error,
    megabytes,
    percent,
    print_table,
    reach_of,
)
from benchmarks.scenes import queried, tally, tolerance_of
from benchmarks.speed import one_by_one
from splathloc.captures.capture import PosedPhoto
from splathloc.evaluation.metrics import Outcome, summarise
from splathloc.service.process import running_server
from splathloc_client import Client

TURNS = 4  # that the two methods take on a scene, because a machine's speed drifts
_SPIN_SECONDS = 0.25  # BLAS's threads keep the cores busy for about 0.1 s after the baseline's last query


class Compared(NamedTuple):
    name: str
    ours: list[Outcome]
    theirs: list[Outcome]

    @property
    def label(self) -> str:
        return f"{self.name} ({len(self.ours)})"

    @property
    def by_day(self) -> bool:
        """A night's references only name the place, so its errors mean nothing."""
        return self.name == map_of(self.name)


def comparison(bench: Bench) -> None:
    """Accuracy, query time and build cost on every scene, beside the baseline. Draws the README's chart."""
    names = queried(bench)
    maps = list(dict.fromkeys(map(map_of, names)))
    _print_builds(bench, maps)
    with contestants(bench, maps) as (client, worker):
        scenes = [_in_turns(bench, client, worker, name) for name in names]
    print_accuracy("Accuracy", scenes)
    _print_times(scenes)
    rows = [
        charts.Row(
            "{} ({:g}, {:g}°)".format(each.name, *tolerance_of(each.name)),
            [tally(outcomes, tolerance_of(each.name)) for outcomes in (each.ours, each.theirs)],
            [float(np.median(milliseconds(outcomes))) for outcomes in (each.ours, each.theirs)],
        )
        for each in scenes
    ]
    charts.comparison(rows, bench.scratch / "comparison.svg")


@contextmanager
def contestants(bench: Bench, maps: Iterable[str]) -> Iterator[tuple[Client, Executor]]:
    """A server with those maps, and a process for the baseline that is outside our thread budget."""
    with tempfile.TemporaryDirectory(dir=bench.scratch) as store:
        for name in maps:
            shutil.copytree(bench.map(name)[0], Path(store, name))
        with (
            running_server(Path(store), "--device", bench.device) as server,
            Client(server.address) as client,
            ProcessPoolExecutor(1, get_context("spawn")) as worker,
        ):
            yield client, worker


def by_baseline(bench: Bench, worker: Executor, name: str, photos: Sequence[PosedPhoto]) -> list[Outcome]:
    """With SIFT by day, and XFeat at night, where SIFT finds next to nothing."""
    features = "xfeat" if name.endswith("-night") else "sift"
    model = bench.baseline_map(name, features)[0]
    results = worker.submit(baseline.localize_with, model, photos, features, reach_of(name)).result()
    time.sleep(_SPIN_SECONDS)
    return as_outcomes(photos, results)


def milliseconds(outcomes: Iterable[Outcome]) -> list[float]:
    return [1000 * outcome.seconds for outcome in outcomes]


def print_accuracy(title: str, scenes: Sequence[Compared]) -> None:
    def row(scene: Compared) -> Iterator[object]:
        yield scene.label
        for outcomes in scene.ours, scene.theirs:
            summary = summarise(outcomes, "m", 1.0)
            yield from tally(outcomes, tolerance_of(scene.name))
            yield median_error(summary) if scene.by_day else ""
            if outcomes is scene.ours:
                yield percent(summary.covariance_coverage) if scene.by_day else ""

    own = ["Within", "Beyond", "No pose", "Median cm / deg"]
    header = ["Scene (queries)", *own, "Inside 95%", *(f"Baseline: {each.lower()}" for each in own)]
    print_table(title, header, (list(row(each)) for each in scenes))


def _in_turns(bench: Bench, client: Client, worker: Executor, name: str) -> Compared:
    photos, scene = bench.queries(name), Compared(name, [], [])
    for turn in range(TURNS):
        scene.theirs.extend(by_baseline(bench, worker, name, photos[turn::TURNS]))
        scene.ours.extend(one_by_one(client, map_of(name), photos[turn::TURNS]))
    return scene


def _print_times(scenes: Sequence[Compared]) -> None:
    rows, by_day = [], []
    for scene in scenes:
        median, tail = np.quantile(milliseconds(scene.ours), [0.5, 0.95])
        theirs = np.median(milliseconds(scene.theirs))
        rows.append([scene.label, *(f"{ms:.0f}" for ms in (median, tail, theirs)), f"{theirs / median:.1f}"])
        by_day += [theirs / median] * scene.by_day
    rows.append(["By day, the geometric mean", "", "", "", f"{geometric_mean(by_day):.1f}"])
    header = ["Scene (queries)", "Median", "95th percentile", "Baseline: median", "Times as fast"]
    print_table("Milliseconds from JPEG bytes to a pose", header, rows)


def _print_builds(bench: Bench, maps: Sequence[str]) -> None:
    def rows() -> Iterator[list[object]]:
        ratios = []
        for name in maps:
            (folder, ours), theirs = bench.map(name), bench.baseline_map(name)[1]
            ratios.append(ours.seconds / theirs.seconds)
            sizes = map(megabytes, (ours.peak_bytes, theirs.peak_bytes, folder_size(folder)))
            yield [name, f"{ours.seconds:.0f} s", f"{theirs.seconds:.0f} s", f"{ratios[-1]:.1f}", *sizes]
        yield ["The geometric mean", "", "", f"{geometric_mean(ratios):.1f}", "", "", ""]

    header = ["Scene", "Build", "Baseline", "Times as long", "Peak memory", "Baseline: peak", "Map"]
    print_table("Builds", header, rows())
