"""The CPU back end: the C++ rasterizer behind torch's autograd."""

import math
from collections.abc import Sequence
from queue import Empty, LifoQueue
from typing import Any

import numpy as np
import torch
from torch import Tensor

from splathloc.kernels import loader as kernels
from splathloc.kernels.loader import array, instruction_sets
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.renderer import CELL, Footprint, Planes, Render, Renderer, Viewpoint

__all__ = ["CpuRenderer", "instruction_sets"]

_Images = tuple[Tensor, Tensor, Tensor, Tensor | None]
# Workspaces that no render is using, by instruction set. All maps share them.
_idle: dict[str, LifoQueue[Any]] = {}


class CpuRenderer(Renderer):
    name = "cpu"

    def __init__(self, isa: str | None = None) -> None:
        self.isa = isa or kernels.default_isa()
        self.kernels = kernels.load(self.isa)
        self.idle = _idle.setdefault(self.isa, LifoQueue())

    def render(
        self,
        gaussians: Gaussians,
        viewpoint: Viewpoint,
        *,
        features: bool = False,
        footprint: Footprint | None = None,
    ) -> Render:
        tensors = list(gaussians.tensors().values())
        training = any(tensor.requires_grad for tensor in tensors)
        if training and torch.is_grad_enabled():
            return Render(*_Rasterize.apply(self, viewpoint, features, footprint, *tensors))
        bounds = None if training else gaussians.block_bounds
        images, workspace = self.forward(tensors, bounds, viewpoint, features)
        self.idle.put(workspace)
        return Render(*images)

    def render_grey(self, gaussians: Gaussians, viewpoint: Viewpoint) -> Planes:
        workspace, pinhole = self._workspace(), viewpoint.pinhole
        planes = np.empty((3, pinhole.height, pinhole.width), np.float32)
        scene = [array(tensor) for tensor in gaussians.tensors().values()], array(gaussians.block_bounds)
        self.kernels.render_grey(workspace, *scene, *_arguments(viewpoint), planes, torch.get_num_threads())
        self.idle.put(workspace)
        return Planes(*planes)

    def forward(
        self, tensors: Sequence[Tensor], bounds: Tensor | None, viewpoint: Viewpoint, features: bool
    ) -> tuple[_Images, Any]:
        workspace, pinhole = self._workspace(), viewpoint.pinhole
        size = pinhole.height, pinhole.width
        cells = math.ceil(pinhole.height / CELL), math.ceil(pinhole.width / CELL), tensors[-1].shape[1]
        images = (
            torch.empty(3, *size),
            torch.empty(size),
            torch.empty(size),
            torch.empty(cells) if features else None,
        )
        self.kernels.render(
            workspace,
            [array(tensor) for tensor in tensors],
            array(bounds),
            *_arguments(viewpoint),
            [array(image) for image in images],
            torch.get_num_threads(),
        )
        return images, workspace

    def _workspace(self) -> Any:
        try:
            return self.idle.get_nowait()
        except Empty:
            return self.kernels.Workspace()


def _arguments(viewpoint: Viewpoint) -> tuple[np.ndarray, tuple[float, ...], int, int]:
    pinhole = viewpoint.pinhole
    lens = pinhole.fx, pinhole.fy, pinhole.cx, pinhole.cy, viewpoint.near, viewpoint.far, viewpoint.faintest
    return viewpoint.camera_from_map.matrix.astype(np.float32), lens, pinhole.width, pinhole.height


class _Rasterize(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        renderer: CpuRenderer,
        viewpoint: Viewpoint,
        features: bool,
        footprint: Footprint | None,
        *tensors: Tensor,
    ) -> _Images:
        images, ctx.workspace = renderer.forward(tensors, None, viewpoint, features)
        ctx.renderer, ctx.footprint = renderer, footprint
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, *images)
        return images

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.workspace is None:
            raise RuntimeError("a CPU render can be differentiated only once")
        saved = ctx.saved_tensors
        tensors, images = saved[:6], saved[6:]
        by_colour, by_depth, by_alpha, by_features = upstream
        geometry = any(ctx.needs_input_grad[4:9])
        if geometry and by_colour is None:
            by_colour = torch.zeros_like(images[0])
        wanted = [geometry] * 5 + [by_features is not None]
        gradients = [torch.zeros(t.shape) if want else None for t, want in zip(tensors, wanted, strict=True)]
        screen_gradient = torch.zeros(len(tensors[0]), 2) if geometry else None
        ctx.renderer.kernels.render_backward(
            ctx.workspace,
            [array(tensor) for tensor in tensors],
            [array(image) for image in images],
            [array(image) for image in (by_colour if geometry else None, by_depth, by_alpha, by_features)],
            [array(gradient) for gradient in gradients],
            array(screen_gradient),
            torch.get_num_threads(),
        )
        if ctx.footprint is not None and screen_gradient is not None:
            drawn = np.zeros(len(screen_gradient), bool)
            ctx.renderer.kernels.mark_drawn(ctx.workspace, drawn)
            ctx.footprint.visible = torch.from_numpy(drawn.nonzero()[0])
            ctx.footprint.screen_gradient = screen_gradient.index_select(0, ctx.footprint.visible)
        ctx.renderer.idle.put(ctx.workspace)
        ctx.workspace = None
        return None, None, None, None, *gradients
