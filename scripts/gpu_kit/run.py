"""Installs the kit on an offline host, and tries splathloc there, most telling first. See docs/gpu.md.

It needs nothing but Python to start. Each step has a time limit, and the next runs whatever became of it.
To skip gsplat's compilation next time, copy gsplat-*.so.xz from the results into the kit. To compile it ahead
without a card, set TORCH_CUDA_ARCH_LIST, and run the steps unpack and kernels.
"""

import argparse
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_DEVICE_TESTS = (
    *("tests/splats/test_cuda.py", "tests/scenes/test_index.py", "tests/cli/test_doctor.py"),
    *("tests/test_cuda_transfers.py", "tests/test_on_cuda.py"),
)
_TOOLKIT = Path("/usr/local/cuda")
_SHOWN_LINES = 12  # of each log
_MIN_SECONDS = 3  # that are worth starting a step for


@dataclass(frozen=True)
class Step:
    name: str
    seconds: float  # its limit
    arguments: Sequence[object]  # Python's


@dataclass(frozen=True)
class Runner:
    work: Path
    report: Path  # every log, in one file
    deadline: float
    patience: float  # multiplies each step's limit

    def run(self, step: Step) -> bool:
        """Ends the step's processes at its limit, and whatever it leaves running."""
        log, start = self.work / f"{step.name.replace(' ', '-')}.log", time.monotonic()
        limit, outcome = min(step.seconds * self.patience, self.deadline - start), "SKIPPED, out of time"
        with log.open("w") as output:
            if limit > _MIN_SECONDS:
                process = subprocess.Popen(
                    [sys.executable, *map(str, step.arguments)],
                    cwd=ROOT,
                    env=os.environ | {"PYTHONUNBUFFERED": "1"},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
                try:
                    outcome = f"FAILED with status {status}" if (status := process.wait(limit)) else "ok"
                except subprocess.TimeoutExpired:
                    outcome = "STOPPED at its time limit"
                finally:
                    _end(process)
        heading = f"== {step.name}: {outcome} ({time.monotonic() - start:.0f} s)"
        lines = log.read_text(errors="replace").splitlines()
        with self.report.open("a") as report:
            report.write("\n".join([heading, *lines, "", ""]))
        print("\n".join([heading, *(f"   {line[:160]}" for line in lines[-_SHOWN_LINES:])]), flush=True)
        return outcome == "ok"


def _end(process: subprocess.Popen[bytes]) -> None:
    """Politely first, since ninja has to pass that on to its compilers."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGTERM)
        time.sleep(1)
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def stages(kit: Path, work: Path, out: Path, device: str) -> list[list[Step]]:
    """The steps of one stage run side by side."""
    site, scenes = work / "site", sorted((kit / "scenes").iterdir(), key=_size, reverse=True)
    pip = "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--upgrade"
    compiling = [Step("install", 240, [*pip, "--target", site, ROOT])]
    if device != "cpu" or "TORCH_CUDA_ARCH_LIST" in os.environ:
        arguments = "scripts/compile_gsplat.py", work / "gsplat", "--reuse", kit, "--keep", out
        compiling.append(Step("kernels", 300, arguments))

    def build(scene: Path) -> Step:
        arguments = scene / "mapping", work / "maps" / scene.name, "--device", device, "--force"
        return Step(f"build {scene.name}", 120, ["-m", "splathloc", "build", *arguments])

    def measure(what: str, scene: Path) -> Step:
        arguments = what, work / "maps" / scene.name, scene / "queries", "--device", device
        return Step(f"{what} {scene.name}", 90, ["scripts/gpu_kit/measure.py", *arguments])

    first, *others = scenes
    trials = [
        Step("doctor", 60, ["-m", "splathloc", "doctor", "--device", device]),
        build(first),
        measure("queries", first),
        measure("batch", first),
        Step("tests", 150, ["-m", "pytest", "-v", "--tb=short", "-p", "no:cacheprovider", *_DEVICE_TESTS]),
        measure("profile", first),
        *(step for scene in others for step in (build(scene), measure("queries", scene))),
    ]
    unpack = Step("unpack", 60, ["-m", "tarfile", "--filter=data", "-e", kit / "packages.tar.xz", site])
    return [[unpack], compiling, *([step] for step in trials)]


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("steps", nargs="*", metavar="STEP", help="run only these, such as: install queries profile")
    add("--device", default="cuda", help="(%(default)s)")
    add("--kit", type=Path, default=ROOT / "build/gpu-kit", help="(%(default)s)")
    add("--work", type=Path, default=ROOT / "build/gpu-host", help="for the packages and maps (%(default)s)")
    add("--out", type=Path, help="for report.txt and the compiled kernels (the same)")
    add("--minutes", type=float, default=9.5, help="the limit of the whole run (%(default)s)")
    add("--patience", type=float, default=1, help="multiplies each step's limit, for a slow host")
    given = parser.parse_args()
    kit, work, out = (path.resolve() for path in (given.kit, given.work, given.out or given.work))
    if not (kit / "packages.tar.xz").is_file():
        parser.error(f"{kit} is not a kit. Make one with `make gpu-kit`, and copy it here")
    planned = stages(kit, work, out, given.device)
    known = dict.fromkeys(step.name.split()[0] for stage in planned for step in stage)
    if not set(given.steps) <= known.keys():
        parser.error(f"the steps are {', '.join(known)}")

    for folder in (work, out):
        folder.mkdir(parents=True, exist_ok=True)
    (report := out / "report.txt").write_text("")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [f"{work}/site", os.environ.get("PYTHONPATH")]))
    os.environ["SPLATHLOC_TEST_DEVICE"] = given.device
    if (_TOOLKIT / "bin/nvcc").exists():  # torch goes by PATH, where nvcc is often a wrapper
        os.environ.setdefault("CUDA_HOME", str(_TOOLKIT))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    runner, failed = Runner(work, report, time.monotonic() + 60 * given.minutes, given.patience), []
    for stage in planned:
        chosen = [step for step in stage if step.name.split()[0] in (given.steps or known)]
        with ThreadPoolExecutor() as beside:
            passed = [beside.submit(runner.run, step) for step in chosen[1:]]
            outcomes = [*map(runner.run, chosen[:1]), *(each.result() for each in passed)]
        failed += [step.name for step, ok in zip(chosen, outcomes, strict=True) if not ok]
    print(
        f"Did not pass: {', '.join(failed)}." if failed else "Every step passed.",
        f"The logs are in {report}.",
    )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
