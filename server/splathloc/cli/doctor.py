"""`splathloc doctor`: what this installation would compute with, and whether that works."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from splathloc.cli.options import Device, Json, Weights
from splathloc.errors import InputError

if TYPE_CHECKING:
    import torch


def doctor(device: Device = "auto", weights: Weights = None, as_json: Json = False) -> None:
    """Say which device, back ends and weights are in use, and check them.

    It exits with 1 if a check fails, also for a GPU that other commands would pass over. --json prints `ok`
    and `detail` for each check.
    """
    from splathloc import threads
    from splathloc.devices import CPU, gpu_named

    threads.configure()
    report = {}
    for name, check in _checks(gpu_named(device) or CPU, weights):
        try:
            report[name] = {"ok": True, "detail": check()}
        except Exception as error:  # a broken installation fails in any way, and the other checks still help
            report[name] = {"ok": False, "detail": str(error) or type(error).__name__}
        if not as_json:
            print(f"{'ok' if report[name]['ok'] else 'FAILED':<7}{name}: {report[name]['detail']}")
    if as_json:
        print(json.dumps(report))
    raise typer.Exit(0 if all(entry["ok"] for entry in report.values()) else 1)


def _checks(device: "torch.device", weights: Path | None) -> Iterator[tuple[str, Callable[[], str]]]:
    from splathloc.devices import CPU, check_gpu
    from splathloc.networks.stack import CHECKPOINTS

    yield (
        "versions",
        lambda: ", ".join(f"{p} {metadata.version(p)}" for p in ("splathloc", "torch", "gsplat")),
    )
    yield "device", partial(_device, device)
    try:
        if device.type == "cuda":
            check_gpu(device)
    except Exception:  # the line above has said why, and the rest can still be checked
        device = CPU
    yield "instruction set", _instruction_set
    yield "renderer", partial(_renderer, device)
    yield "index", partial(_index, device)
    for role in CHECKPOINTS:
        if role != "xfeat refiner":  # it shares the encoder's file
            yield role, partial(_network, role, device, weights)


def _device(device: "torch.device") -> str:
    import torch

    from splathloc.devices import check_gpu, driver

    if device.type == "cuda":
        check_gpu(device)
        gpu = torch.cuda.get_device_properties(device)
        return (
            f"{device}, {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, compute capability "
            f"{gpu.major}.{gpu.minor}, CUDA {torch.version.cuda}, driver {driver() or 'unknown'}"
        )
    cuda = (
        "sees a GPU" if torch.cuda.is_available() else "sees no GPU" if torch.version.cuda else "has no CUDA"
    )
    return f"cpu, {torch.get_num_threads()} threads; this torch {cuda}"


def _instruction_set() -> str:
    from splathloc.splats.cpu import CpuRenderer, instruction_sets

    return f"{CpuRenderer().isa}, of {', '.join(instruction_sets())}"


def _renderer(device: "torch.device") -> str:
    from splathloc.devices import check_renderer

    renderer, standard = check_renderer(device)
    return f"{renderer}, which agrees with the {standard} renderer"


def _index(device: "torch.device") -> str:
    packages = sorted(set(metadata.packages_distributions().get("faiss", [])))
    if len(packages) > 1:
        raise InputError(
            f"{' and '.join(packages)} have overwritten each other. Uninstall both, and install faiss-cpu."
        )
    import faiss

    from splathloc.devices import check_index

    check_index(device)
    return f"faiss {faiss.__version__} on cpu" if device.type == "cpu" else f"torch on {device}"


def _network(role: str, device: "torch.device", folder: Path | None) -> str:
    from splathloc.networks.stack import CHECKPOINTS, load_role
    from splathloc.networks.weights import locate

    checkpoint = CHECKPOINTS[role]
    if not checkpoint.package and not (folder and (folder / checkpoint.name).exists()):
        return f"no {checkpoint.name}; only the paper's networks need it"
    _, digests = load_role(role, device, folder)
    digest = digests[checkpoint.name][:12]
    return f"{locate(checkpoint, folder)}, SHA-256 {digest}, licence: {checkpoint.licence}"
