"""The service under overload, greedy callers, map swaps and concurrency."""

import asyncio
import itertools
import math
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import grpc
import numpy as np

from benchmarks.service_cost import SCENE, Row, resident_bytes
from splathloc.scenes.store import load_map, publish_map
from splathloc.service.process import ServerProcess
from splathloc_client import AsyncClient, Frame, Overloaded, ServiceError
from splathloc_client.frames import write_request
from splathloc_client.v1 import localizer_pb2 as pb

CONCURRENCY = 8
OVERLOAD = 5


@dataclass(frozen=True)
class Served:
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


async def answer_times(served: Served, indices: Iterator[int]) -> tuple[Counter[str], list[float]]:
    outcomes: Counter[str] = Counter()
    times = []

    async def call(index: int) -> None:
        outcomes[await served.outcome(index)] += 1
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


async def capacity_over(served: Served, seconds: float) -> float:
    end = time.monotonic() + seconds
    _, times = await answer_times(served, itertools.takewhile(lambda _: time.monotonic() < end, range(10**6)))
    return (len(times) - 1) / (times[-1] - times[0])


async def overload(served: Served, seconds: float) -> list[Row]:
    capacity = await capacity_over(served, seconds / 6)
    with health_checks(served.server) as checks:
        calls, start = [], time.monotonic()
        for index in range(round(OVERLOAD * capacity * seconds)):
            await asyncio.sleep(start + index / (OVERLOAD * capacity) - time.monotonic())
            calls.append(asyncio.create_task(served.outcome(index)))
        outcomes = Counter(await asyncio.gather(*calls))
        elapsed = time.monotonic() - start
    answered = outcomes["localized"] + outcomes["not_localized"]
    slowest = max(checks)
    capacity = (capacity + await capacity_over(served, seconds / 6)) / 2  # a machine's speed drifts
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


def resident_mb(server: ServerProcess) -> float:
    return resident_bytes(server) / 2**20


def foreign(size: tuple[int, int]) -> Frame:
    """Raw pixels that take the whole search to refuse."""
    noise = np.random.default_rng(0).integers(0, 256, (90, 160, 3), np.uint8)
    return Frame(cv2.resize(noise, size, interpolation=cv2.INTER_NEAREST), None, SCENE)


async def greedy_caller(served: Served) -> list[Row]:
    async def latency() -> float:
        seconds = []
        for index in range(40):
            start = time.monotonic()
            await served.client.localize(served.frames[index % 8 % len(served.frames)])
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
    async with AsyncClient(served.server.address, retries=0) as greedy:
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


async def long_batch(served: Served) -> list[Row]:
    """It may wait for one job of the other's, which has four images."""

    async def latency() -> float:
        start = time.monotonic()
        await served.client.localize_batch(served.frames[:1])
        return time.monotonic() - start

    alone = np.median([await latency() for _ in range(5)])
    async with AsyncClient(served.server.address, timeout=600) as other:
        batch = asyncio.create_task(
            other.localize_batch(itertools.islice(itertools.cycle(served.frames), 120))
        )
        await asyncio.sleep(4 * alone)
        ratio = await latency() / alone
        await batch
    return [
        ("latency of a one-image batch behind another caller's 120", f"{ratio:.2f}x", "<= 6x", ratio <= 6)
    ]


def raw_streams(served: Served, count: int, seconds: float) -> list[Row]:
    """4K frames are sent as fast as they are taken, and then every stream is cancelled in mid-frame."""
    request = write_request(foreign((3840, 2160)), None, None, refine_focal=False)
    frame = pb.LocalizeStreamRequest(request=request, latest_only=True).SerializeToString()
    before, samples = resident_mb(served.server), []
    with health_checks(served.server) as checks, grpc.insecure_channel(served.server.address) as channel:
        stream = channel.stream_stream("/splathloc.v1.Localizer/LocalizeStream")
        calls = [stream(itertools.repeat(frame, 1000)) for _ in range(count)]
        for _ in range(round(4 * seconds)):
            time.sleep(0.25)
            samples.append(resident_mb(served.server))
        for call in calls:
            call.cancel()
        time.sleep(5)
    peak, kept, slowest = max(samples) - before, resident_mb(served.server) - before, max(checks)
    return [
        (f"{count} raw 4K streams: added memory", f"{peak:.0f} MB", "<= 1024 MB", peak <= 1024),
        ("of which stays once they are cancelled", f"{kept:.0f} MB", "<= 256 MB", kept <= 256),
        ("slowest health check meanwhile", f"{1000 * slowest:.0f} ms", "<= 100 ms", slowest <= 0.1),
    ]


async def mixed_round(served: Served, index: int) -> None:
    """20 images: streamed, batched, raw, with no scene, blank, damaged and for an unknown scene."""
    frames = [served.frames[(8 * index + step) % len(served.frames)] for step in range(8)]
    blank = replace(served.raw, image=np.zeros_like(served.raw.image))
    bad = [replace(frames[0], image=b"\xff\xd8 cut short"), replace(frames[0], scene=f"absent-{index}")]
    async for _ in served.client.stream(frames):
        pass
    await served.client.localize_batch(frames[:4] + bad)
    for frame in (frames[0], frames[1], replace(frames[2], scene=None), served.raw, blank, blank):
        await served.client.localize(frame)


async def memory(served: Served, requests: int) -> list[Row]:
    async def resident_after(count: int) -> float:
        await side_by_side(iter(range(count // 20)), lambda index: mixed_round(served, index))
        return resident_mb(served.server)

    before, after = await resident_after(requests // 10), await resident_after(requests)
    measured = f"{after / before - 1:+.1%} ({before:.0f} to {after:.0f} MB)"
    return [(f"memory growth over {requests} mixed requests", measured, "< 5%", after < 1.05 * before)]


async def swaps(served: Served, count: int) -> list[Row]:
    scene, done = load_map(served.folder), asyncio.Event()
    load = asyncio.create_task(
        answer_times(served, itertools.takewhile(lambda _: not done.is_set(), range(10**6)))
    )
    for index in range(count):
        changed = replace(scene, info=scene.info.model_copy(update={"build": {"swap": index}}))
        version = (await asyncio.to_thread(publish_map, changed, served.folder)).version
        async with asyncio.timeout(120):
            while (await served.client.localize(served.frames[0])).map_version != version:
                pass
    done.set()
    outcomes, _ = await load
    failed = outcomes["lost"] + outcomes["refused"]
    return [(f"requests failed during {count} map swaps", f"{failed} of {outcomes.total()}", "0", not failed)]


async def concurrency(served: Served) -> list[Row]:
    frames, together = served.frames[:64], {}
    serial = [await served.client.localize(frame) for frame in frames]

    async def call(index: int) -> None:
        together[index] = await served.client.localize(frames[index])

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
