"""The splats that are sent to the browser, and the point of them that a click meets."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.scenes.scene_map import SceneMap
from splathloc.splats.gaussians import SH_DC
from splathloc.viewer.page_frame import DEPTH, PageFrame

_MIN_OPACITY = 0.02
_MAX_SIZE = 5 * DEPTH  # a larger splat is sky, and its covariance nears the limit of float16
_LARGE = 0.02 * DEPTH  # beyond this, size earns a splat no priority: the largest are mostly floaters
_NEAR = 0.02 * DEPTH  # a click ignores what is closer to the eye
_FAINT = 0.05  # the least opacity along a ray that can be seen
_WIDENINGS = 0, 0.001, 0.003  # radians. From afar, a splat is drawn as at least a pixel, which is about 0.001


@dataclass(frozen=True, eq=False)
class Splats:
    """In the page's frame."""

    centres: np.ndarray  # (N, 3)
    axes: np.ndarray  # (N, 3, 3) unit columns
    sizes: np.ndarray  # (N, 3) standard deviations along them
    colours: np.ndarray  # (N, 3) from 0 to 1
    opacities: np.ndarray  # (N,)
    captures: np.ndarray  # (N,)
    priorities: np.ndarray  # (N,) about how much of the screen each one covers

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def of_block(
        cls, block: SceneMap, capture: int, frame: PageFrame, limit: int, focus: np.ndarray | None
    ) -> Self:
        """At most `limit`. With a (3,) `focus`, those near it come first."""
        gaussians = block.gaussians
        centres = frame.from_block(block.info.frame, gaussians.means.numpy())
        sizes = gaussians.log_scales.exp().numpy() * (block.info.scale / frame.unit)
        opacities = gaussians.opacity_logits.sigmoid().numpy()
        priorities = opacities * np.sort(sizes.clip(max=_LARGE), axis=1)[:, 1:].prod(1)
        if focus is not None:
            priorities = priorities / (1 + np.sum((centres - focus) ** 2, 1) / DEPTH**2) ** 2
        kept = np.flatnonzero((opacities > _MIN_OPACITY) & (sizes.max(1) < _MAX_SIZE))
        kept = kept[_highest(priorities[kept], limit)]
        axes = (
            frame.rotation @ Rotation.from_quat(gaussians.quats.numpy()[kept], scalar_first=True).as_matrix()
        )
        return cls(
            centres[kept].astype(np.float32),
            axes.astype(np.float32),
            sizes[kept],
            (0.5 + SH_DC * gaussians.sh.numpy()[kept, 0]).clip(0, 1),
            opacities[kept],
            np.full(len(kept), capture),
            priorities[kept],
        )

    def merged(self, other: Self, limit: int) -> Self:
        parts = ([getattr(each, field.name) for each in (self, other)] for field in fields(self))
        both = type(self)(*map(np.concatenate, parts))
        return both[_highest(both.priorities, limit)]

    @property
    def covariances(self) -> np.ndarray:
        scaled = self.axes * self.sizes[:, None]
        return scaled @ scaled.swapaxes(1, 2)

    def hit(self, eye: np.ndarray, direction: np.ndarray) -> np.ndarray | None:
        """(3,) the median depth of what is seen along a ray, or None if nothing is."""
        offsets = self.centres - eye
        aside, ahead = np.linalg.norm(np.cross(offsets, direction), axis=1), offsets @ direction
        near = aside < 3 * np.hypot(self.sizes.max(1), _WIDENINGS[-1] * ahead)
        splats = self[near]
        for widening in _WIDENINGS:
            sizes = np.hypot(splats.sizes, widening * ahead[near, None]).clip(min=1e-6)
            # In each splat's own frame, where it is a unit sphere.
            centres = np.einsum("ni,nij->nj", offsets[near], splats.axes) / sizes
            steps = direction @ splats.axes / sizes
            depths = np.sum(centres * steps, 1) / np.sum(steps**2, 1)
            alphas = splats.opacities * np.exp(-np.sum((centres - depths[:, None] * steps) ** 2, 1) / 2)
            order = np.argsort(depths)
            order = order[depths[order] > _NEAR]
            absorbed = 1 - np.cumprod(1 - alphas[order])
            if len(order) and absorbed[-1] > (_FAINT if widening == _WIDENINGS[-1] else 0.5):
                return eye + depths[order[np.searchsorted(absorbed, absorbed[-1] / 2)]] * direction
        return None


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(-values, count)[:count] if len(values) > count else np.arange(len(values))
