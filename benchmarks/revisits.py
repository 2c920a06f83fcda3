"""Queries from another day, path or camera than the map's."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.bench import Bench, map_of, median_error, percent, print_table
from benchmarks.scenes import tally, tolerance_of
from benchmarks.statue import photograph
from splathloc.captures.images.photos import read_photo
from splathloc.evaluation.metrics import summarise
from splathloc.evaluation.run import localize_all
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.site.map_search import MapSearch

REVISITS = "garden", "arcade", "garden-night", "arcade-night", "reichstag", "flight", "desk"
_WALKS = "garden", "arcade"
_SWAPPED = *_WALKS, "reichstag"
_STATUE_PHOTOS, _STATUE_SIDE = 110, 800
_RIGHT_PLACE = 7.0  # metres between a query and a retrieved view, on a walk
_RANKS = 1, 3, 10


def revisits(bench: Bench) -> None:
    """Each revisit scene, ours beside the SIFT and XFeat baselines."""
    _compared("Revisits", bench, _present(bench, REVISITS), ("SIFT", "XFeat"))


def more_revisits(bench: Bench) -> None:
    """Revisits with their mapping photos and queries swapped, and a ray-cast statue, beside SIFT."""
    scenes, names = bench.scratch / "captures" / "more-revisits", ["statue"]
    if not (scenes / "statue/queries/sparse").exists():  # which is written last
        photograph(scenes / "statue", _STATUE_PHOTOS, _STATUE_SIDE, seed=1)
    for name in _present(bench, _SWAPPED):
        (swapped := scenes / f"{name}-swapped").mkdir(exist_ok=True)
        for ours, theirs in (("mapping", "queries"), ("queries", "mapping")):
            (swapped / ours).unlink(missing_ok=True)
            (swapped / ours).symlink_to(bench.scenes / name / theirs)
        names.append(swapped.name)
    _compared("Further revisits", replace(bench, scenes=scenes), names, ("SIFT",))


def _compared(title: str, bench: Bench, names: Sequence[str], baselines: Sequence[str]) -> None:
    def rows() -> Iterator[list[object]]:
        for name in names:
            pipeline = bench.pipeline(name)
            methods = {"splathloc": localize_all(pipeline, bench.queries(name))}
            methods |= {label: bench.baseline_outcomes(name, features=label.lower()) for label in baselines}
            for method, outcomes in methods.items():
                summary = summarise(outcomes, "m", pipeline.scene.info.scale)
                exact = [median_error(summary), percent(summary.covariance_coverage)]
                errors = exact if name == map_of(name) else ["", ""]
                label, time = f"{name} ({summary.queries})", f"{summary.latency.median_ms:.0f} ms"
                yield [label, method, *tally(outcomes, tolerance_of(name)), *errors, time]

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

    names = _present(bench, [name for name in REVISITS if map_of(name) in _WALKS])
    header = ["Scene (queries)", *(f"Recall at {rank}" for rank in _RANKS), "Poses from virtual views"]
    print_table("Retrieval", header, map(row, names))


def crossed(bench: Bench) -> None:
    """Each walk's photos in the other walk's map, and every revisit's mirrored. None may get a pose."""

    def rows() -> Iterator[list[object]]:
        for name in _present(bench, _WALKS):
            pipeline = bench.pipeline(name)
            for other in _present(bench, [each for each in REVISITS if map_of(each) in set(_WALKS) - {name}]):
                summary = bench.score(pipeline, bench.queries(other))
                yield [name, other, f"{summary.localized} of {summary.queries}"]
        for name in _present(bench, REVISITS):
            summary = bench.score(bench.pipeline(name), bench.queries(name, "mirrored"))
            yield [map_of(name), f"{name}, mirrored", f"{summary.localized} of {summary.queries}"]

    print_table("Poses given to photos of the other walk, or mirrored", ["Map", "Photos", "Poses"], rows())


def _present(bench: Bench, names: Iterable[str]) -> list[str]:
    return [name for name in names if map_of(name) in bench.names and (bench.scenes / name).exists()]
