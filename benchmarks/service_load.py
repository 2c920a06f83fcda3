"""The load test: starts servers on loopback, runs the bounded experiments, and prints their table.

python -m benchmarks.service_load MAP QUERIES
"""

import asyncio
import os
import shutil
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table

from benchmarks import service_stress as stress
from benchmarks.service_cost import SCENE, Row, overhead, scaling, worker_copies
from splathloc import Localizer, threads
from splathloc.captures.images.photos import read_photo
from splathloc.captures.read import read_capture
from splathloc.cli.options import Device
from splathloc.service.process import ServerProcess, running_server
from splathloc_client import AsyncClient, Frame

Experiment = Callable[[stress.Served], Awaitable[list[Row]]]


@contextmanager
def on_cores(cores: list[int]) -> Iterator[None]:
    """For this thread, and for the threads and processes that it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def main(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP")],
    queries: Path,
    seconds: Annotated[float, typer.Option(min=1, max=600, help="Of overload.")] = 60,
    requests: Annotated[int, typer.Option(min=200, max=100_000, help="For memory growth.")] = 5000,
    map_swaps: Annotated[int, typer.Option(min=1, max=1000)] = 20,
    device: Device = "auto",
) -> None:
    """Exits with 1 if a target is missed."""
    threads.configure()
    photos = read_capture(queries).photos
    frames = [Frame(photo.path.read_bytes(), str(photo.camera), SCENE) for photo in photos]
    raw = replace(frames[0], image=read_photo(photos[0].path).pixels)

    async def measure(server: ServerProcess, folder: Path, *experiments: Experiment) -> list[Row]:
        async with AsyncClient(server.address, retries=0) as client:
            served = stress.Served(server, client, folder, frames, raw)
            return [row for experiment in experiments for row in await experiment(served)]

    with tempfile.TemporaryDirectory() as store:
        folder = Path(shutil.copytree(map_folder, Path(store, SCENE)))
        serving = partial(
            running_server, Path(store), "--device", device, env={"SPLATHLOC_POLL_SECONDS": "0.2"}
        )
        # Real callers are on other machines. Here the flood gets one core, and the server the others.
        sender, *others = sorted(os.sched_getaffinity(0))
        with on_cores(others or [sender]), serving() as server, on_cores([sender]):
            streams = partial(asyncio.to_thread, stress.raw_streams, count=16, seconds=min(seconds, 15))
            rows = asyncio.run(measure(server, folder, partial(stress.overload, seconds=seconds), streams))
        with serving() as server:
            with on_cores([sender]), serving() as small:
                rows += scaling(small, server, frames, 1 + len(others))
            rows += overhead(server, Localizer(folder, device=device), frames)
            rest = (
                stress.concurrency,
                stress.greedy_caller,
                stress.long_batch,
                partial(stress.memory, requests=requests),
                partial(stress.swaps, count=map_swaps),
            )
            rows += asyncio.run(measure(server, folder, *rest))
            rows += worker_copies(server, folder, frames[0], 1 + len(others))
    table = Table("what", "measured", "target", "")
    for what, measured, target, met in rows:
        table.add_row(what, measured, target, target and ("met" if met else "MISSED"))
    Console(width=130).print(table)
    raise typer.Exit(int(not all(met for *_, met in rows)))


if __name__ == "__main__":
    typer.run(main)
