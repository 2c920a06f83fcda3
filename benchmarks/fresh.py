"""Maps that learn from their own traffic: a server keeps what it refuses, and `extend` adds it."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import splathloc
from benchmarks.bench import Bench, map_of, median_error, print_table
from benchmarks.scenes import tally, tolerance_of
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.devices import resolve_device
from splathloc.evaluation.run import localize_all
from splathloc.localization.pipeline import Pipeline
from splathloc.scenes.store import open_map
from splathloc.service.process import running_server
from splathloc_client import Client, Frame

Photos = Sequence[PosedPhoto]

_WALKS = ("garden", "arcade")
_REVISITS = ("garden-night", "arcade-night", "plaza-night", "blowtorch")
_FAR = 1.0, 3.0  # metres and degrees, for a part of a walk that only a later stream has mapped
_FOREIGN = "plaza"


def fresh(bench: Bench) -> None:
    """Maps extended with the frames that a server kept: new ground, other light, and another place."""

    def rows() -> Iterator[list[object]]:
        for name in (name for name in _WALKS if name in bench.names):
            first, second = read_capture(bench.scenes / name / "mapping").photos, list(bench.queries(name))
            third, half = len(first) // 3, len(second) // 2
            middle, unmapped = first[third:-third], [*first[:third], *first[-third:]]
            old = bench.map(f"{name}-middle", middle)[0]
            yield [f"{name}, beyond its middle third", *_row(bench, old, second, unmapped, _FAR)]
            if name == _WALKS[-1]:
                mixed = [*second[:half], *bench.queries(_FOREIGN)[:half], *second[half:]]
                yield [f"The same, a third from {_FOREIGN}", *_row(bench, old, mixed, unmapped, _FAR)]
        for name in _REVISITS:
            if map_of(name) in bench.names and (bench.scenes / name).exists():
                photos, old = bench.queries(name), bench.map(name)[0]
                by_day = bench.queries(map_of(name)) if name != map_of(name) else ()
                row = _row(bench, old, photos[::2], photos[1::2], tolerance_of(name), by_day)
                yield [f"{name}, odd frames", *row]

    header = ["Queries", "Streamed", "Added", "Before: within, beyond, no pose", "After"]
    print_table("Maps extended with kept frames", header, rows())


def _row(
    bench: Bench,
    old: Path,
    streamed: Photos,
    queries: Photos,
    tolerance: tuple[float, float],
    by_day: Photos = (),
) -> list[object]:
    work = bench.scratch / "fresh"
    shutil.rmtree(work, ignore_errors=True)
    folder = shutil.copytree(old, work / "maps/scene")

    def counts() -> str:
        pipeline = Pipeline(open_map(folder), device=resolve_device(bench.device))
        day = f"; by day {median_error(bench.score(pipeline, by_day))}" if by_day else ""
        return ", ".join(map(str, tally(localize_all(pipeline, queries), tolerance))) + day

    before, flags = counts(), ("--device", bench.device, "--keep-frames", str(work / "kept"))
    with running_server(work / "maps", *flags) as server, Client(server.address, timeout=120) as client:
        answers = list(
            client.stream((Frame(each.path, str(each.camera)) for each in streamed), scene="scene")
        )
    if all(answer.localized for answer in answers):
        return [len(streamed), 0, before, "None was refused"]
    try:
        added = splathloc.extend(folder, work / "kept/scene", device=bench.device, progress=False).photos_used
    except splathloc.InputError as error:
        return [len(streamed), 0, before, error]
    return [len(streamed), added, before, counts()]
