"""What it costs to pick the scene by a GPS fix, with a thousand on disk."""

import itertools
import math
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench, print_table
from splathloc.geometry.earth import EarthLink, GpsFit
from splathloc.scenes.manifest import MANIFEST
from splathloc.scenes.manifest_file import signed
from splathloc.scenes.store import read_manifest
from splathloc.service.process import running_server
from splathloc_client import Client, Near

_ROWS, _COLUMNS, _SPACING = 25, 40, 0.005  # degrees: about 500 m between scenes
_RADIUS = 30.0  # metres
_ROUNDS = 3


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
            seconds, right = defaultdict(list), defaultdict(int)
            client.localize(photos[0].path, str(photos[0].camera), scene=name)
            loads = len(server.events("map_loaded"))
            for turn, photo in enumerate(list(photos) * _ROUNDS):
                lat, lon, _ = links[name].to_geodetic(photo.camera_from_world.inverse().translation)
                ways = [("Named", {"scene": name}), ("GPS", {"near": Near(lat=lat, lon=lon, radius=_RADIUS)})]
                for way, hint in ways[:: 1 if turn % 2 else -1]:
                    start = time.perf_counter()
                    result = client.localize(photo.path, str(photo.camera), **hint)
                    seconds[way].append(time.perf_counter() - start)
                    right[way] += result.localized and result.scene == name
            loads = len(server.events("map_loaded")) - loads
    medians = {way: np.median(seconds[way]) for way in ("Named", "GPS")}
    rows = (
        [
            way,
            f"{right[way]} of {len(seconds[way])}",
            f"{1000 * took:.1f} ms",
            f"{took / medians['Named']:.2f}x",
        ]
        for way, took in medians.items()
    )
    title = f"{bench.main} among {len(links):,} scenes ({loads} more maps were loaded meanwhile)"
    print_table(title, ["Scene", "Localized in it", "Median query", "Ratio"], rows)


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
        (folder / manifest.tensors.name).symlink_to(source.resolve() / manifest.tensors.name)
        (folder / MANIFEST).write_bytes(signed(placed, f"{len(links):012x}"))
    return links
