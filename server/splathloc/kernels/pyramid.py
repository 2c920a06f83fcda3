"""Grey images at several sizes, filtered for patch alignment."""

import numpy as np
import torch
from torch import Tensor

from splathloc.kernels import loader as kernels
from splathloc.kernels.resampling import shrunk_plane


def grey_plane(image: Tensor) -> np.ndarray:
    """(3, H, W) -> (H, W) on the host."""
    if not image.stride(0):
        return image[0].contiguous().cpu().numpy()  # one plane, expanded
    red, green, blue = image.cpu().numpy()  # too small a job to wake torch's threads for
    grey = red + green
    grey += blue
    grey *= 1 / 3
    return grey


def grey_bytes(pixels: np.ndarray, isa: str | None = None) -> np.ndarray:
    """(H, W, 3) uint8 -> (H, W) uint8: the mean that the encoder takes, and not OpenCV's luma."""
    grey = np.empty(pixels.shape[:2], np.uint8)
    kernels.load(isa).mean_of_channels(np.ascontiguousarray(pixels), grey)
    return grey


def band_passed(grey: np.ndarray, isa: str | None = None) -> np.ndarray:
    """Without the sensor's noise, and without the slow changes that lighting makes."""
    filtered = np.empty(grey.shape, np.float32)
    kernels.load(isa).band_pass(np.ascontiguousarray(grey, np.float32), filtered, torch.get_num_threads())
    return filtered


class Pyramid:
    """A grey plane at successive half sizes, each band-passed on first use."""

    def __init__(self, grey: np.ndarray) -> None:
        self.grey, self._greys = grey, [grey]
        self._filtered: dict[int, np.ndarray] = {}

    def __getitem__(self, level: int) -> np.ndarray:
        while len(self._greys) <= level:
            self._greys.append(shrunk_plane(self._greys[-1], 2))
        if level not in self._filtered:
            self._filtered[level] = band_passed(self._greys[level])
        return self._filtered[level]
