"""The kit's measurements of one map. They need no package that the kit lacks."""

import argparse
import cProfile
import pstats
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from splathloc import Localizer, Pose, threads
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.geometry.pose import separation
from splathloc.scenes.store import read_manifest
from splathloc.service.process import running_server
from splathloc_client import Client, Frame, Result

_SAME = 0.01, 0.5  # scene depths and degrees, within which two devices agree at the median
_BATCH = 128
_PROFILED = 20


@contextmanager
def served(folder: Path, device: str) -> Iterator[Client]:
    with tempfile.TemporaryDirectory() as maps:
        Path(maps, folder.name).symlink_to(folder.resolve())
        with running_server(Path(maps), "--device", device) as server, Client(server.address) as client:
            try:
                yield client
            except BaseException:
                print(server.log.read_text(errors="replace"))
                raise


def frames_of(photos: Sequence[PosedPhoto]) -> list[Frame]:
    return [Frame(photo.path.read_bytes(), str(photo.camera)) for photo in photos]


def queries(folder: Path, photos: Sequence[PosedPhoto], device: str) -> None:
    """One at a time over gRPC, on the device and then on the CPU. Fails if the two disagree."""
    frames, info, poses = frames_of(photos), read_manifest(folder).scene, []
    for where in (device, "cpu"):
        with served(folder, where) as client:
            client.localize(frames[0])
            lone, seconds = zip(*(_timed(client, frame) for frame in frames), strict=True)
            tracked = [r.total_seconds - r.stage_seconds.get("queue", 0) for r in client.stream(frames)]
        poses.append([Pose.from_matrix(r.world_from_camera.matrix) if r.localized else None for r in lone])
        errors = _separations(poses[-1], [photo.camera_from_world.inverse() for photo in photos])
        stages = dict.fromkeys(stage for result in lone for stage in result.stage_seconds)
        means = (f"{s} {1e3 * np.mean([r.stage_seconds.get(s, 0) for r in lone]):.1f}" for s in stages)
        print(
            f"{where}: {len(errors)} of {len(lone)} localized, median error {_median(errors, info.unit)}",
            "  lone: median {:.1f} ms, 95% {:.1f} ms".format(*1e3 * np.quantile(seconds, [0.5, 0.95])),
            f"  streamed: median {1e3 * np.median(tracked):.1f} ms in the server, without queueing",
            f"  mean ms: {', '.join(means)}",
            sep="\n",
        )
    differing = [photo.name for photo, a, b in zip(photos, *poses, strict=True) if (a is None) != (b is None)]
    gaps = _separations(*poses)
    print(f"{device} is {_median(gaps, info.unit)} from the CPU. Other verdicts: {differing or 'none'}")
    if differing or not len(gaps) or (np.median(gaps, axis=0) / (info.scale, 1) > _SAME).any():
        sys.exit("The two do not agree on poses.")


def batch(folder: Path, photos: Sequence[PosedPhoto], device: str) -> None:
    frames, rates = list(islice(cycle(frames_of(photos)), _BATCH)), {}
    for where in dict.fromkeys([device, "cpu"]):
        with served(folder, where) as client:
            client.localize_batch(frames[:32])
            start = time.perf_counter()
            results = client.localize_batch(frames, timeout=120)
            rates[where] = len(frames) / (time.perf_counter() - start)
        localized = sum(result.localized for result in results)
        print(f"{where}: {rates[where]:.1f} images a second, {localized} of {len(frames)} localized")
        if errors := [result.error for result in results if result.error]:
            sys.exit(f"{len(errors)} failed, the first with: {errors[0]}")
    print(f"{device} is {rates[device] / rates['cpu']:.2f} times as fast as {threads.available()} cores.")


def profile(folder: Path, photos: Sequence[PosedPhoto], device: str) -> None:
    """In this process: torch's operators and kernels, then Python's functions."""
    import torch

    threads.configure()
    localizer, chosen = Localizer(folder, device=device), photos[:: max(1, len(photos) // _PROFILED)]

    def localize() -> None:
        for photo in chosen:
            localizer.localize(photo.path, photo.camera)

    localize()
    with torch.profiler.profile() as operators:
        localize()
    for key in ["self_cpu_time_total"] + ["self_device_time_total"] * (device != "cpu"):
        print(operators.key_averages().table(sort_by=key, row_limit=30, max_name_column_width=60))
    with cProfile.Profile() as functions:
        localize()
    pstats.Stats(functions).sort_stats("cumulative").print_stats(60).sort_stats("time").print_stats(30)
    print(f"Each table is of {len(chosen)} queries.")


def _timed(client: Client, frame: Frame) -> tuple[Result, float]:
    start = time.perf_counter()
    return client.localize(frame), time.perf_counter() - start


def _separations(first: Sequence[Pose | None], second: Sequence[Pose | None]) -> np.ndarray:
    """(N, 2) distances and degrees, where both have a world_from_camera."""
    pairs = zip(first, second, strict=True)
    return np.reshape([separation(a.inverse(), b.inverse()) for a, b in pairs if a and b], (-1, 2))


def _median(separations: np.ndarray, unit: str | None) -> str:
    distance, degrees = np.median(separations, axis=0) if len(separations) else (np.nan, np.nan)
    return f"{distance:.4f} {unit or 'units'} and {degrees:.3f} deg"


if __name__ == "__main__":
    measurements = {each.__name__: each for each in (queries, batch, profile)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=measurements)
    parser.add_argument("map", type=Path)
    parser.add_argument("queries", type=Path)
    parser.add_argument("--device", default="cuda")
    given = parser.parse_args()
    measurements[given.what](given.map, read_capture(given.queries, split="queries").photos, given.device)
