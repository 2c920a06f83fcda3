"""The service under overload, greedy callers, map swaps and concurrency. On loopback, and bounded.

python benchmarks/service_load.py MAP QUERIES
"""

import asyncio
import itertools
import math
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

import cv2
import grpc
import numpy as np
import psutil
import typer
from rich.console import Console
from rich.table import Table

from splathloc import Localizer, Stream, threads
from splathloc.captures.images.photos import read_photo
from splathloc.captures.read import read_capture
from splathloc.cli.options import Device
from splathloc.scenes.store import load_map, publish_map
from splathloc.service.process import ServerProcess, running_server
from splathloc_client import AsyncClient, Client, Frame, Overloaded, ServiceError
from splathloc_client.frames import write_request
from splathloc_client.v1 import localizer_pb2 as pb

SCENE = "scene"
CONCURRENCY = 8
OVERLOAD = 5
COPIES = 8  # of the map, for the memory that workers add
Row = tuple[str, str, str, bool]  # what, measured, target, whether it is met
Experiment = Callable[["Bench"], Awaitable[list[Row]]]


@dataclass(frozen=True)
class Bench:
    server: ServerProcess
    client: AsyncClient
    folder: Path  # the served copy of the map
    frames: list[Frame]
    raw: Frame

    async def outcome(self, index: int) -> str:
        try:
            return (await self.client.localize(self.frames[index % len(self.frames)])).status.value
        except Overloaded:
            return "refused"
        except ServiceError:
            return "lost"


async def side_by_side(indices: Iterator[int], call: Callable[[int], Awaitable[object]]) -> None:
    async def caller() -> None:
        for index in indices:
            await call(index)

    await asyncio.gather(*(caller() for _ in range(CONCURRENCY)))


async def answer_times(bench: Bench, indices: Iterator[int]) -> tuple[Counter[str], list[float]]:
    outcomes: Counter[str] = Counter()
    times = []

    async def call(index: int) -> None:
        outcomes[await bench.outcome(index)] += 1
        times.append(time.monotonic())

    await side_by_side(indices, call)
    return outcomes, times


_PROBE = """
import select, sys, time, grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

check = health_pb2_grpc.HealthStub(grpc.insecure_channel(sys.argv[1])).Check
print(check(health_pb2.HealthCheckRequest(), timeout=10).status, flush=True)
while not select.select([sys.stdin], [], [], 0.1)[0]:
    start = time.monotonic()
    check(health_pb2.HealthCheckRequest(), timeout=10)
    print(time.monotonic() - start)
"""


@contextmanager
def health_checks(server: ServerProcess) -> Iterator[list[float]]:
    """Their seconds, once the block has ended. From another process, so that they wait for no sender here."""
    command, seconds = [sys.executable, "-c", _PROBE, server.address], list[float]()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as probe:
        probe.stdout.readline()
        yield seconds
        seconds += map(float, probe.communicate()[0].split())
    if probe.returncode:
        seconds.append(math.inf)


async def capacity_over(bench: Bench, seconds: float) -> float:
    end = time.monotonic() + seconds
    _, times = await answer_times(bench, itertools.takewhile(lambda _: time.monotonic() < end, range(10**6)))
    return (len(times) - 1) / (times[-1] - times[0])


async def overload(bench: Bench, seconds: float) -> list[Row]:
    capacity = await capacity_over(bench, seconds / 6)
    with health_checks(bench.server) as checks:
        calls, start = [], time.monotonic()
        for index in range(round(OVERLOAD * capacity * seconds)):
            await asyncio.sleep(start + index / (OVERLOAD * capacity) - time.monotonic())
            calls.append(asyncio.create_task(bench.outcome(index)))
        outcomes = Counter(await asyncio.gather(*calls))
        elapsed = time.monotonic() - start
    answered = outcomes["localized"] + outcomes["not_localized"]
    slowest = max(checks)
    capacity = (capacity + await capacity_over(bench, seconds / 6)) / 2  # a machine's speed drifts
    goodput = answered / elapsed / capacity
    label = f"goodput, of a capacity of {capacity:.1f}/s"
    counts = f"{outcomes['lost']} of {len(calls)} ({outcomes['refused']} refused)"
    return [
        (
            f"{OVERLOAD}x capacity for {seconds:g} s: neither answered nor refused",
            counts,
            "0",
            not outcomes["lost"],
        ),
        (label, f"{goodput:.0%}", ">= 90%", goodput >= 0.9),
        ("slowest health check", f"{1000 * slowest:.0f} ms", "<= 100 ms", slowest <= 0.1),
    ]


def resident_bytes(server: ServerProcess) -> int:
    """Of the server and its workers. Pages that they share count once."""
    front = psutil.Process(server.process.pid)
    return sum(each.memory_full_info().pss for each in (front, *front.children(recursive=True)))


def resident_mb(server: ServerProcess) -> float:
    return resident_bytes(server) / 2**20


def foreign(size: tuple[int, int]) -> Frame:
    """Raw pixels that take the whole search to refuse."""
    noise = np.random.default_rng(0).integers(0, 256, (90, 160, 3), np.uint8)
    return Frame(cv2.resize(noise, size, interpolation=cv2.INTER_NEAREST), None, SCENE)


async def greedy_caller(bench: Bench) -> list[Row]:
    async def latency() -> float:
        seconds = []
        for index in range(40):
            start = time.monotonic()
            await bench.client.localize(bench.frames[index % 8 % len(bench.frames)])
            seconds.append(time.monotonic() - start)
            await asyncio.sleep(0.05)
        return float(np.median(seconds))

    async def flood(client: AsyncClient, frame: Frame) -> None:
        while True:
            try:
                await client.localize(frame)
            except Overloaded:
                await asyncio.sleep(0.5)

    before = await latency()
    async with AsyncClient(bench.server.address, retries=0) as greedy:
        calls = [asyncio.create_task(flood(greedy, foreign((640, 360)))) for _ in range(40)]
        await asyncio.sleep(2)
        beside = await latency()
        for call in calls:
            call.cancel()
    await asyncio.sleep(1)
    ratio = 2 * beside / (before + await latency())
    return [
        ("latency beside a caller with 40 foreign photos in flight", f"{ratio:.2f}x", "<= 2x", ratio <= 2)
    ]


async def long_batch(bench: Bench) -> list[Row]:
    """It may wait for one job of the other's, which has four images."""

    async def latency() -> float:
        start = time.monotonic()
        await bench.client.localize_batch(bench.frames[:1])
        return time.monotonic() - start

    alone = np.median([await latency() for _ in range(5)])
    async with AsyncClient(bench.server.address, timeout=600) as other:
        batch = asyncio.create_task(
            other.localize_batch(itertools.islice(itertools.cycle(bench.frames), 120))
        )
        await asyncio.sleep(4 * alone)
        ratio = await latency() / alone
        await batch
    return [
        ("latency of a one-image batch behind another caller's 120", f"{ratio:.2f}x", "<= 6x", ratio <= 6)
    ]


def raw_streams(bench: Bench, count: int, seconds: float) -> list[Row]:
    """4K frames are sent as fast as they are taken, and then every stream is cancelled in mid-frame."""
    request = write_request(foreign((3840, 2160)), None, None, refine_focal=False)
    frame = pb.LocalizeStreamRequest(request=request, latest_only=True).SerializeToString()
    before, samples = resident_mb(bench.server), []
    with health_checks(bench.server) as checks, grpc.insecure_channel(bench.server.address) as channel:
        stream = channel.stream_stream("/splathloc.v1.Localizer/LocalizeStream")
        calls = [stream(itertools.repeat(frame, 1000)) for _ in range(count)]
        for _ in range(round(4 * seconds)):
            time.sleep(0.25)
            samples.append(resident_mb(bench.server))
        for call in calls:
            call.cancel()
        time.sleep(5)
    peak, kept, slowest = max(samples) - before, resident_mb(bench.server) - before, max(checks)
    return [
        (f"{count} raw 4K streams: added memory", f"{peak:.0f} MB", "<= 1024 MB", peak <= 1024),
        ("of which stays once they are cancelled", f"{kept:.0f} MB", "<= 256 MB", kept <= 256),
        ("slowest health check meanwhile", f"{1000 * slowest:.0f} ms", "<= 100 ms", slowest <= 0.1),
    ]


async def mixed_round(bench: Bench, index: int) -> None:
    """20 images: streamed, batched, raw, with no scene, blank, damaged and for an unknown scene."""
    frames = [bench.frames[(8 * index + step) % len(bench.frames)] for step in range(8)]
    blank = replace(bench.raw, image=np.zeros_like(bench.raw.image))
    bad = [replace(frames[0], image=b"\xff\xd8 cut short"), replace(frames[0], scene=f"absent-{index}")]
    async for _ in bench.client.stream(frames):
        pass
    await bench.client.localize_batch(frames[:4] + bad)
    for frame in (frames[0], frames[1], replace(frames[2], scene=None), bench.raw, blank, blank):
        await bench.client.localize(frame)


async def memory(bench: Bench, requests: int) -> list[Row]:
    async def resident_after(count: int) -> float:
        await side_by_side(iter(range(count // 20)), lambda index: mixed_round(bench, index))
        return resident_mb(bench.server)

    before, after = await resident_after(requests // 10), await resident_after(requests)
    measured = f"{after / before - 1:+.1%} ({before:.0f} to {after:.0f} MB)"
    return [(f"memory growth over {requests} mixed requests", measured, "< 5%", after < 1.05 * before)]


async def swaps(bench: Bench, count: int) -> list[Row]:
    scene, done = load_map(bench.folder), asyncio.Event()
    load = asyncio.create_task(
        answer_times(bench, itertools.takewhile(lambda _: not done.is_set(), range(10**6)))
    )
    for index in range(count):
        changed = replace(scene, info=scene.info.model_copy(update={"build": {"swap": index}}))
        version = (await asyncio.to_thread(publish_map, changed, bench.folder)).version
        async with asyncio.timeout(120):
            while (await bench.client.localize(bench.frames[0])).map_version != version:
                pass
    done.set()
    outcomes, _ = await load
    failed = outcomes["lost"] + outcomes["refused"]
    return [(f"requests failed during {count} map swaps", f"{failed} of {outcomes.total()}", "0", not failed)]


async def concurrency(bench: Bench) -> list[Row]:
    frames, together = bench.frames[:64], {}
    serial = [await bench.client.localize(frame) for frame in frames]

    async def call(index: int) -> None:
        together[index] = await bench.client.localize(frames[index])

    await side_by_side(iter(range(len(frames))), call)
    pairs = [
        (alone.world_from_camera, together[index].world_from_camera) for index, alone in enumerate(serial)
    ]
    verdicts = sum((one is None) != (other is None) for one, other in pairs)
    gap = max(np.abs(one.matrix - other.matrix).max() for one, other in pairs if one and other)
    return [
        ("concurrent against serial: verdicts that differ", f"{verdicts} of {len(pairs)}", "0", not verdicts),
        ("largest difference in a pose matrix", f"{gap:.1e}", "< 1e-4", gap < 1e-4),
    ]


def scaling(one_core: ServerProcess, all_cores: ServerProcess, frames: list[Frame], cores: int) -> list[Row]:
    """The two take turns, as a machine's speed drifts."""
    batch, seconds = list(itertools.islice(itertools.cycle(frames), 128)), np.zeros((4, 2))
    for turn, which in np.ndindex(seconds.shape):
        with Client((one_core, all_cores)[which].address, timeout=600) as client:
            start = time.monotonic()
            if any(result.error for result in client.localize_batch(batch)):
                raise RuntimeError("a batch was not answered in full.")
            seconds[turn, which] = time.monotonic() - start
    gain, target = np.divide(*seconds[1:].sum(0)), 0.85 * cores
    return [
        (f"batch throughput on {cores} cores, over one", f"{gain:.2f}x", f">= {target:g}x", gain >= target)
    ]


def overhead(server: ServerProcess, localizer: Localizer, frames: list[Frame]) -> list[Row]:
    """The server and the library take turns on the same frames. A stream sends one when the last is back."""
    seconds, waiting, stream = np.zeros((2, 2, len(frames))), queue.SimpleQueue[Frame | None](), Stream()
    with Client(server.address) as client:
        answers = client.stream(iter(waiting.get, None))
        ways = (
            (client.localize, lambda frame: localizer.localize(frame.image, frame.camera)),
            (
                lambda frame: waiting.put(frame) or next(answers),
                lambda frame: localizer.localize(frame.image, frame.camera, stream=stream),
            ),
        )
        for kind, start, way in itertools.product(range(2), range(0, len(frames), 10), range(2)):
            time.sleep(0.05)  # for the other's threads to stop spinning
            for index, frame in list(enumerate(frames))[start : start + 10]:
                before = time.perf_counter()
                ways[kind][way](frame)
                seconds[kind, way, index] = time.perf_counter() - before
        waiting.put(None)
    text = "{:.1f} ms, {:.1f} more than in the library"
    return [
        (f"{name} through gRPC", text.format(*np.median([remote, remote - local], 1)), "", True)
        for name, (remote, local) in zip(("lone query", "tracked frame"), 1000 * seconds, strict=True)
    ]


def worker_copies(server: ServerProcess, folder: Path, frame: Frame, workers: int) -> list[Row]:
    """A batch of one image for each worker has them all open a map."""

    def private_bytes(names: list[str]) -> int:
        with Client(server.address, timeout=600) as client:
            while not set(names) <= {scene.name for scene in client.list_scenes()}:
                time.sleep(0.2)
            for name in names:
                client.localize_batch([replace(frame, scene=name)] * workers)
        usages = (each.memory_info() for each in psutil.Process(server.process.pid).children())
        return sum(usage.rss - usage.shared for usage in usages)

    before, names = private_bytes([SCENE] * COPIES), [f"copy-{number}" for number in range(COPIES)]
    for name in names:
        Path(shutil.copytree(folder, folder.with_name(".copy"))).rename(folder.with_name(name))
    share = (private_bytes(names) - before) / (COPIES * workers * load_map(folder).nbytes)
    return [("memory that a worker adds for a map, of the map's", f"{share:.1%}", "< 5%", share < 0.05)]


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
            bench = Bench(server, client, folder, frames, raw)
            return [row for experiment in experiments for row in await experiment(bench)]

    with tempfile.TemporaryDirectory() as store:
        folder = Path(shutil.copytree(map_folder, Path(store, SCENE)))
        serving = partial(
            running_server, Path(store), "--device", device, env={"SPLATHLOC_POLL_SECONDS": "0.2"}
        )
        # Real callers are on other machines. Here the flood gets one core, and the server the others.
        sender, *others = sorted(os.sched_getaffinity(0))
        with on_cores(others or [sender]), serving() as server, on_cores([sender]):
            streams = partial(asyncio.to_thread, partial(raw_streams, count=16, seconds=min(seconds, 15)))
            rows = asyncio.run(measure(server, folder, partial(overload, seconds=seconds), streams))
        with serving() as server:
            with on_cores([sender]), serving() as small:
                rows += scaling(small, server, frames, 1 + len(others))
            rows += overhead(server, Localizer(folder, device=device), frames)
            rest = (
                concurrency,
                greedy_caller,
                long_batch,
                partial(memory, requests=requests),
                partial(swaps, count=map_swaps),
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
