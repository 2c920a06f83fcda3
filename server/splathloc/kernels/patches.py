"""Sub-pixel alignment of 16x16 patches between a render and the query. It always runs on the host."""

from dataclasses import dataclass

import numpy as np
import torch

from splathloc.geometry.solver import Correspondences, PosedCamera
from splathloc.kernels import loader as kernels
from splathloc.kernels.solver import camera_arguments

PATCH = 16
_ITERATIONS = 8


@dataclass(frozen=True)
class PatchFits:
    pixels: np.ndarray  # (M, 2) where each patch's centre lies in the target
    correlation: np.ndarray  # (M,) zero-mean and normalised; 0 for a blank patch or one that left the image
    structure: np.ndarray  # (M, 3) xx, xy, yy: how fast the correlation falls, in each direction
    contrast: np.ndarray  # (M, 2) the standard deviation of the patch in the source and in the target


def align_patches(
    source: np.ndarray, target: np.ndarray, centres: np.ndarray, guesses: np.ndarray, isa: str | None = None
) -> PatchFits:
    """For float32 planes, (M, 2) whole `centres` in the source, and their `guesses` in the target."""
    fits = np.empty((len(centres), 8), np.float32)
    whole, starts = np.ascontiguousarray(centres, np.int32), np.ascontiguousarray(guesses, np.float32)
    kernels.load(isa).align_patches(source, target, whole, starts, _ITERATIONS, fits, torch.get_num_threads())
    return _unpacked(fits)


@dataclass(frozen=True)
class RenderedLevel:
    grey: np.ndarray  # (h, w) band-passed
    size: int  # of its pixels, in those of the rest
    camera: PosedCamera
    depth: np.ndarray  # (H, W)
    alpha: np.ndarray  # (H, W)
    solid: float  # the alpha above which a pixel shows a surface


@dataclass(frozen=True)
class QueryLevel:
    grey: np.ndarray  # (h, w) band-passed
    size: int  # of its pixels, in those of the rest
    camera: PosedCamera  # that places the patches
    covered: np.ndarray | None  # (H, W) which pixels the photo covers


def align_level(
    render: RenderedLevel, query: QueryLevel, stride: int, trusted_from: float | None, isa: str | None = None
) -> tuple[Correspondences, PatchFits]:
    """Those of a grid of the render's patches that show a surface and fall inside the query.

    With `trusted_from`, a patch counts only as far as those around it reach that correlation, near where
    they were put. The correspondences are in the pixels of the query's camera.
    """
    module = kernels.load(isa)
    rows, columns = (module.grid_length(side, stride) for side in render.grey.shape)
    arrays = [np.empty((rows * columns, *shape)) for shape in ((2,), (3,), (3,), ())]
    fits = np.empty((rows * columns, 8), np.float32)
    planes = [np.ascontiguousarray(plane) for plane in (render.grey, render.depth, render.alpha)]
    count = module.align_level(
        *(planes, render.size, *camera_arguments(render.camera), render.solid),
        *(query.grey, query.size, *camera_arguments(query.camera), query.covered),
        *(stride, _ITERATIONS, trusted_from or 0.0, arrays, fits, torch.get_num_threads()),
    )
    return Correspondences(*(array[:count] for array in arrays)), _unpacked(fits[:count])


def _unpacked(fits: np.ndarray) -> PatchFits:
    return PatchFits(fits[:, :2], fits[:, 2], fits[:, 3:6], fits[:, 6:])
