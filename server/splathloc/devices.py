"""Which device to compute on, whether it works, and whether it still does."""

import logging
import os
import re
import subprocess

import torch

from splathloc.errors import InputError
from splathloc.scenes.index import ViewIndex
from splathloc.splats.backends import renderer_for
from splathloc.splats.cpu import CpuRenderer
from splathloc.splats.reference import ReferenceRenderer
from splathloc.splats.sample import VIEWPOINT, sample_gaussians

CPU = torch.device("cpu")
_MIN_DRIVER = {12: 525, 13: 580}  # by CUDA's major version
_MIN_CAPABILITY = 7  # gsplat's kernels do not compile for older cards
_MIN_FREE_BYTES = 256 << 20  # for cuBLAS, the networks and a small map
_MAX_RENDER_ERROR = 1e-3  # relative
_OTHER_TORCH = "install a torch built for an older CUDA, as docs/gpu.md describes"

_FROM_CUDA = re.compile(r"CUDA (driver )?error|CUBLAS_STATUS|CUDNN_STATUS|cuDNN|cudaMalloc error")
# CUDA's wording of the errors that every later call repeats.
_STICKY = re.compile(
    "illegal memory access|illegal instruction|misaligned address|device-side assert|hardware stack error"
    "|unspecified launch failure|launch timed out|invalid program counter|uncorrectable|unknown error"
)

_logger = logging.getLogger(__name__)
_in_use: set[torch.device] = set()


def resolve_device(name: str | torch.device) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `cuda:N`. A GPU has to render and search correctly first.

    If it does not, `auto` logs a warning and gives the CPU, and the others raise.
    """
    gpu = gpu_named(name)
    if gpu is None:
        return CPU
    try:
        _prove(gpu)
    except Exception as error:  # a broken installation fails in any way
        cause = str(error) if isinstance(error, InputError) else _summary(error)
        if str(name) != "auto":
            raise InputError(f"device {gpu} cannot be used: {cause} Or pass --device cpu.") from error
        _logger.warning("Using the CPU, because device %s cannot be used: %s", gpu, cause)
        return CPU
    _in_use.add(gpu)
    return gpu


def gpu_named(name: str | torch.device) -> torch.device | None:
    """The GPU that a name asks for, working or not. `auto` asks for one wherever there is a card."""
    name = str(name)
    if name == "cpu":
        return None
    if name == "auto":
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
        return torch.device("cuda", 0) if torch.cuda.is_available() or (not hidden and driver()) else None
    if not (match := re.fullmatch(r"cuda(?::(\d{1,2}))?", name)):
        raise InputError(f"device {name!r} is not one of auto, cpu, cuda or cuda:N.")
    return torch.device("cuda", int(match[1] or 0))


def is_fatal(error: BaseException) -> bool:
    """Whether CUDA is lost to this process, so that only a new one can compute. A full GPU is not fatal."""
    messages, seen = [], set()
    link: BaseException | None = error
    while link is not None and id(link) not in seen:
        seen.add(id(link))
        if isinstance(link, RuntimeError) and _FROM_CUDA.search(str(link)):  # others may quote a client
            messages.append(str(link))
        link = link.__cause__ or link.__context__
    # cuBLAS and cuDNN only say that they failed, so the GPU is asked.
    return bool(messages) and (any(map(_STICKY.search, messages)) or not all(map(_responds, tuple(_in_use))))


def driver() -> str | None:
    """The NVIDIA driver's version, if there is a card. It needs no CUDA in torch."""
    command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        listed = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    return match[0] if (match := re.match(r"\d+(\.\d+)*", listed)) else None


def check_gpu(gpu: torch.device) -> None:
    """Raises if torch's build, the driver or the card rules this GPU out."""
    built = f"torch {torch.__version__}"
    if not torch.cuda.is_available():
        if not torch.version.cuda:
            raise InputError(f"{built} sees no CUDA GPU, because it has no CUDA. Install a CUDA build of it.")
        found, needed = driver(), _MIN_DRIVER.get(int(torch.version.cuda.split(".")[0]), 0)
        if found and int(found.split(".")[0]) < needed:
            raise InputError(
                f"{built} is built for CUDA {torch.version.cuda}, which needs NVIDIA driver {needed} or "
                f"later, and this one is {found}. Upgrade the driver, or {_OTHER_TORCH}."
            )
        raise InputError(f"{built} sees no CUDA GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES.")
    if gpu.index >= (count := torch.cuda.device_count()):
        raise InputError(f"there are {count} GPUs, numbered from 0. Choose one of them.")
    card = torch.cuda.get_device_properties(gpu)
    if card.major < _MIN_CAPABILITY:
        raise InputError(
            f"{card.name} has compute capability {card.major}.{card.minor}, and gsplat needs "
            f"{_MIN_CAPABILITY}.0 or more. Use a newer card."
        )
    oldest = min(map(int, re.findall(r"\d+", " ".join(torch.cuda.get_arch_list()))), default=0)
    if 10 * card.major + card.minor < oldest:
        raise InputError(
            f"{card.name} has compute capability {card.major}.{card.minor}, and {built} needs "
            f"{oldest / 10:.1f} or more. Use a newer card, or {_OTHER_TORCH}."
        )
    if (free := torch.cuda.mem_get_info(gpu)[0]) < _MIN_FREE_BYTES:
        raise InputError(f"{card.name} has only {free >> 20} MiB free. Stop what else is using it.")


def check_renderer(device: torch.device) -> tuple[str, str]:
    """Holds a GPU to the CPU back end, and that to the reference. Gives the names of the two."""
    renderer, standard = renderer_for(device), CpuRenderer() if device.type == "cuda" else ReferenceRenderer()
    found = vars(renderer.render(sample_gaussians().to(device), VIEWPOINT, features=True))
    expected = vars(standard.render(sample_gaussians(), VIEWPOINT, features=True))
    for name, image in expected.items():
        error = float((found[name].cpu() - image).norm() / image.norm())
        if not error < _MAX_RENDER_ERROR:
            raise InputError(
                f"{renderer.name}'s {name} is {error:.1%} off the {standard.name} renderer's. "
                "Install splathloc again, and have its kernels compiled afresh."
            )
    return renderer.name, standard.name


def check_index(device: torch.device) -> None:
    descriptors = torch.eye(8)
    if ViewIndex(descriptors, device).search(descriptors[5].to(device), 1)[1].tolist() != [5]:
        raise InputError(
            "a search among place descriptors finds the wrong neighbour. Install splathloc again."
        )


def _prove(gpu: torch.device) -> None:
    check_gpu(gpu)
    check_renderer(gpu)
    check_index(gpu)


def _summary(error: Exception) -> str:
    """A compiler's failure runs to hundreds of lines."""
    first = str(error).strip().partition("\n")[0][:200].rstrip(".")
    return f"{type(error).__name__}: {first}. Run `splathloc doctor --device cuda` for the whole error."


def _responds(gpu: torch.device) -> bool:
    try:
        torch.cuda.synchronize(gpu)
    except RuntimeError:
        return False
    return True
