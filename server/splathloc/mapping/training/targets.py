"""The photos as a training step needs them. Each is used in many steps, so they are kept while they fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.mapping.depth.stereo import DepthGrid
from splathloc.mapping.views import MappingView, resized

_THUMBNAIL = 8  # by which it is smaller than the full-size photo
_KEPT_BYTES = 100 << 20


@dataclass(frozen=True)
class KnownDepths:
    at: np.ndarray  # (M,) indices into a flattened image
    inverse: np.ndarray  # (M,) 1 / z
    weights: np.ndarray  # (M,)
    cells: int  # of the grid, known or not


@dataclass(frozen=True)
class Target:
    """One photo at one size."""

    pinhole: Pinhole
    colour: np.ndarray  # (H, W, 3) uint8
    keep: np.ndarray | None  # (H, W) bool
    sky: np.ndarray | None  # (H, W) bool
    sky_colour: np.ndarray | None  # (3,) from 0 to 1, if any sky shows
    thumbnail: np.ndarray  # (h, w, 3) from 0 to 1
    unmasked: np.ndarray  # (h, w) bool
    static: np.ndarray | None  # (h, w) bool: what stereo has found in several photos
    depths: KnownDepths | None  # only keyframes have them

    @property
    def nbytes(self) -> int:
        fields = [*vars(self).values(), *(vars(self.depths).values() if self.depths else ())]
        return sum(each.nbytes for each in fields if isinstance(each, np.ndarray))


class Targets:
    """Of one size at a time."""

    def __init__(self, views: Sequence[MappingView]) -> None:
        self._views, self._kept, self._shrink, self._bytes = views, dict[int, Target](), 0, 0

    def get(self, index: int, shrink: int) -> Target:
        if shrink != self._shrink:
            self._kept, self._shrink, self._bytes = {}, shrink, 0
        if (target := self._kept.get(index)) is None:
            target = _target(self._views[index], shrink)
            if self._bytes < _KEPT_BYTES:  # the views come in turn, so evicting one would gain nothing
                self._kept[index], self._bytes = target, self._bytes + target.nbytes
        return target


def _target(view: MappingView, shrink: int) -> Target:
    pixels, grid, lens = view.pixels(), DepthGrid.of(view), view.pinhole.scaled(1 / shrink)
    size, small = ((each.width, each.height) for each in (lens, view.pinhole.scaled(1 / _THUMBNAIL)))
    colour = resized(pixels.colour, size)
    keep, sky = (None if mask is None else resized(mask, size) == 255 for mask in (pixels.keep, pixels.sky))
    sky_colour = None
    if sky is not None and sky.any():
        sky_colour = np.divide(cv2.mean(colour, sky.view(np.uint8))[:3], 255)
    return Target(
        lens,
        colour,
        keep,
        sky,
        sky_colour,
        thumbnail=resized(colour, small) / np.float32(255),
        unmasked=np.ones(small[::-1], bool) if pixels.keep is None else resized(pixels.keep, small) == 255,
        static=None if grid is None else resized((grid.weights == 1).astype(np.float32), small) > 0.3,
        depths=None if grid is None else _known_depths(grid, view.pinhole, lens),
    )


def _known_depths(grid: DepthGrid, full: Pinhole, lens: Pinhole) -> KnownDepths:
    known = grid.weights > 0
    x, y = (grid.pixels[known] * (lens.width / full.width, lens.height / full.height)).astype(int).T
    at = y.clip(max=lens.height - 1) * lens.width + x.clip(max=lens.width - 1)
    return KnownDepths(at, grid.inverse[known], grid.weights[known], known.size)
