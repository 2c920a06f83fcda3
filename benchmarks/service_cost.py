"""What serving adds to the library: time through gRPC, and the gain and memory of more workers."""

import itertools
import queue
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from splathloc import Localizer, Stream
from splathloc.scenes.store import load_map
from splathloc.service.process import ServerProcess
from splathloc_client import Client, Frame

SCENE = "scene"
COPIES = 8  # of the map, for the memory that workers add
Row = tuple[str, str, str, bool]  # what, measured, target, whether it is met


def resident_bytes(server: ServerProcess) -> int:
    """Of the server and its workers. Pages that they share count once."""
    front = psutil.Process(server.process.pid)
    return sum(each.memory_full_info().pss for each in (front, *front.children(recursive=True)))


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
