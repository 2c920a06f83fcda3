"""Queries from another day, path or camera than the map's."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.bench import Bench, map_of, median_error, percent, print_table
from benchmarks.statue import photograph
from splathloc.captures.images.photos import read_photo
from splathloc.evaluation.metrics import Outcome, summarise
from splathloc.evaluation.run import localize_all
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.site.map_search import MapSearch

# Metres and degrees. A night's references are those of the day's frames, so they only name the place.
TOLERANCES = {
    "garden": (0.25, 2.0),
    "arcade": (0.25, 2.0),
    "garden-night": (6.0, 25.0),
    "arcade-night": (6.0, 25.0),
    "reichstag": (2.0, 2.0),
    "flight": (0.05, 5.0),
    "desk": (0.05, 5.0),
}
_WALKS = "garden", "arcade"
_SWAPPED = *_WALKS, "reichstag"
_STATUE_PHOTOS, _STATUE_SIDE, _STATUE_TOLERANCE = 110, 800, (5.0, 2.0)
_RIGHT_PLACE = 7.0  # metres between a query and a retrieved view, on a walk
_RANKS = 1, 3, 10


def revisits(bench: Bench) -> None:
    """Each revisit scene, ours beside the SIFT and XFeat baselines."""
    tolerances = {name: TOLERANCES[name] for name in _present(bench, TOLERANCES)}
    _compared("Revisits", bench, tolerances, ("SIFT", "XFeat"))


def more_revisits(bench: Bench) -> None:
    """Revisits with their mapping photos and queries swapped, and a ray-cast statue, beside SIFT."""
    scenes, tolerances = bench.scratch / "captures" / "more-revisits", {"statue": _STATUE_TOLERANCE}
    if not (scenes / "statue/queries/sparse").exists():  # which is written last
        photograph(scenes / "statue", _STATUE_PHOTOS, _STATUE_SIDE, seed=1)
    for name in _present(bench, _SWAPPED):
        (swapped := scenes / f"{name}-swapped").mkdir(exist_ok=True)
        for ours, theirs in (("mapping", "queries"), ("queries", "mapping")):
            (swapped / ours).unlink(missing_ok=True)
            (swapped / ours).symlink_to(bench.scenes / name / theirs)
        tolerances[swapped.name] = TOLERANCES[name]
    _compared("Further revisits", replace(bench, scenes=scenes), tolerances, ("SIFT",))


def _compared(
    title: str, bench: Bench, tolerances: Mapping[str, tuple[float, float]], baselines: Sequence[str]
) -> None:
    def rows() -> Iterator[list[object]]:
        for name, tolerance in tolerances.items():
            pipeline = bench.pipeline(name)
            methods = {"splathloc": localize_all(pipeline, bench.queries(name))}
            methods |= {label: bench.baseline_outcomes(name, features=label.lower()) for label in baselines}
            for method, outcomes in methods.items():
                summary = summarise(outcomes, "m", pipeline.scene.info.scale)
                exact = [median_error(summary), percent(summary.covariance_coverage)]
                errors = exact if name == map_of(name) else ["", ""]
                label, time = f"{name} ({summary.queries})", f"{summary.latency.median_ms:.0f} ms"
                yield [label, method, *tally(outcomes, tolerance), *errors, time]

    header = [
        "Scene (queries)",
        "Method",
        "Within",
        "Beyond",
        "No pose",
        "Median cm / deg",
        "Inside 95%",
        "Query",
    ]
    print_table(title, header, rows())


def retrieval(bench: Bench) -> None:
    """On the walks: how often the right place is among the first views, and what virtual views add."""

    def row(name: str) -> list[object]:
        pipeline, photos = bench.pipeline(name), bench.queries(name)
        centres = pipeline.scene.info.frame.points_to_world(pipeline.scene.views.centres)
        ranks = []
        for photo in photos:
            view = MapSearch(
                pipeline, Query(read_photo(photo.path), photo.camera), Stopwatch()
            ).query.own.upright
            offsets = (
                centres[Ranking(pipeline.index, pipeline.settings).at_both_sizes(view)]
                - photo.camera_from_world.inverse().translation
            )
            ranks.append(np.r_[np.linalg.norm(offsets, axis=1) < _RIGHT_PLACE, True].argmax())
        outcomes = localize_all(pipeline, photos)
        virtual = sum(outcome.route == "virtual_views" for outcome in outcomes)
        return [
            f"{name} ({len(photos)})",
            *(percent(np.mean(np.less(ranks, rank))) for rank in _RANKS),
            virtual,
        ]

    names = _present(bench, [name for name in TOLERANCES if map_of(name) in _WALKS])
    header = ["Scene (queries)", *(f"Recall at {rank}" for rank in _RANKS), "Poses from virtual views"]
    print_table("Retrieval", header, map(row, names))


def crossed(bench: Bench) -> None:
    """Each walk's photos in the other walk's map, and every revisit's mirrored. None may get a pose."""

    def rows() -> Iterator[list[object]]:
        for name in _present(bench, _WALKS):
            pipeline = bench.pipeline(name)
            for other in _present(
                bench, [each for each in TOLERANCES if map_of(each) in set(_WALKS) - {name}]
            ):
                summary = bench.score(pipeline, bench.queries(other))
                yield [name, other, f"{summary.localized} of {summary.queries}"]
        for name in _present(bench, TOLERANCES):
            summary = bench.score(bench.pipeline(name), bench.queries(name, "mirrored"))
            yield [map_of(name), f"{name}, mirrored", f"{summary.localized} of {summary.queries}"]

    print_table("Poses given to photos of the other walk, or mirrored", ["Map", "Photos", "Poses"], rows())


def tally(outcomes: Sequence[Outcome], tolerance: tuple[float, float]) -> tuple[int, int, int]:
    """How many poses lie within the tolerance, how many beyond it, and how many photos have none."""
    within = sum(bool(np.less_equal(outcome.error, tolerance).all()) for outcome in outcomes)
    refused = sum(outcome.world_from_camera is None for outcome in outcomes)
    return within, len(outcomes) - within - refused, refused


def _present(bench: Bench, names: Iterable[str]) -> list[str]:
    return [name for name in names if map_of(name) in bench.names and (bench.scenes / name).exists()]
