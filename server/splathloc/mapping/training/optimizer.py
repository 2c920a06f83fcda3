"""Gaussians under training: their Adam state, and densification as in 3DGS (Kerbl et al., 2023)."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from gsplat.utils import normalized_quat_to_rotmat
from torch import Tensor

from splathloc.geometry.camera import Pinhole
from splathloc.mapping.training.adam import BETAS, adam_step
from splathloc.splats.gaussians import Gaussians, spatial_order
from splathloc.splats.renderer import Footprint, Viewpoint

_SPLIT_SHRINK = 1.6
_TILE_MARGIN = 1.25  # pixels of standard deviation that rounding an outline up to whole tiles adds


class GaussianOptimizer:
    def __init__(self, gaussians: Gaussians, moments: dict[str, Tensor] | None = None) -> None:
        self._adopt(
            gaussians, moments or {name: t.new_zeros(2, *t.shape) for name, t in gaussians.tensors().items()}
        )

    def _adopt(self, gaussians: Gaussians, moments: dict[str, Tensor]) -> None:
        self.gaussians = gaussians.map(lambda tensor: tensor.detach().contiguous().requires_grad_())
        self._moments = moments
        self._pull = gaussians.means.new_zeros(2, len(gaussians))  # summed screen gradients, and their count
        self._mean, self._averaged = self.gaussians.map(Tensor.detach), 0

    @property
    def result(self) -> Gaussians:
        """The mean of the states that `average` has seen since the last pruning, or else the last state."""
        return self._mean

    @torch.no_grad()
    def average(self) -> None:
        """Each step bends the map towards one photo, and the mean over many steps does not (Polyak, 1992)."""
        self._averaged += 1
        if self._averaged == 1:
            self._mean = self.gaussians.map(lambda tensor: tensor.detach().clone())
        for mean, now in zip(self._mean.tensors().values(), self.gaussians.tensors().values(), strict=True):
            mean.lerp_(now, 1 / self._averaged)

    def state(self) -> dict[str, np.ndarray]:
        tensors = self.gaussians.tensors() | {f"moments.{name}": t for name, t in self._moments.items()}
        tensors |= {"pull": self._pull, "averaged": torch.tensor([self._averaged])}
        if self._averaged:
            tensors |= {f"mean.{name}": t for name, t in self._mean.tensors().items()}
        return {name: t.detach().cpu().numpy() for name, t in tensors.items()}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray], device: torch.device) -> Self:
        names = Gaussians.__dataclass_fields__
        optimizer = cls(
            Gaussians(*(torch.from_numpy(state[name]).to(device) for name in names)),
            {name: torch.from_numpy(state[f"moments.{name}"]).to(device) for name in names},
        )
        optimizer._pull = torch.from_numpy(state["pull"]).to(device)
        if averaged := int(state["averaged"][0]):
            mean = Gaussians(*(torch.from_numpy(state[f"mean.{name}"]).to(device) for name in names))
            optimizer._mean, optimizer._averaged = mean, averaged
        return optimizer

    def step(self, number: int, rates: Mapping[str, Tensor]) -> None:
        correction = math.sqrt(1 - BETAS[1] ** (number + 1)) / (1 - BETAS[0] ** (number + 1))
        for name, tensor in self.gaussians.tensors().items():
            if tensor.grad is not None and tensor.numel():
                adam_step(tensor.detach(), tensor.grad, self._moments[name], rates[name] * correction)
            tensor.grad = None

    @torch.no_grad()
    def penalize_overdraw(self, viewpoint: Viewpoint, weight: float) -> None:
        """Adds the gradient of the screen area that the drawn Gaussians cover, as a share of the image.

        A render costs by that area, and left alone, Gaussians grow until dozens lie over every pixel.
        """
        gaussians, pose, lens = self.gaussians, viewpoint.camera_from_map, viewpoint.pinhole
        gradient = gaussians.log_scales.grad
        assert gradient is not None
        drawn = gradient[:, 0].nonzero()[:, 0]
        z = (
            gaussians.means.index_select(0, drawn) @ gradient.new_tensor(pose.rotation[2])
            + pose.translation[2]
        )
        sizes = gaussians.log_scales.index_select(0, drawn).exp() * (lens.fx / z.clamp(min=0.05))[:, None]
        areas = sizes * (sizes.sum(1, keepdim=True) - sizes + _TILE_MARGIN)
        gradient.index_add_(0, drawn, areas * (weight / (lens.width * lens.height)))

    def observe(self, footprint: Footprint, pinhole: Pinhole) -> None:
        x, y = footprint.screen_gradient.unbind(1)
        self._pull[0].index_add_(
            0, footprint.visible, torch.hypot(x * (pinhole.width / 2), y * (pinhole.height / 2))
        )
        self._pull[1].index_add_(0, footprint.visible, torch.ones_like(x))

    @torch.no_grad()
    def densify(
        self,
        target: int,
        threshold: float,
        split_above: float,
        max_scale: float,
        min_opacity: float,
        seed: int,
    ) -> None:
        """Prunes, then doubles those that the images pull on hardest, up to `target` Gaussians in all."""
        old = self.gaussians
        largest = old.log_scales.amax(1).exp()
        alive = (old.opacity_logits.sigmoid() > min_opacity) & (largest < max_scale)
        if not alive.any():
            return
        pull = self._pull[0] / self._pull[1].clamp(min=1) * alive
        room = min(max(0, target - int(alive.sum())), int((pull > threshold).sum()))
        parents = pull.topk(room).indices
        doubled = torch.zeros_like(alive).index_fill_(0, parents, True)
        sources = torch.cat([alive.nonzero()[:, 0], parents])
        new = old.map(lambda tensor: tensor[sources])

        split = (doubled & (largest > split_above))[sources]
        noise = torch.randn(int(split.sum()), 3, generator=torch.Generator().manual_seed(seed)).to(
            largest.device
        )
        axes = normalized_quat_to_rotmat(F.normalize(new.quats[split], dim=1))
        new.means[split] += (axes * (noise * new.log_scales[split].exp())[:, None]).sum(2)
        new.log_scales[split] -= math.log(_SPLIT_SHRINK)

        order = spatial_order(new.means)
        moments = {name: tensor[:, sources[order]] for name, tensor in self._moments.items()}
        fresh = torch.arange(len(sources), device=sources.device) >= len(sources) - room
        for tensor in moments.values():  # without momentum, a clone parts from its parent
            tensor[0, (fresh | split)[order]] = 0
        self._adopt(new.map(lambda tensor: tensor[order]), moments)

    @torch.no_grad()
    def remove(self, unwanted: Tensor) -> None:
        if not unwanted.all():
            moments = {name: tensor[:, ~unwanted] for name, tensor in self._moments.items()}
            self._adopt(self.gaussians.map(lambda tensor: tensor[~unwanted]), moments)

    @torch.no_grad()
    def reset_opacity(self, ceiling: float) -> None:
        self.gaussians.opacity_logits.clamp_(max=math.log(ceiling / (1 - ceiling)))
        self._moments["opacity_logits"].zero_()
