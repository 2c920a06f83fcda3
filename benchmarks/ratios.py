"""Tracked frames, refusals and a busy machine, through a real server and in turns with the baseline."""

import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from benchmarks.bench import Bench, map_of, print_table
from benchmarks.comparison import TURNS, by_baseline, contestants, milliseconds
from benchmarks.scenes import foreign_photos
from benchmarks.speed import one_by_one
from splathloc.demo.streaming import stream

_BUSY_SECONDS = 300  # after which the busy process ends by itself


def ratios(bench: Bench) -> None:
    """Each kind of query over the baseline's, and the rate of each stream."""
    name, ms, rates = bench.main, defaultdict(list), []
    photos, foreign = bench.video(name), foreign_photos(bench, name, 24)
    videos = [path.name for path in bench.scenes.glob("*-stream") if map_of(path.name) in bench.names]
    with contestants(bench, {name, *map(map_of, videos)}) as (client, worker):
        for turn in range(TURNS):
            own = photos[turn::TURNS]
            ms["The baseline"] += milliseconds(by_baseline(bench, worker, name, own))
            ms["Lone"] += milliseconds(one_by_one(client, name, own))
            ms["Tracked"] += milliseconds(stream(client, name, photos))
            ms["A foreign photo"] += milliseconds(one_by_one(client, name, foreign[turn::TURNS]))
            with _one_core_busy():
                ms["Lone, beside a busy process"] += milliseconds(one_by_one(client, name, own))
        for video in videos:
            times = milliseconds(stream(client, map_of(video), bench.video(video)))
            rates.append([video, f"{1000 / np.median(times):.0f}", f"{1000 / np.mean(times):.0f}"])
    medians = {kind: np.median(times) for kind, times in ms.items() if times}
    rows = ([kind, f"{own:.1f}", f"{medians['The baseline'] / own:.1f}"] for kind, own in medians.items())
    print_table(f"Kinds of query on {name}", ["Kind", "Median ms", "Times as fast as the baseline"], rows)
    print_table("Frames a second", ["Stream", "At the median", "Over all frames"], rates)


@contextmanager
def _one_core_busy() -> Iterator[None]:
    code = f"import time\nend = time.monotonic() + {_BUSY_SECONDS}\nwhile time.monotonic() < end: pass"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        try:
            yield
        finally:
            process.kill()
