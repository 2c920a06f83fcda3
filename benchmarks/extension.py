"""A walk's map, extended with photos of its other walks that come without poses."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, Cost, measured, median_error, print_table
from benchmarks.scenes import tally, tolerance_of
from splathloc.captures.capture import PosedPhoto
from splathloc.devices import resolve_device
from splathloc.evaluation.metrics import Outcome, summarise
from splathloc.evaluation.run import localize_all
from splathloc.localization.pipeline import Pipeline
from splathloc.scenes.store import open_map

_DAY, _NIGHT = "garden", "garden-night"


def extension(bench: Bench) -> None:
    """Garden with every other frame of a later walk added: what it gains, and what it leaves as it was."""
    if _DAY not in bench.names:
        return
    old, build = bench.map(_DAY)
    depth = open_map(old).info.scale

    def rows() -> Iterator[list[object]]:
        for name in (_DAY, _NIGHT):
            photos = bench.queries(name)
            added, held_out = photos[::2], photos[1::2]
            new, cost = _extended(bench, old, name, added)
            for label, folder, seconds in (("as built", old, build), (f"+ {len(added)}", new, cost)):
                outcomes = _localized(bench, folder, held_out)
                error = median_error(summarise(outcomes, "m", depth)) if name == _DAY else ""
                counts = tally(outcomes, tolerance_of(name))
                yield [f"{name} ({len(held_out)})", label, *counts, error, f"{seconds.seconds:.0f} s"]

    header = ["Queries", "Map", "Within", "Beyond", "No pose", "Median cm / deg", "Command"]
    print_table("An extended map", header, rows())

    photos = bench.queries(_DAY)
    third = len(photos) // 3
    new, cost = _extended(bench, old, "first-third", photos[:third])
    before, after = (_localized(bench, folder, photos[-third:]) for folder in (old, new))
    moves = [_moved(*pair) for pair in zip(before, after, strict=True) if pair[0].world_from_camera]
    print_table(
        "The last third of the walk, after the first third has been extended",
        ["Photos added", "Command", "Poses", "Largest move, in sigmas"],
        [[third, f"{cost.seconds:.0f} s", len(moves), f"{max(moves):.2f}"]],
    )


def _extended(bench: Bench, old: Path, name: str, photos: Sequence[PosedPhoto]) -> tuple[Path, Cost]:
    capture, folder = bench.scratch / "captures" / f"added-{name}", old.with_name(f"extended-{name}")
    for path in (capture, folder):
        shutil.rmtree(path, ignore_errors=True)
    capture.mkdir(parents=True)
    for photo in photos:
        shutil.copy(photo.path, capture)
    shutil.copytree(old, folder)
    flags = "--camera", photos[0].camera, "--device", bench.device
    return folder, measured("splathloc", "extend", folder, capture, *flags)


def _localized(bench: Bench, folder: Path, photos: Sequence[PosedPhoto]) -> list[Outcome]:
    return localize_all(Pipeline(open_map(folder), device=resolve_device(bench.device)), photos)


def _moved(before: Outcome, after: Outcome) -> float:
    """In standard deviations of the first position. A pose that is lost has moved without bound."""
    if before.world_from_camera is None or before.covariance is None or after.world_from_camera is None:
        return np.inf
    distance = np.linalg.norm(after.world_from_camera.translation - before.world_from_camera.translation)
    return float(distance / np.sqrt(np.trace(before.covariance[:3, :3])))
