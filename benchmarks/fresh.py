"""Maps that learn from their own traffic: a server keeps what it refuses, and `extend` adds it."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import splathloc
from benchmarks.bench import Bench, map_of, print_table
from benchmarks.scenes import tally, tolerance_of
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.devices import resolve_device
from splathloc.evaluation.run import localize_all
from splathloc.localization.pipeline import Pipeline
from splathloc.scenes.store import open_map
from splathloc.service.process import running_server
from splathloc_client import Client, Frame

_WALKS = ("garden", "arcade")
_REVISITS = ("garden-night", "arcade-night", "plaza-night", "blowtorch")
_FAR = 1.0, 3.0  # metres and degrees, for a part of a walk that only a later stream has mapped
_FOREIGN = "plaza"


def fresh(bench: Bench) -> None:
    """Maps extended with the frames that a server kept: new ground, other light, and another place."""

    def rows() -> Iterator[list[object]]:
        for name in (name for name in _WALKS if name in bench.names):
            first, second = read_capture(bench.scenes / name / "mapping").photos, list(bench.queries(name))
            third = len(first) // 3
            middle, unmapped = first[third:-third], [*first[:third], *first[-third:]]
            old = bench.map(f"{name}-middle", middle)[0]
            yield _row(bench, f"{name}, beyond its middle third", old, second, unmapped, _FAR)
            if name == _WALKS[0]:
                foreign = bench.queries(_FOREIGN)[: len(second) // 2]
                mixed = [*second[: len(second) // 2], *foreign, *second[len(second) // 2 :]]
                yield _row(bench, f"The same, a third from {_FOREIGN}", old, mixed, unmapped, _FAR)
        for name in (
            name for name in _REVISITS if map_of(name) in bench.names and (bench.scenes / name).exists()
        ):
            photos, old = bench.queries(name), bench.map(name)[0]
            yield _row(bench, f"{name}, odd frames", old, photos[::2], photos[1::2], tolerance_of(name))

    header = ["Queries", "Streamed", "Added", "Before: within, beyond, no pose", "After"]
    print_table("Maps extended with kept frames", header, rows())


def _row(
    bench: Bench,
    label: str,
    old: Path,
    streamed: Sequence[PosedPhoto],
    queries: Sequence[PosedPhoto],
    tolerance: tuple[float, float],
) -> list[object]:
    work = bench.scratch / "fresh"
    shutil.rmtree(work, ignore_errors=True)
    folder = shutil.copytree(old, work / "maps/scene")

    def counts() -> str:
        pipeline = Pipeline(open_map(folder), device=resolve_device(bench.device))
        return ", ".join(map(str, tally(localize_all(pipeline, queries), tolerance)))

    before, flags = counts(), ("--device", bench.device, "--keep-frames", str(work / "kept"))
    with running_server(work / "maps", *flags) as server, Client(server.address, timeout=120) as client:
        list(client.stream((Frame(photo.path, str(photo.camera)) for photo in streamed), scene="scene"))
    try:
        added = splathloc.extend(folder, work / "kept/scene", device=bench.device, progress=False).photos_used
    except splathloc.InputError as error:
        return [label, len(streamed), 0, before, error]
    return [label, len(streamed), added, before, counts()]
