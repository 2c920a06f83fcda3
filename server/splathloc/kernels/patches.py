"""Sub-pixel alignment of 16x16 patches between a render and the query. It always runs on the host."""

from dataclasses import dataclass

import numpy as np
import torch

from splathloc.geometry.solver import Correspondences, PosedCamera
from splathloc.kernels import loader as kernels
from splathloc.kernels.solver import camera_arguments, room_for
from splathloc.lazy import lazy

PATCH = 16
ITERATIONS = 8
ALIKE = 0.6  # the correlation above which a patch looks the same in both images


@dataclass(frozen=True)
class PatchFits:
    table: np.ndarray  # (M, 8) float32. Each row is a PatchFit, which csrc/kernels.h describes

    @property
    def pixels(self) -> np.ndarray:
        """(M, 2) where each patch's centre lies in the target."""
        return self.table[:, :2]

    @property
    def correlation(self) -> np.ndarray:
        """(M,) zero-mean and normalised; 0 for a blank patch or one that left the image."""
        return self.table[:, 2]


@dataclass(frozen=True)
class Alignment:
    """One level's patches: all that show a mapped surface and fall inside the query."""

    level: int
    found: Correspondences  # in pixels of level 0
    fits: PatchFits

    @lazy
    def alike(self) -> np.ndarray:
        """(M,) which patches look the same in both images."""
        return self.fits.correlation > ALIKE

    @lazy
    def usable(self) -> Correspondences:
        return self.found[self.alike]


def align_patches(
    source: np.ndarray, target: np.ndarray, centres: np.ndarray, guesses: np.ndarray, isa: str | None = None
) -> PatchFits:
    """For float32 planes, (M, 2) whole `centres` in the source, and their `guesses` in the target."""
    fits = np.empty((len(centres), 8), np.float32)
    whole, starts = np.ascontiguousarray(centres, np.int32), np.ascontiguousarray(guesses, np.float32)
    kernels.load(isa).align_patches(source, target, whole, starts, ITERATIONS, fits, torch.get_num_threads())
    return PatchFits(fits)


@dataclass(frozen=True)
class RenderedLevel:
    grey: np.ndarray  # (h, w) band-passed
    size: int  # of its pixels, in those of the rest
    camera: PosedCamera
    depth: np.ndarray  # (H, W)
    alpha: np.ndarray  # (H, W)
    solid: float  # the alpha above which a pixel shows a surface

    @property
    def planes(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(plane) for plane in (self.grey, self.depth, self.alpha)]


@dataclass(frozen=True)
class QueryLevel:
    grey: np.ndarray  # (h, w) band-passed
    size: int  # of its pixels, in those of the rest
    camera: PosedCamera  # that places the patches
    covered: np.ndarray | None  # (H, W) which pixels the photo covers


class RoomForPatches:
    """Arrays that a kernel fills with the patches of a grid over an (h, w) plane."""

    def __init__(self, shape: tuple[int, ...], stride: int, isa: str | None = None) -> None:
        rows, columns = (kernels.load(isa).grid_length(side, stride) for side in shape)
        self.arrays, self.fits = room_for(rows * columns), np.empty((rows * columns, 8), np.float32)

    def first(self, count: int) -> tuple[Correspondences, PatchFits]:
        return Correspondences(*(array[:count] for array in self.arrays)), PatchFits(self.fits[:count])


def align_level(
    render: RenderedLevel, query: QueryLevel, stride: int, trusted_from: float | None, isa: str | None = None
) -> tuple[Correspondences, PatchFits]:
    """Those of a grid of the render's patches that show a surface and fall inside the query.

    With `trusted_from`, a patch counts only as far as those around it reach that correlation, near where
    they were put. The correspondences are in the pixels of the query's camera.
    """
    room = RoomForPatches(render.grey.shape, stride, isa)
    count = kernels.load(isa).align_level(
        *(render.planes, render.size, *camera_arguments(render.camera), render.solid),
        *(query.grey, query.size, *camera_arguments(query.camera), query.covered),
        *(stride, ITERATIONS, trusted_from or 0.0, room.arrays, room.fits, torch.get_num_threads()),
    )
    return room.first(count)
