"""The one interface that every rendering back end offers.

All follow gsplat's conventions in its antialiased mode, on a black background, so Gaussians trained
with one back end render the same with another.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.splats.gaussians import Gaussians

CELL = 8  # pixels along the side of one cell of the coarse feature map
CELL_CENTRE = slice(2, 6)  # the rows and columns of a cell whose features are averaged
# Alphas under this take a quarter of a render's time, and move no pose if they are left out.
FAINT = 1 / 32


@dataclass(frozen=True)
class Viewpoint:
    camera_from_map: Pose
    pinhole: Pinhole
    # Gaussians are drawn if the depth of their centre lies between these.
    far: float = 1e10
    near: float = 0.01
    # A back end may leave a Gaussian out wherever its alpha is below this. The default is exact.
    faintest: float = 1 / 255


@dataclass(frozen=True)
class Render:
    colour: Tensor  # (3, H, W) RGB, not clamped above
    depth: Tensor  # (H, W) expected z: the blended depth divided by alpha, and 0 where nothing is drawn
    alpha: Tensor  # (H, W)
    # (ceil(H / 8), ceil(W / 8), F): blended features, averaged over each cell's central 4x4 pixels.
    # A cell that the image's edge cuts is rendered whole.
    features: Tensor | None


class Planes(NamedTuple):
    """What patch alignment needs of a render, on the host. Each is (H, W) float32."""

    grey: np.ndarray
    depth: np.ndarray
    alpha: np.ndarray


class Footprint:
    """Where a training render put the Gaussians. Complete once `backward` has run."""

    visible: Tensor  # (V,) int64 indices of the Gaussians that were drawn
    screen_gradient: Tensor  # (V, 2) gradient of the loss by their projected centres, in pixels


class Renderer(ABC):
    """Stateless, re-entrant, and differentiable in every tensor of the Gaussians."""

    name: str

    @abstractmethod
    def render(
        self,
        gaussians: Gaussians,
        viewpoint: Viewpoint,
        *,
        features: bool = False,
        footprint: Footprint | None = None,
    ) -> Render: ...

    def render_many(
        self, gaussians: Gaussians, viewpoints: Sequence[Viewpoint], *, features: bool = False
    ) -> list[Render]:
        """Renders viewpoints of one size, without gradients."""
        with torch.no_grad():
            return [self.render(gaussians, viewpoint, features=features) for viewpoint in viewpoints]

    def render_grey(self, gaussians: Gaussians, viewpoint: Viewpoint) -> Planes:
        """A back end may leave out the last 1% of the light. The planes leave a GPU in one copy."""
        (render,) = self.render_many(gaussians, [viewpoint])
        return Planes(*torch.stack([render.colour.mean(0), render.depth, render.alpha]).cpu().numpy())
