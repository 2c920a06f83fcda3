"""Queries through a real server, and builds, each against the baseline in the same run."""

import math
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.baseline import seconds_of
from benchmarks.bench import Bench, map_of, print_table, reach_of
from benchmarks.scenes import foreign_photos
from benchmarks.speed import one_by_one
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.demo.streaming import stream
from splathloc.evaluation.metrics import Outcome
from splathloc.service.process import running_server
from splathloc_client import Client

_REVISITS, _NIGHTS = ("garden", "arcade", "reichstag"), ("garden-night", "arcade-night")
_VIDEO, _SMALL = "desk-stream", "fountain"
_TURNS = 8
_XFEAT_EVERY = 6  # it takes seconds for each query
_BUSY_SECONDS = 300  # after which the busy process ends by itself

Row = tuple[str, str, str, str]


def ratios(bench: Bench) -> None:
    """Our query and build times over the baseline's."""
    wanted = bench.main, *_REVISITS, *_NIGHTS, _VIDEO
    names = [
        name
        for name in dict.fromkeys(wanted)
        if map_of(name) in bench.names and (bench.scenes / name).exists()
    ]
    with tempfile.TemporaryDirectory(dir=bench.scratch) as store:
        for name in set(map(map_of, names)):
            shutil.copytree(bench.map(name)[0], Path(store, name))
        with (
            running_server(Path(store), "--device", bench.device) as server,
            Client(server.address) as client,
            ProcessPoolExecutor(1, get_context("spawn")) as worker,  # outside our thread budget
        ):
            rows = [row for name in names for row in _queries(bench, client, worker, name)]
    rows += [
        _build(bench, name) for name in dict.fromkeys([bench.main, *_REVISITS, _SMALL]) if name in bench.names
    ]
    print_table("Speed against the baseline", ["What", "splathloc", "Baseline", "Ratio"], rows)


def _queries(bench: Bench, client: Client, worker: Executor, name: str) -> Iterator[Row]:
    if name == _VIDEO:
        times = _ms(stream(client, map_of(name), _video(bench, name)))
        rates = f"{1000 / np.median(times):.0f} a second at the median, {1000 / np.mean(times):.0f} over all"
        yield f"{name}, tracked frame", f"{np.median(times):.1f} ms", "", rates
        return
    ms = _in_turns(bench, client, worker, name)
    medians = {what: np.median(times) for what, times in ms.items() if times}

    def faster(what: str, ours: float) -> Row:
        theirs = f"{medians['baseline']:.0f} ms" + " (XFeat)" * (name in _NIGHTS)
        return f"{name}, {what}", f"{ours:.1f} ms", theirs, f"{medians['baseline'] / ours:.1f}x its speed"

    yield faster("median", medians["lone"])
    yield faster("95th percentile", np.quantile(ms["lone"], 0.95))
    if name == bench.main:
        yield faster("tracked frame", medians["tracked"])
        if "foreign" in medians:
            yield faster("refusal of a foreign photo", medians["foreign"])
        ratio = f"{medians['busy'] / medians['lone']:.1f}x the quiet time"
        yield f"{name}, beside a busy process", f"{medians['busy']:.1f} ms", "", ratio


def _in_turns(bench: Bench, client: Client, worker: Executor, name: str) -> dict[str, list[float]]:
    """Milliseconds of each kind of query. The kinds take turns, because a machine's speed drifts."""
    features, step = ("xfeat", _XFEAT_EVERY) if name in _NIGHTS else ("sift", 1)
    model, ms = bench.baseline_map(name, features)[0], defaultdict(list)
    photos = _video(bench, name) if name == bench.main else bench.queries(name)
    foreign = foreign_photos(bench, name) if name == bench.main else []
    for turn in range(min(_TURNS, len(photos))):
        own = photos[turn::_TURNS]
        timed = worker.submit(seconds_of, model, own[::step], features, reach_of(name))
        ms["baseline"] += [1000 * seconds for seconds in timed.result()]
        ms["lone"] += _ms(one_by_one(client, map_of(name), own))
        if name == bench.main:
            ms["tracked"] += _ms(stream(client, name, photos))
            ms["foreign"] += _ms(one_by_one(client, name, foreign[turn::_TURNS]))
            with _one_core_busy():
                ms["busy"] += _ms(one_by_one(client, name, own))
    return ms


def _build(bench: Bench, name: str) -> Row:
    ours, theirs = bench.map(name)[1].seconds, bench.baseline_map(name)[1].seconds
    return f"{name}, build", f"{ours:.0f} s", f"{theirs:.0f} s", f"{ours / theirs:.1f}x its time"


def _video(bench: Bench, name: str) -> Sequence[PosedPhoto]:
    """A track needs neighbouring frames, so fewer queries are the first ones."""
    photos = read_capture(bench.scenes / name / "queries", split="queries").photos
    return photos[: math.ceil(len(photos) / bench.every)]


def _ms(outcomes: Sequence[Outcome]) -> list[float]:
    return [1000 * outcome.seconds for outcome in outcomes]


@contextmanager
def _one_core_busy() -> Iterator[None]:
    code = f"import time\nend = time.monotonic() + {_BUSY_SECONDS}\nwhile time.monotonic() < end: pass"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            yield
        finally:
            process.kill()
