"""The C++ kernels: each instruction set against plain torch, and against the processor's limit."""

import ctypes
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.bench import Bench, print_table
from splathloc import threads
from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera, isotropic
from splathloc.kernels.patches import PATCH, align_patches
from splathloc.kernels.pyramid import band_passed, grey_plane
from splathloc.kernels.solver import best_hypothesis, polish
from splathloc.mapping.training.losses import FusedLoss, plain_loss
from splathloc.networks.neighbours import mutual_maxima, mutual_nearest
from splathloc.networks.stack import load_networks
from splathloc.scenes.store import load_map
from splathloc.splats.cpu import CpuRenderer, instruction_sets
from splathloc.splats.reference import ReferenceRenderer
from splathloc.splats.renderer import Viewpoint

_HERE = Path(__file__).parent
# Arithmetic vector instructions in the inner loops, counted from the source.
# For each vector of pixels and each splat, forward and backward. AVX-512 works out every exponential.
_BLEND = {"avx512": (23, 37), "avx2": (16, 31), "portable": (16, 31)}
_SSIM, _PATCH_STEP = 230, 22  # for each vector of pixels
_INLIER_TEST, _REWEIGHTING = 19, 108  # for each vector of hypotheses and each point; for each of points
# Products for each pixel. Winograd's transform saves the rest.
_XFEAT = {"avx512": 4000, "avx2": 2250, "portable": 2250}
_PATCHES, _POINTS, _HYPOTHESES, _SOLVES = 3000, 800, 8192, 20


def kernels(bench: Bench) -> None:
    """Each instruction set against plain torch, and each main kernel against the processor's limit."""
    scene = load_map(bench.map(bench.main)[0])
    lens = scene.info.mapping_camera.pinhole
    lens = lens.scaled(scene.info.focal / lens.fx)
    view = Viewpoint(scene.views.pose(len(scene.views) // 2), lens)
    trained = scene.gaussians.map(lambda tensor: tensor.clone().requires_grad_())
    few, small = (
        scene.gaussians.map(lambda tensor: tensor[::32].clone()),
        Viewpoint(view.camera_from_map, lens.scaled(0.2)),
    )
    expected = ReferenceRenderer().render(few, small).colour
    image = CpuRenderer().render(scene.gaussians, view).colour
    photo, exposure, ones = (
        (255 * image.clamp(0, 1)).byte(),
        torch.tensor([[1.0] * 3, [0.0] * 3]),
        torch.ones_like(image),
    )
    a, b = F.normalize(torch.randn(2, 4800, 64), dim=2)

    def jobs(isa: str) -> dict[str, Callable[[], object]]:
        renderer = CpuRenderer(isa)
        return {
            "small": lambda: renderer.render(few, small),
            "render": lambda: renderer.render(scene.gaussians, view),
            "both ways": lambda: torch.autograd.grad(
                renderer.render(trained, view).colour, trained.means, ones
            ),
            "loss": lambda: FusedLoss.apply(image, photo, None, exposure, isa),
            "matching": lambda: mutual_nearest(a, b, isa),
        }

    def against_torch() -> Iterator[list[str]]:
        leaf = image.clone().requires_grad_()
        plain = [
            _ms(lambda: ReferenceRenderer().render(few, small)),
            _ms(lambda: plain_loss(leaf, photo, None, exposure).backward()),
            _ms(lambda: mutual_maxima(a @ b.T)),
        ]
        yield ["plain torch", "", f"{plain[0]:.0f}", "", "", f"{plain[1]:.0f}", f"{plain[2]:.0f}"]
        for isa in instruction_sets():
            error = (CpuRenderer(isa).render(few, small).colour - expected).abs().mean()
            yield [isa, f"{error:.0e}", *(f"{_ms(job):.1f}" for job in jobs(isa).values())]

    header = [
        "Back end",
        "Small render, mean error",
        "Small render",
        "Render",
        "Render and backward",
        "Loss",
        "Matching 4800 x 4800",
    ]
    print_table(
        f"Kernels, ms, with the {len(scene.gaussians):,} Gaussians of {bench.main}", header, against_torch()
    )

    threads.use(1)
    peak, best = _peak_library(bench.scratch), instruction_sets()[0]
    floats, ms = _limit(peak.float_rounds), {name: _ms(job) for name, job in jobs(best).items()}
    drawn = CpuRenderer().forward(list(scene.gaussians.tensors().values()), None, view, False)[1]
    pairs, lanes, integers = drawn.pairs, peak.lanes(), _limit(peak.integer_rounds)
    vectors = (8 * pairs if best == "avx512" else drawn.lines) * 8 / lanes
    encoder = load_networks("xfeat", "vlad", torch.device("cpu"), None).encoder
    matched = len(a) * len(b) * 64 / (2 if best == "avx2" else 1)  # its bytes take half the instructions
    work = [
        ("Render", vectors * _BLEND[best][0], ms["render"], floats),
        ("Render and backward", vectors * sum(_BLEND[best]), ms["both ways"], floats),
        ("Loss", image.numel() / lanes * _SSIM, ms["loss"], floats),
        ("Matching", matched / peak.products(), ms["matching"], integers),
        (
            "Encoder",
            image[0].numel() * _XFEAT[best] / peak.products(),
            _ms(lambda: encoder.encode(image[None])),
            integers,
        ),
        *((name, count / lanes, took, floats) for name, count, took in _refinement(grey_plane(image), lens)),
    ]
    threads.use(threads.available())
    rows = [
        [name, f"{took:.2f}", f"{count / limit:.2f}", f"{count / limit / took:.0%}"]
        for name, count, took, limit in work
    ]
    title = f"One core with {best}, against its multiply-add rate ({pairs:,} pairs of a tile and a splat)"
    print_table(title, ["Kernel", "ms", "ms at the limit", "Share"], rows)


def _refinement(grey: np.ndarray, lens: Pinhole) -> Iterator[tuple[str, float, float]]:
    """The name, the operations on single floats and the ms of each kernel, on input that fixes its work."""
    random, plane = np.random.default_rng(0), band_passed(grey)
    corners = (PATCH, PATCH), (lens.width - PATCH, lens.height - PATCH)
    centres = np.array(sorted(random.integers(*corners, (_PATCHES, 2)).tolist(), key=lambda xy: xy[::-1]))
    took = _ms(lambda: align_patches(plane, plane, centres, centres))  # each is there after one step
    yield "Patch alignment", _PATCHES * PATCH**2 * _PATCH_STEP, took

    pixels, others = random.uniform(*corners, (2, _POINTS - 1, 2))  # no pose fits, so RANSAC tries them all
    points, origin = lens.lift(others, random.uniform(1, 2, len(others))), Pose.identity()
    took = _ms(lambda: best_hypothesis(pixels, points, None, origin, lens, 4.0, thorough=True))
    yield "RANSAC", _HYPOTHESES * _POINTS * _INLIER_TEST, took

    found = isotropic(others, points, 1.0)[np.arange(_PATCHES) % len(points)]
    took = _ms(lambda: polish(found, PosedCamera(origin, lens), (2.0,) * _SOLVES))
    yield "Pose solve", 2 * _PATCHES * _SOLVES * _REWEIGHTING, took  # in doubles


def _ms(job: Callable[[], object]) -> float:
    """The best of several runs: the others measure the machine's neighbours."""
    times, end = [], time.perf_counter() + 1
    while len(times) < 3 or (len(times) < 30 and time.perf_counter() < end):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return 1000 * min(times)


def _limit(rounds: Callable[[ctypes.c_long], object]) -> float:
    """Vector instructions a millisecond."""
    return 12e6 / _ms(lambda: rounds(ctypes.c_long(1_000_000)))


def _peak_library(scratch: Path) -> ctypes.CDLL:
    include, library = _HERE.parent / "server/splathloc/kernels/csrc", scratch / "peak.so"
    flags = (
        "-O3",
        "-std=c++17",
        "-march=native",
        "-mprefer-vector-width=512",
        "-ffp-contract=fast",
        "-shared",
        "-fPIC",
    )
    subprocess.run(["c++", *flags, "-I", include, _HERE / "peak.cpp", "-o", library], check=True)
    return ctypes.CDLL(str(library))
