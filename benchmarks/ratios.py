"""Queries through a real server, and builds, each against the baseline in the same run."""

import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.accuracy import foreign_photos
from benchmarks.bench import Bench, map_of, print_table
from benchmarks.speed import one_by_one
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.demo.streaming import stream
from splathloc.evaluation.metrics import Outcome
from splathloc.service.process import running_server
from splathloc_client import Client

_REVISITS, _NIGHTS = ("garden", "arcade", "reichstag"), ("garden-night", "arcade-night")
_VIDEO, _SMALL = "desk-stream", "fountain"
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
        ):
            rows = [row for name in names for row in _queries(bench, client, name)]
    rows += [
        _build(bench, name) for name in dict.fromkeys([bench.main, *_REVISITS, _SMALL]) if name in bench.names
    ]
    print_table("Speed against the baseline", ["What", "splathloc", "Baseline", "Ratio"], rows)


def _queries(bench: Bench, client: Client, name: str) -> Iterator[Row]:
    if name == _VIDEO:
        times = _ms(stream(client, map_of(name), _video(bench, name)))
        rates = f"{1000 / np.median(times):.0f} a second at the median, {1000 / times.mean():.0f} over all"
        yield f"{name}, tracked frame", f"{np.median(times):.1f} ms", "", rates
        return
    features = "xfeat" if name in _NIGHTS else "sift"
    timed = replace(bench, every=max(bench.every, _XFEAT_EVERY)) if name in _NIGHTS else bench
    baseline = np.median(_ms(timed.baseline_outcomes(name, features=features, again=True)))

    def faster(what: str, ms: float) -> Row:
        theirs = f"{baseline:.0f} ms" + " (XFeat)" * (features == "xfeat")
        return f"{name}, {what}", f"{ms:.1f} ms", theirs, f"{baseline / ms:.1f}x its speed"

    photos = _video(bench, name) if name == bench.main else bench.queries(name)
    lone = _ms(one_by_one(client, map_of(name), photos))
    yield faster("median", np.median(lone))
    yield faster("95th percentile", np.quantile(lone, 0.95))
    if name == bench.main:
        yield faster("tracked frame", np.median(_ms(stream(client, name, photos))))
        if foreign := foreign_photos(bench, name):
            yield faster("refusal of a foreign photo", np.median(_ms(one_by_one(client, name, foreign))))
        with _one_core_busy():
            busy = np.median(_ms(one_by_one(client, name, photos)))
        yield (
            f"{name}, beside a busy process",
            f"{busy:.1f} ms",
            "",
            f"{busy / np.median(lone):.1f}x the quiet time",
        )


def _build(bench: Bench, name: str) -> Row:
    ours, theirs = bench.map(name)[1].seconds, bench.baseline_map(name)[1].seconds
    return f"{name}, build", f"{ours:.0f} s", f"{theirs:.0f} s", f"{ours / theirs:.1f}x its time"


def _video(bench: Bench, name: str) -> Sequence[PosedPhoto]:
    """A track needs neighbouring frames, so fewer queries are the first ones."""
    photos = read_capture(bench.scenes / name / "queries", split="queries").photos
    return photos[: math.ceil(len(photos) / bench.every)]


def _ms(outcomes: Sequence[Outcome]) -> np.ndarray:
    return 1000 * np.array([outcome.seconds for outcome in outcomes])


@contextmanager
def _one_core_busy() -> Iterator[None]:
    code = f"import time\nend = time.monotonic() + {_BUSY_SECONDS}\nwhile time.monotonic() < end: pass"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            yield
        finally:
            process.kill()
