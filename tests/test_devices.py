import logging
import sys
import types
from dataclasses import replace

import numpy as np
import pytest
import torch

from splathloc.devices import driver, is_fatal, resolve_device
from splathloc.errors import InputError
from splathloc.scenes.index import ViewIndex
from splathloc.splats.cuda import GsplatRenderer
from tests.simulated_cuda import simulated_cuda


@pytest.mark.parametrize(
    ("name", "expected"), [("auto", "cuda:0"), ("cpu", "cpu"), ("cuda", "cuda:0"), ("cuda:1", "cuda:1")]
)
def test_a_name_gives_its_device(machine, caplog, name, expected):
    machine.gpus = 2
    assert resolve_device(name) == torch.device(expected)
    assert not caplog.records


@pytest.mark.parametrize("hidden", [False, True], ids=["no card", "hidden card"])
def test_auto_takes_the_cpu_in_silence_where_there_is_no_gpu(machine, monkeypatch, caplog, hidden):
    machine.gpus = 0
    if hidden:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    else:
        machine.driver = None
    assert resolve_device("auto").type == "cpu"
    assert not caplog.records


@pytest.mark.parametrize(
    ("count", "name", "message"),
    [(0, "cuda", "sees no CUDA GPU"), (2, "cuda:2", "there are 2 GPUs"), (2, "mps", "is not one of")],
)
def test_a_device_that_is_not_there_is_an_error_and_never_the_cpu(machine, count, name, message):
    machine.gpus = count
    with pytest.raises(InputError, match=message):
        resolve_device(name)


def torch_without_cuda(machine, patch):
    machine.gpus = 0
    patch.setattr(torch.version, "cuda", None)


def old_driver(machine, _):
    machine.gpus, machine.driver = 0, "570.86.10"


def old_card(machine, _):
    machine.capability = (7, 0)


def card_too_old_for_any_torch(machine, _):
    machine.capability = (6, 1)


def full_card(machine, _):
    machine.free = 40 << 20


def no_nvcc(_, patch):
    patch.setitem(sys.modules, "gsplat.cuda._backend", types.SimpleNamespace(_C=None))


def failing_compiler(_, patch):
    def fail(_):
        raise RuntimeError("Error building extension 'gsplat_cuda'\n" + "nvcc: a complaint\n" * 500)

    patch.setattr(GsplatRenderer, "__init__", fail)


def wrong_render(_, patch):
    render = GsplatRenderer.render

    def dark(*arguments, **options):
        right = render(*arguments, **options)
        return replace(right, colour=right.colour * 0.9)

    patch.setattr(GsplatRenderer, "render", dark)


def wrong_search(_, patch):
    patch.setattr(ViewIndex, "search", lambda *_: (np.ones(1), np.zeros(1, int)))


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        (torch_without_cuda, "Install a CUDA build"),
        (old_driver, "needs NVIDIA driver 580 or later, and this one is 570.86.10"),
        (old_card, "compute capability 7.0, and torch .* needs 7.5"),
        (card_too_old_for_any_torch, "compute capability 6.1, and gsplat needs 7.0"),
        (full_card, "only 40 MiB free"),
        (no_nvcc, "nvcc was not found. Install the toolkit for CUDA 13.0"),
        (failing_compiler, "'gsplat_cuda'. Run `splathloc doctor"),
        (wrong_render, "colour is 10.0% off"),
        (wrong_search, "wrong neighbour"),
    ],
)
def test_on_a_broken_gpu_cuda_stops_and_auto_warns_and_takes_the_cpu(
    machine, monkeypatch, caplog, fault, advice
):
    fault(machine, monkeypatch)
    with pytest.raises(InputError, match=advice) as stopped:
        resolve_device("cuda")
    assert resolve_device("auto").type == "cpu"
    (warning,) = caplog.records
    assert warning.levelno == logging.WARNING
    assert warning.getMessage().partition("cannot be used: ")[2] in str(stopped.value)


@pytest.mark.parametrize(
    ("script", "expected"),
    [("echo 580.65.06; echo 580.65.06", "580.65.06"), ("echo No devices were found; exit 6", None)],
)
def test_the_driver_is_read_from_nvidia_smi(tmp_path, monkeypatch, script, expected):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert driver() is None
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    assert driver() == expected


ILLEGAL_ACCESS = "CUDA error: an illegal memory access was encountered"


def caused_by(cause):
    error = InputError("the map cannot be loaded.")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "fatal"),
    [
        (RuntimeError(ILLEGAL_ACCESS), True),
        (RuntimeError("CUDA error: device-side assert triggered"), True),
        (RuntimeError("CUDA error: uncorrectable ECC error encountered"), True),
        (caused_by(RuntimeError(ILLEGAL_ACCESS)), True),
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB"), False),
        (RuntimeError("CUDA error: out of memory"), False),
        (RuntimeError("an unknown error in some other library"), False),
        (InputError(f"camera {ILLEGAL_ACCESS!r} is not understood."), False),
    ],
)
def test_only_errors_that_cuda_repeats_for_ever_are_fatal(error, fatal):
    assert is_fatal(error) == fatal


def test_after_a_librarys_vague_error_the_gpu_is_asked(machine, monkeypatch):
    def lost(_):
        raise RuntimeError(ILLEGAL_ACCESS)

    resolve_device("cuda")
    vague = RuntimeError("CUDA error: CUBLAS_STATUS_EXECUTION_FAILED when calling `cublasSgemm`")
    monkeypatch.setattr(torch.cuda, "synchronize", lambda _: None)
    assert not is_fatal(vague)
    monkeypatch.setattr(torch.cuda, "synchronize", lost)
    assert is_fatal(vague)


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x.exp()[1:], torch.zeros(1)]),
        lambda x: torch.ones(3)[x.argsort()],
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: x.numpy(),
        lambda x: torch.nn.Linear(3, 1)(x),
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
        lambda x: torch.autograd.grad(x.requires_grad_().square().sum(), x)[0] + torch.ones(3),
    ],
)
def test_the_simulated_gpu_refuses_what_cuda_refuses(slip):
    slip(torch.ones(3))
    with simulated_cuda() as device, pytest.raises((RuntimeError, TypeError), match="device"):
        slip(torch.ones(3).to(device))
