"""Scenes with their mapping photos and queries swapped, and a ray-cast statue."""

from dataclasses import replace

from benchmarks.bench import Bench
from benchmarks.comparison import Compared, print_accuracy
from benchmarks.statue import photograph
from splathloc.evaluation.run import localize_all

_SWAPPED = "garden", "arcade", "reichstag"
_STATUE_PHOTOS, _STATUE_SIDE = 110, 800


def more_revisits(bench: Bench) -> None:
    """Revisits with their mapping photos and queries swapped, and a ray-cast statue, beside SIFT."""
    scenes, names = bench.scratch / "captures" / "more-revisits", ["statue"]
    if not (scenes / "statue/queries/sparse").exists():  # which is written last
        photograph(scenes / "statue", _STATUE_PHOTOS, _STATUE_SIDE, seed=1)
    for name in (name for name in _SWAPPED if name in bench.names):
        (swapped := scenes / f"{name}-swapped").mkdir(exist_ok=True)
        for ours, theirs in (("mapping", "queries"), ("queries", "mapping")):
            (swapped / ours).unlink(missing_ok=True)
            (swapped / ours).symlink_to(bench.scenes / name / theirs)
        names.append(swapped.name)
    own = replace(bench, scenes=scenes)
    compared = [
        Compared(name, localize_all(own.pipeline(name), own.queries(name)), own.baseline_outcomes(name))
        for name in names
    ]
    print_accuracy("Further revisits", compared)
