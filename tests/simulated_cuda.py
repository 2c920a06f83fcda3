"""A stand-in GPU that computes on the CPU but keeps CUDA's rules, so that a stray host tensor fails here.

Meta and fake tensors hold no values, and the pipeline branches on values. So the tensors stay real, and
memory that "is on the GPU" carries a mark. An operation that mixes marked and unmarked memory raises, as do
`.numpy()` and a host generator on marked memory.
"""

import contextlib
import sys
import threading
import types

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from splathloc import devices

CUDA = torch.device("cuda", 0)
_autocast = torch.autocast
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as"}
_PRODUCTS = {"conv1d", "conv2d", "conv_transpose2d", "linear", "matmul"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}


def on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "on_gpu", False)


def mark(result):
    with torch._C.DisableTorchFunction():
        for tensor in _tensors(result):
            tensor.untyped_storage().on_gpu = True
    return result


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _is_cuda(device):
    return str(device).startswith("cuda")


def _product_in_half(func, args, kwargs):
    """Rounds as tensor cores do. Most CPUs' own float16 kernels are far too slow."""
    with _autocast("cpu", enabled=False):
        return func(*tree_map_only(Tensor, lambda x: x.half().float(), args), **kwargs).half()


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.on_gpu = _is_cuda(device)
        return generator


class _MarkEverything(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        return mark(result) if any(map(on_gpu, _tensors((args, kwargs)))) else result


class _CudaRules(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            attribute = getattr(func.__self__, "__name__", None)
            return answers[attribute] if attribute in answers and on_gpu(args[0]) else func(*args)
        if name in ("to", "cpu", "cuda"):
            return self._move(name, args, kwargs)
        if name in ("_parse_to", "device"):
            return func(*args, **kwargs)

        tensors = _tensors((args, kwargs))
        marked = any(map(on_gpu, tensors))
        if name in ("backward", "grad") and marked:
            with _MarkEverything():
                return func(*args, **kwargs)
        if name in ("numpy", "__array__", "__dlpack__") and marked and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if kwargs.get("device") is not None:
            marked = _is_cuda(kwargs["device"])
            kwargs["device"] = "cpu" if marked else kwargs["device"]
            if name in ("as_tensor", "asarray"):
                return self._move("to", (func(*args, **kwargs), CUDA if marked else "cpu"), {})
        elif name.startswith("new_") or name in _MAY_MIX:
            marked = on_gpu(args[0])
        elif marked:
            self._check(name, args, tensors)
        generator = kwargs.get("generator")
        if generator is not None and getattr(generator, "on_gpu", False) != marked:
            raise RuntimeError(f"{name}: the generator is on another device than the tensor")
        in_half = name in _PRODUCTS and torch.is_autocast_enabled("cpu")
        result = _product_in_half(func, args, kwargs) if in_half else func(*args, **kwargs)
        if marked:  # but a host argument that is handed back, as by broadcast_tensors, stays where it is
            mark([out for out in _tensors(result) if not any(out is given for given in tensors)])
        return result

    @staticmethod
    def _check(name, args, tensors):
        if name in _INDEXING:  # a GPU tensor takes indices from the host, but not the other way round
            stray = not on_gpu(args[0]) and any(on_gpu(index) and index.ndim for index in _tensors(args[1]))
            plain = name == "__setitem__" and not _tensors(args[1])  # assigning to a slice is a copy
            tensors = [] if plain or name == "__getitem__" else [args[0], *_tensors(args[2:])]
        else:
            stray = name.endswith("_") and not name.endswith("__") and not on_gpu(tensors[0])
        if stray or (any(map(on_gpu, tensors)) and any(t.ndim and not on_gpu(t) for t in tensors)):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, found cuda:0 and cpu")

    @staticmethod
    def _move(name, args, kwargs):
        tensor, *rest = args
        to_gpu = {"cpu": False, "cuda": True, "to": on_gpu(tensor)}[name]
        if "device" in kwargs:
            rest.insert(0, kwargs.pop("device"))
        if rest and isinstance(rest[0], Tensor):
            to_gpu = on_gpu(rest[0])
        elif rest and isinstance(rest[0], str | torch.device):
            to_gpu, rest[0] = _is_cuda(rest[0]), "cpu"
        moved = tensor.to(*rest, **kwargs) if name == "to" else tensor
        if moved is tensor and to_gpu != on_gpu(tensor):
            moved = tensor.clone()
        return mark(moved) if to_gpu else moved


@contextlib.contextmanager
def simulated_cuda():
    """Gives the device. The rules hold in this thread and in those that start inside the block."""
    from splathloc.networks import stack
    from tests.splats import gsplat_kernels

    bootstrap = threading.Thread._bootstrap_inner

    def bootstrap_with_rules(thread):
        with _CudaRules():
            bootstrap(thread)

    def autocast_on_cpu(device_type, dtype=None, **options):
        return _autocast("cpu", (dtype or torch.float16) if device_type == "cuda" else dtype, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threading.Thread, "_bootstrap_inner", bootstrap_with_rules)
        patch.setattr(stack, "_loaded", {})
        patch.setitem(sys.modules, "gsplat.cuda._backend", types.SimpleNamespace(_C=gsplat_kernels))
        patch.setattr(torch, "autocast", autocast_on_cpu)
        patch.setattr(torch, "Generator", _Generator)
        with _CudaRules():
            yield CUDA


@pytest.fixture
def machine(monkeypatch):
    """A simulated GPU that torch also reports. Change the fields to break it."""
    state = types.SimpleNamespace(gpus=1, driver="580.65.06", capability=(8, 6), free=8 << 30)

    def card(_):
        major, minor = state.capability
        return types.SimpleNamespace(name="A GPU", total_memory=8 << 30, major=major, minor=minor)

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "driver", lambda: state.driver)
    monkeypatch.setattr(devices, "_in_use", set())
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: state.gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: state.gpus)
    monkeypatch.setattr(torch.cuda, "get_device_properties", card)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_120", "compute_120"])
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (state.free, 8 << 30))
    with simulated_cuda():
        yield state


@pytest.fixture
def gpu(device):
    """The real GPU under `make test-gpu`, and otherwise the stand-in."""
    real = device.type == "cuda"
    with contextlib.nullcontext(devices.resolve_device(device)) if real else simulated_cuda() as chosen:
        yield chosen
