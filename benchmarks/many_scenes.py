"""What it costs not to name the scene."""

import itertools
import math
import os
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, print_table
from benchmarks.scenes import place_of
from splathloc.captures.capture import PosedPhoto
from splathloc.geometry.earth import EarthLink, GpsFit
from splathloc.scenes.manifest import MANIFEST
from splathloc.scenes.manifest_file import encode_manifest
from splathloc.scenes.store import read_manifest
from splathloc.service.process import running_server
from splathloc_client import Client, Near

_ROWS, _COLUMNS, _SPACING = 25, 40, 0.005  # degrees: about 500 m between scenes
_RADIUS = 30.0  # metres
_LOADED = 200
_HEADER = "Hint", "Localized in the scene", "Median query", "Ratio"


def unnamed(bench: Bench) -> None:
    """A query that names its scene beside one that does not, among 200 loaded maps, through gRPC."""
    others = [name for name in bench.names if place_of(name) != place_of(bench.main)]
    with tempfile.TemporaryDirectory(dir=bench.scratch) as maps:
        for index, name in zip(range(1, _LOADED), itertools.cycle(others)):
            shutil.copytree(bench.map(name)[0], Path(maps, f"{name}-{index}"), copy_function=os.link)
        shutil.copytree(bench.map(bench.main)[0], Path(maps, bench.main))
        with (
            running_server(Path(maps), "--device", bench.device) as server,
            Client(server.address, timeout=120) as client,
        ):
            rows = _beside_named(client, bench.main, bench.queries(bench.main), "None", lambda _: {})
            loaded = sum(scene.loaded for scene in client.list_scenes())
    print_table(f"{bench.main} among {loaded} loaded maps", _HEADER, rows)


def many_scenes(bench: Bench) -> None:
    """A query that names its scene beside one with a GPS fix, among 1,000 scenes, through gRPC."""
    source, photos = bench.map(bench.main)[0], bench.queries(bench.main)
    with tempfile.TemporaryDirectory(dir=bench.scratch) as maps:
        links = _scatter(source, Path(maps))
        name = list(links)[len(links) // 2]
        budget = {"SPLATHLOC_MEMORY_BUDGET_MB": str(2.5 * read_manifest(source).tensors.size / 2**20)}
        with (
            running_server(Path(maps), "--device", bench.device, env=budget) as server,
            Client(server.address, timeout=120) as client,
        ):

            def fix(photo: PosedPhoto) -> dict[str, Near]:
                lat, lon, _ = links[name].to_geodetic(photo.camera_from_world.inverse().translation)
                return {"near": Near(lat=lat, lon=lon, radius=_RADIUS)}

            client.localize(photos[0].path, str(photos[0].camera), scene=name)
            loads = len(server.events("map_loaded"))
            rows = _beside_named(client, name, photos, "GPS", fix)
            loads = len(server.events("map_loaded")) - loads
    title = f"{bench.main} among {len(links):,} scenes ({loads} more maps were loaded meanwhile)"
    print_table(title, _HEADER, rows)


def _beside_named(
    client: Client, name: str, photos: Sequence[PosedPhoto], label: str, hint: Callable[[PosedPhoto], dict]
) -> list[list[str]]:
    seconds, right = defaultdict(list), defaultdict(int)
    for turn, photo in enumerate(photos):
        for way, own in [("Its name", {"scene": name}), (label, hint(photo))][:: (-1) ** turn]:
            start = time.perf_counter()
            result = client.localize(photo.path, str(photo.camera), **own)
            seconds[way].append(time.perf_counter() - start)
            right[way] += result.localized and result.scene == name
    medians = {way: np.median(own) for way, own in seconds.items()}
    return [
        [way, f"{right[way]} of {len(photos)}", f"{1000 * took:.1f} ms", f"{took / medians['Its name']:.2f}x"]
        for way, took in medians.items()
    ]


def _scatter(source: Path, maps: Path) -> dict[str, EarthLink]:
    """Copies of a map on a grid on Earth. Each has its own manifest, and a link to the one tensor file."""
    manifest, links = read_manifest(source), {}
    fit = GpsFit(fixes=20, outvoted=0, median=2, worst=5, horizontal=2, vertical=4)
    for row, column in itertools.product(range(_ROWS), range(_COLUMNS)):
        folder = maps / f"{row:02}-{column:02}"
        links[folder.name] = earth = EarthLink(
            origin=(47 + _SPACING * row, 8 + _SPACING * column / math.cos(math.radians(47)), 400),
            height_datum="ellipsoid",
            metres_per_unit=1,
            wxyz=(1, 0, 0, 0),
            translation=(-np.array(manifest.scene.origin)).tolist(),
            covariance=np.zeros((7, 7)).tolist(),
            fit=fit,
        )
        placed = manifest.model_copy(update={"scene": manifest.scene.model_copy(update={"earth": earth})})
        folder.mkdir()
        (folder / manifest.tensors.name).hardlink_to(source / manifest.tensors.name)
        (folder / MANIFEST).write_bytes(encode_manifest(placed, f"{len(links):012x}"))
    return links
