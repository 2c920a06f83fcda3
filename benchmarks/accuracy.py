"""Hard queries, impossible ones, and other units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from benchmarks.bench import Bench, median_error, percent, print_table
from benchmarks.hard_queries import HARD, IMPOSSIBLE
from benchmarks.scenes import few, foreign_photos
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.evaluation.metrics import Summary
from splathloc.geometry.pose import Pose

_SCORES = ["Median cm / deg", "2 cm, 2 deg", "5 cm, 5 deg", "No pose", "Wrong", "Inside 95%"]
_REFUSALS = 12  # photos of each kind for each map; a refusal takes the longest search that there is
_WORLDS = {
    "scaled by 100": (100.0, (0, 0, 0)),
    "scaled by 0.01": (0.01, (0, 0, 0)),
    "moved 5,000 km": (1.0, (3e6, 4e6, 0)),
}


def hard(bench: Bench) -> None:
    """Each kind of hard query, ours beside the baseline."""
    pipeline = bench.pipeline(bench.main)

    def rows() -> Iterator[list[object]]:
        for kind in HARD:
            ours = bench.score(pipeline, bench.queries(bench.main, kind))
            yield [f"{kind} ({ours.queries})", "splathloc", *_scores(ours)]
            yield [f"{kind} ({ours.queries})", "baseline", *_scores(bench.baseline(bench.main, kind))]

    print_table(f"Hard queries on {bench.main}", ["Kind (queries)", "Method", *_SCORES], rows())


def refusals(bench: Bench) -> None:
    """Photos that must get no pose: of other places, mirrored, and noise."""

    def row(name: str) -> list[str]:
        pipeline, cells = bench.pipeline(name), [name]
        for photos in (
            foreign_photos(bench, name, _REFUSALS),
            *(few(bench.queries(name, k), _REFUSALS) for k in IMPOSSIBLE),
        ):
            cells.append(f"{bench.score(pipeline, photos).localized} of {len(photos)}" if photos else "")
        return cells

    header = ["Map", "Other places", *map(str.title, IMPOSSIBLE)]
    print_table("Poses given to photos that have none", header, map(row, bench.names))


def worlds(bench: Bench) -> None:
    """One capture built again in other units, and far from the origin."""
    mapping = read_capture(bench.scenes / bench.small / "mapping").photos
    queries = bench.queries(bench.small)

    def row(label: str, summary: Summary, scale: float) -> list[object]:
        counts = summary.not_localized, summary.wrong_poses
        return [label, median_error(summary, 1 / scale), *counts, percent(summary.covariance_coverage)]

    def rows() -> Iterator[list[object]]:
        yield row("as given", bench.score(bench.pipeline(bench.small), queries), 1)
        for label, (scale, offset) in _WORLDS.items():
            name = f"{bench.small}-{label.replace(' ', '-')}"
            bench.map(name, in_world(mapping, scale, offset))
            summary = bench.score(bench.pipeline(name), in_world(queries, scale, offset))
            yield row(label, summary, scale)

    header = ["World", "Median cm / deg, scaled back", "No pose", "Wrong", "Inside 95%"]
    print_table(f"Units and origin, on {bench.small}", header, rows())


def in_world(photos: Sequence[PosedPhoto], scale: float, offset: Sequence[float]) -> list[PosedPhoto]:
    """The same photos where x_world is `scale` * x_world + `offset`."""
    cameras = (photo.camera_from_world.inverse() for photo in photos)
    moved = (Pose(camera.rotation, scale * camera.translation + offset) for camera in cameras)
    return [replace(p, camera_from_world=pose.inverse()) for p, pose in zip(photos, moved, strict=True)]


def _scores(summary: Summary) -> list[object]:
    recalls = [percent(recall.share) for recall in summary.recall[:2]]
    counts = summary.not_localized, summary.wrong_poses
    return [median_error(summary), *recalls, *counts, percent(summary.covariance_coverage)]
