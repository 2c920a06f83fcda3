"""Where a query's time goes, and what a map takes in memory, through a real server and the real client."""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import typer

from benchmarks import service_load
from benchmarks.bench import Bench, folder_size, median_error, megabytes, print_table
from benchmarks.scenes import foreign_photos
from benchmarks.service_cost import resident_bytes
from splathloc.captures.capture import PosedPhoto
from splathloc.demo.streaming import as_frame, as_outcome, stream
from splathloc.evaluation.metrics import Outcome, Summary, summarise
from splathloc.localization.results import Stage
from splathloc.scenes.store import read_manifest
from splathloc.service.process import running_server
from splathloc_client import Client

_SCENE = "scene"
_BATCH, _BATCHES = 32, 6
_FURTHER_MAPS = 4
_LOAD_SECONDS = 120


def speed(bench: Bench) -> None:
    """Tracking, batches, memory, and the time of each stage."""
    folder = bench.map(bench.main)[0]
    size, depth = folder_size(folder), read_manifest(folder).scene.scale
    video, foreign = bench.video(bench.main), foreign_photos(bench, bench.main)

    with tempfile.TemporaryDirectory(dir=bench.scratch) as store:
        shutil.copytree(folder, Path(store, _SCENE))
        with (
            running_server(Path(store), "--device", bench.device) as server,
            Client(server.address) as client,
        ):
            resident = partial(resident_bytes, server)
            alone = one_by_one(client, _SCENE, video)
            runs = {"Lone": alone, "Tracked": stream(client, _SCENE, video)}
            if foreign:
                runs["Foreign"] = one_by_one(client, _SCENE, foreign)
            batched, unbatched = _batch_ms(client, video)
            first = resident()
            further = _further_map_bytes(client, Path(store), video[0], resident)
    summaries = {name: summarise(outcomes, "m", depth) for name, outcomes in runs.items()}

    def rows() -> Iterator[tuple[str, str, str]]:
        lone, tracked = summaries["Lone"], summaries["Tracked"]
        drift = tracked.median_translation / lone.median_translation
        turn = tracked.median_rotation_deg / lone.median_rotation_deg
        yield "Tracked frame, median cm / deg", median_error(tracked), f"{drift:.2f}x / {turn:.2f}x lone"
        yield "Frames that kept the track", f"{tracked.routes.get('prior', 0)} of {tracked.queries}", ""
        yield (
            f"Batch of {_BATCH}, each image",
            f"{batched:.0f} ms",
            f"{unbatched / batched:.2f}x lone throughput",
        )
        yield "Map on disk", megabytes(size), ""
        yield "Server with one map, resident", megabytes(first), ""
        yield "Each further map", megabytes(further), f"{further / size:.1f}x its size on disk"

    print_table(f"Speed on {bench.main}, JPEG in to pose out", ["What", "Measured", "Ratio"], rows())
    _print_stages(runs, summaries)


def load(bench: Bench) -> None:
    """The server under overload, 5,000 mixed requests, map swaps and concurrent queries."""
    print(f"\n## Load on {bench.main}\n", flush=True)
    with suppress(typer.Exit):
        service_load.main(
            bench.map(bench.main)[0], bench.scenes / bench.main / "queries", device=bench.device
        )


def one_by_one(client: Client, scene: str, photos: Sequence[PosedPhoto]) -> list[Outcome]:
    outcomes = []
    for photo in photos:
        frame, start = as_frame(photo), time.perf_counter()
        result = client.localize(frame, scene=scene)
        outcomes.append(as_outcome(photo, result, time.perf_counter() - start))
    return outcomes


def _batch_ms(client: Client, photos: Sequence[PosedPhoto]) -> tuple[float, float]:
    """The mean time of an image in full batches, and alone. They take turns, as a machine's speed drifts."""
    frames, batched, alone = map(as_frame, cycle(photos)), 0.0, 0.0
    for _ in range(_BATCHES):
        batch, start = list(islice(frames, _BATCH)), time.perf_counter()
        for frame in batch:
            client.localize(frame, scene=_SCENE)
        middle = time.perf_counter()
        for result in client.localize_batch(batch, scene=_SCENE, timeout=300):
            if result.error:
                raise result.error
        alone, batched = alone + middle - start, batched + time.perf_counter() - middle
    return 1000 * batched / (_BATCHES * _BATCH), 1000 * alone / (_BATCHES * _BATCH)


def _further_map_bytes(client: Client, store: Path, photo: PosedPhoto, resident: Callable[[], int]) -> float:
    """Adds copies of the map to the running server, and uses each."""
    before, end = resident(), time.monotonic() + _LOAD_SECONDS
    names = [f"copy-{index}" for index in range(_FURTHER_MAPS)]
    for name in names:
        shutil.copytree(store / _SCENE, store / f".{name}").rename(store / name)
    while sum(scene.loaded for scene in client.list_scenes()) <= len(names):
        if time.monotonic() > end:
            raise TimeoutError("the server did not load the copies of the map")
        time.sleep(0.2)
    for name in names:
        one_by_one(client, name, [photo])
    return (resident() - before) / len(names)


def _print_stages(runs: dict[str, list[Outcome]], summaries: dict[str, Summary]) -> None:
    """Means over all queries, so that a column adds up."""
    stages = [stage for stage in Stage if any(stage in summary.stages for summary in summaries.values())]
    columns = []
    for outcomes in runs.values():
        seconds = [sum(outcome.stage_seconds.get(stage, 0) for outcome in outcomes) for stage in stages]
        total = sum(outcome.seconds for outcome in outcomes)
        columns.append([f"{1000 * s / len(outcomes):.1f}" for s in (*seconds, total - sum(seconds), total)])
    labels = [*stages, "gRPC and the rest", "total"]
    print_table("Mean ms in each stage", ["Stage", *runs], zip(labels, *columns, strict=True))
