"""Runs sections of the benchmark, and prints each as a Markdown table."""

import argparse
import os
import platform
import shutil
from pathlib import Path

import torch

from benchmarks.ablation import ablation
from benchmarks.accuracy import hard, refusals, worlds
from benchmarks.bench import Bench
from benchmarks.building import building
from benchmarks.cameras import cameras
from benchmarks.comparison import comparison
from benchmarks.extension import extension
from benchmarks.fresh import fresh
from benchmarks.kernels import kernels
from benchmarks.many_scenes import many_scenes, unnamed
from benchmarks.more_revisits import more_revisits
from benchmarks.ratios import ratios
from benchmarks.refresh import refresh
from benchmarks.robots import odometry, rigs
from benchmarks.score import score
from benchmarks.slow_link import slow_link
from benchmarks.speed import load, speed
from benchmarks.unposed import unposed
from benchmarks.viewer import viewer
from splathloc import threads
from splathloc.devices import resolve_device

SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        comparison,
        cameras,
        score,
        more_revisits,
        rigs,
        odometry,
        unnamed,
        many_scenes,
        ratios,
        speed,
        kernels,
        load,
        slow_link,
        hard,
        refusals,
        unposed,
        extension,
        refresh,
        fresh,
        viewer,
        building,
        worlds,
        ablation,
    )
}


def main() -> None:
    parser = _parser()
    given = parser.parse_intermixed_args()
    if not given.scenes:
        parser.error("name the folder of scenes with --scenes or SPLATHLOC_TEST_SCENES")
    found = sorted(path.parent.name for path in given.scenes.glob("*/mapping"))
    if unknown := set(given.sections) - SECTIONS.keys():
        parser.error(f"no section is called {', '.join(sorted(unknown))}")
    if missing := {given.main, given.small, *given.only} - set(found):
        parser.error(f"{given.scenes} has no {', '.join(sorted(missing))}; see --main, --small and --only")
    if given.every < 1:
        parser.error("--every must be at least 1")
    for kept in ("maps", "baseline", "queries", "captures", "evidence") if given.fresh else ():
        shutil.rmtree(given.scratch / kept, ignore_errors=True)
    given.scratch.mkdir(parents=True, exist_ok=True)

    threads.configure()
    device = resolve_device(given.device)
    bench = Bench(
        scenes=given.scenes.resolve(),
        names=given.only or found,
        main=given.main,
        small=given.small,
        scratch=given.scratch.resolve(),
        device=str(device),
        preset=given.preset,
        every=given.every,
    )
    print(f"{_hardware(device)}, torch {torch.__version__}, preset {bench.preset}.")
    if (bench.scratch / "maps").exists():
        print("Maps, build costs and baseline results of earlier runs are reused. --fresh remakes them.")
    for name in given.sections or SECTIONS:
        SECTIONS[name](bench)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        epilog="sections:\n" + "\n".join(f"  {name:<14}{run.__doc__}" for name, run in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="default: all")
    add(
        "--scenes",
        type=Path,
        default=os.environ.get("SPLATHLOC_TEST_SCENES") or None,
        help="holds NAME/{mapping,queries}",
    )
    add(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="a scene, for the sections that take several",
    )
    add("--main", default="kitchen", metavar="NAME", help="the scene of the one-scene sections (%(default)s)")
    add("--small", default="kitchen-sparse", metavar="NAME", help="the scene of worlds (%(default)s)")
    add("--every", type=int, default=1, metavar="N", help="take every Nth query")
    add("--device", default="auto")
    add("--preset", default="default", choices=["fast", "default", "paper"])
    add("--scratch", type=Path, default=Path("build/bench"), help="keeps maps and results (%(default)s)")
    add("--fresh", action="store_true", help="discard what the scratch folder keeps")
    return parser


def _hardware(device: torch.device) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    gpu = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return f"{name}{gpu}, cores: {threads.available()}"


if __name__ == "__main__":
    main()
