"""What is known of the real scenes."""

from collections.abc import Sequence

import numpy as np

from benchmarks.bench import Bench, map_of
from splathloc.captures.capture import PosedPhoto
from splathloc.evaluation.metrics import Outcome

# In the scene's unit and in degrees. A night's references are the day's, so they only name the place.
_NIGHT = 6.0, 25.0
_TOLERANCES = {
    **dict.fromkeys(("garden", "arcade", "dorm", "castle", "fountain"), (0.25, 2.0)),
    **dict.fromkeys(("flight", "desk", "kitchen", "kitchen-sparse", "lounge"), (0.05, 5.0)),
    **dict.fromkeys(("blowtorch", "tractors", "rails"), (0.08, 2.0)),
    **dict.fromkeys(("reichstag", "kyiv"), (2.0, 2.0)),
    "plaza": (0.5, 2.0),
    "kitti00": (0.4, 2.0),
    "kitti01": (0.6, 2.0),
    "bonsai": (0.12, 2.0),
    "monitors": (0.1, 2.0),
    "cabinet": (0.05, 3.0),
    "statue": (5.0, 2.0),
}
_USUAL = 0.05, 5.0
_PLACES = {
    "garden": "campus",
    "arcade": "campus",
    "plaza": "campus",
    "castle": "strecha",
    "fountain": "strecha",
}


def queried(bench: Bench) -> list[str]:
    """The folders of queries whose maps are to be used, nights included."""
    names = sorted(path.parent.name for path in bench.scenes.glob("*/queries"))
    return [name for name in names if map_of(name) in bench.names and not name.endswith("-stream")]


def tolerance_of(name: str) -> tuple[float, float]:
    plain = name.removesuffix("-swapped").removesuffix("-third")
    return _NIGHT if plain.endswith("-night") else _TOLERANCES.get(plain, _USUAL)


def place_of(name: str) -> str:
    """Scenes of one place may show the same things."""
    first = name.split("-")[0]
    return _PLACES.get(first, first)


def tally(outcomes: Sequence[Outcome], tolerance: tuple[float, float]) -> tuple[int, int, int]:
    """How many poses lie within the tolerance, how many beyond it, and how many photos have none."""
    within = sum(bool(np.less_equal(outcome.error, tolerance).all()) for outcome in outcomes)
    refused = sum(outcome.world_from_camera is None for outcome in outcomes)
    return within, len(outcomes) - within - refused, refused


def few(photos: Sequence[PosedPhoto], count: int) -> list[PosedPhoto]:
    """Evenly spread."""
    count = min(count, len(photos))
    return [photos[int((index + 0.5) * len(photos) / count)] for index in range(count)]


def foreign_photos(bench: Bench, name: str, count: int = 12) -> list[PosedPhoto]:
    """From the other places in the scenes folder. Each scene gets other ones."""
    others = [path.parent.name for path in sorted(bench.scenes.glob("*/queries"))]
    photos = [
        photo
        for other in others
        if place_of(other) != place_of(name)
        for photo in few(bench.queries(other), 12)
    ]
    chosen = np.random.default_rng(list(name.encode())).permutation(len(photos))[:count]
    return [photos[index] for index in chosen]
