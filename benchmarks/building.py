"""A ray-cast building of 40 rooms, ten of them alike, beside single rooms of it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, measured, median_error, megabytes, print_table
from benchmarks.ray_cast_building import Building
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.demo.room import room_camera
from splathloc.devices import resolve_device
from splathloc.evaluation.metrics import Outcome, summarise
from splathloc.evaluation.run import localize_one
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.results import Reason
from splathloc.scenes.site_map import SiteMap
from splathloc.scenes.store import load_map, open_map

_BUILDING = Building(rooms=40)
_WIDTH, _TRAINED_WIDTH = 320, 192  # pixels
_ALONE = 1, 4  # the rooms that are also built by themselves


def building(bench: Bench) -> None:
    """Build cost, query time and accuracy in a ray-cast building, against one room's."""
    photos, queries, config = photographed_building(bench, _BUILDING.rooms)
    captures = {f"room-{room}": [photo for photo in photos if _room_of(photo) == room] for room in _ALONE}
    maps = {
        name: bench.map(name, own, "--config", config)
        for name, own in (captures | {"building": list(photos)}).items()
    }

    # Starting Python would make up much of one room's time.
    start = measured("splathloc", "info", maps[f"room-{_ALONE[0]}"][0]).cpu_seconds
    counts = {name: len(captures.get(name, photos)) for name in maps}
    per_photo = {name: (cost.cpu_seconds - start) / counts[name] for name, (_, cost) in maps.items()}
    one_room = np.mean([per_photo[name] for name in captures])
    print_table(
        "Building maps of a building",
        ["Map", "Photos", "CPU time a photo", "Ratio", "Peak memory"],
        (
            [
                name,
                counts[name],
                f"{per_photo[name]:.3f} s",
                f"{per_photo[name] / one_room:.2f}x",
                megabytes(cost.peak_bytes),
            ]
            for name, (_, cost) in maps.items()
        ),
    )
    _queries(bench, maps["building"][0], {room: maps[f"room-{room}"][0] for room in _ALONE}, queries)


def photographed_building(
    bench: Bench, rooms: int
) -> tuple[Sequence[PosedPhoto], Sequence[PosedPhoto], Path]:
    """Its mapping photos, its queries, and the settings file to build it with."""
    folder = bench.scratch / "captures" / f"photos-of-{rooms}-rooms"
    if not (folder / "queries/sparse").exists():  # which is written last
        Building(rooms).photograph(room_camera(_WIDTH), folder / "mapping", folder / "queries")
    (config := folder / "settings.toml").write_text(f"[build]\nmax_side = {_TRAINED_WIDTH}\n")
    queries = read_capture(folder / "queries", split="queries").photos[:: bench.every]
    return read_capture(folder / "mapping").photos, queries, config


def _queries(bench: Bench, folder: Path, alone: dict[int, Path], queries: Sequence[PosedPhoto]) -> None:
    scene, device = open_map(folder), resolve_device(bench.device)
    assert isinstance(scene, SiteMap)
    site = Pipeline(scene, device=device)
    site.warm_up()
    rooms = {room: Pipeline(load_map(path), device=device) for room, path in alone.items()}

    blocks = cache(lambda number: Pipeline(scene.blocks[number].load(), device=device))

    def own_block(photo: PosedPhoto) -> Pipeline:
        prefix = photo.name.rpartition("-")[0]
        shares = [sum(name.startswith(prefix) for name in block.record.views) for block in scene.blocks]
        return blocks(int(np.argmax(shares)))

    ways: dict[str, Callable[[PosedPhoto], Pipeline | None]] = {
        "first": lambda _: site,
        "block": own_block,
        "site": lambda _: site,
        "room": lambda photo: rooms.get(_room_of(photo)),
    }
    outcomes: dict[str, list[Outcome]] = {way: [] for way in ways}
    for photo in queries:  # in turns, so that a machine whose speed drifts treats them all alike
        for way, choose in ways.items():
            if pipeline := choose(photo):
                outcomes[way].append(_timed(pipeline, photo))

    def row(
        label: str, way: str, baseline: str, chosen: Callable[[int], bool] = lambda _: True
    ) -> list[object]:
        own, base = ([o for o in outcomes[name] if chosen(_room_of(o.photo))] for name in (way, baseline))
        summary, seconds = (
            summarise(own, "m", scene.info.scale),
            [np.median([o.seconds for o in each]) for each in (own, base)],
        )
        astray = sum(
            _BUILDING.room_at(o.world_from_camera.translation) != _room_of(o.photo)
            for o in own
            if o.world_from_camera
        )
        verdicts = summary.localized, sum(o.reason == Reason.AMBIGUOUS for o in own), astray
        return [
            label,
            len(own),
            *verdicts,
            median_error(summary),
            f"{1000 * seconds[0]:.1f} ms",
            f"{seconds[0] / seconds[1]:.2f}x",
        ]

    print_table(
        f"Queries in a building of {len(scene.blocks)} blocks",
        [
            "Map",
            "Queries",
            "Localized",
            "Ambiguous",
            "Wrong room",
            "Median cm / deg",
            "Median CPU time",
            "Ratio",
        ],
        [
            row("Two rooms, each built alone", "room", "room", alone.__contains__),
            row("The building, in those rooms", "site", "room", alone.__contains__),
            row("Each room's own block alone", "block", "block"),
            row("The building", "site", "block"),
            row("The building, opening blocks as it goes", "first", "block"),
            row(
                "The building, in rooms that are unique",
                "site",
                "block",
                lambda room: not _BUILDING.is_alike(room),
            ),
            row("The building, in rooms that are alike", "site", "block", _BUILDING.is_alike),
        ],
    )


def _timed(pipeline: Pipeline, photo: PosedPhoto) -> Outcome:
    start = time.process_time()
    outcome = localize_one(pipeline, photo)
    return replace(outcome, seconds=time.process_time() - start)


def _room_of(photo: PosedPhoto) -> int:
    return _BUILDING.room_at(photo.camera_from_world.inverse().translation)
