"""Resampling on the host, in several threads. OpenCV holds the plain twins."""

import numpy as np
import torch

from splathloc.kernels import loader as kernels


def warped(
    grey: np.ndarray, sources: np.ndarray, width: int, height: int, isa: str | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """What `Rectification.apply` makes of a uint8 plane, bilinearly, from that plan's `sources`."""
    if min(grey.shape) < 2:
        grey = np.pad(grey, (0, 1), "edge")
    out, covered = np.empty((height, width), np.uint8), np.empty((height, width), bool)
    kernels.load(isa).warp(np.ascontiguousarray(grey), sources, out, covered, torch.get_num_threads())
    return out, None if covered.all() else covered


def shrunk_plane(plane: np.ndarray, factor: int, border: int = 0, isa: str | None = None) -> np.ndarray:
    """The means of 2x2 or 4x4 pixels inside the border. Rows and columns that are left over are dropped."""
    out = np.empty([(side - 2 * border) // factor for side in plane.shape], np.float32)
    whole = np.ascontiguousarray(plane, np.float32)
    kernels.load(isa).shrink(whole, border, factor, out, torch.get_num_threads())
    return out


def add_enlarged(total: np.ndarray, half: np.ndarray, quarter: np.ndarray, isa: str | None = None) -> None:
    """In place, for (G, H, W) words of four bytes and words of half and a quarter the size. Sums saturate."""
    kernels.load(isa).add_enlarged(total, half, quarter, torch.get_num_threads())
