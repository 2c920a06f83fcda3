"""Builds from photos without poses. `python -m benchmarks.unposed PHOTOS OUT` is the baseline alone."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import pycolmap

from benchmarks.bench import Bench, measured, print_table
from splathloc import threads
from splathloc.scenes.store import read_manifest

_SCENES = ("tractors", "arcade", "castle")


def unposed(bench: Bench) -> None:
    """A whole build from photos without poses, beside pycolmap's default SfM alone."""

    def rows() -> Iterator[list[object]]:
        for name in (name for name in _SCENES if name in bench.names):
            shutil.rmtree(work := bench.scratch / "unposed", ignore_errors=True)
            photos = shutil.copytree(bench.scenes / name / "mapping/images", work / "photos")
            flags = "--preset", bench.preset, "--device", bench.device
            ours = measured("splathloc", "build", photos, work / "map", *flags).seconds
            theirs = measured(__name__, photos, work / "colmap").seconds
            models = [pycolmap.Reconstruction(each.parent) for each in work.glob("colmap/*/images.bin")]
            placed = (
                len(read_manifest(work / "map").views),
                max((m.num_reg_images() for m in models), default=0),
            )
            yield [name, placed[0], f"{ours:.0f} s", placed[1], f"{theirs:.0f} s", f"{ours / theirs:.2f}"]

    header = ["Scene", "Photos placed", "Whole build", "Placed by pycolmap", "Its SfM", "Ratio"]
    print_table("Builds without poses", header, rows())


def _default_sfm(photos: Path, out: Path) -> None:
    out.mkdir()
    database, count = out / "database.db", {"num_threads": threads.available()}
    pycolmap.extract_features(database, photos, extraction_options=count)
    pycolmap.match_exhaustive(database, matching_options=count)
    pycolmap.incremental_mapping(database, photos, out, count)


if __name__ == "__main__":
    _default_sfm(*map(Path, sys.argv[1:]))
