"""What differs between one photo and the map for reasons other than geometry: its sky, light and passers-by.

All are estimated afresh at each step, so they have no parameters to train.
"""

from dataclasses import replace

import cv2
import numpy as np
import torch
from torch import Tensor

from splathloc.mapping.depth.stereo import DepthGrid
from splathloc.mapping.views import MappingView, resized
from splathloc.splats.renderer import Render

_SHRINK = 8  # from a full-size photo to its thumbnail
_LIGHT_SCALE = 1 / 16  # of the long side, over which the light may change
_ANCHOR = 0.85  # of the difference in light is removed; the rest holds the map's colours at the mean
_MAX_GAIN, _GAIN_STEPS = 2.5, 100
_SAME_LIGHT = 0.05  # the log of a gain. Less is the map's own error, and twice as much is all light
_DARK = 0.02  # added to both sides of a ratio
_OUTLIER, _MIN_OUTLIER = 4.0, 0.08  # times the median error; of the full range


def against_sky(render: Render, colour: np.ndarray, sky: np.ndarray, exposure: Tensor) -> Render:
    """In front of the photo's own sky colour, so that what the mask misses of the sky needs no Gaussian."""
    if not sky.any():
        return render
    gain, bias = exposure.detach()
    background = (render.colour.new_tensor(cv2.mean(colour, sky.view(np.uint8))[:3]) / 255 - bias) / gain
    return replace(render, colour=torch.addcmul(render.colour, 1 - render.alpha, background[:, None, None]))


def as_the_map_would_show(
    colour: np.ndarray, keep: np.ndarray | None, render: Render, exposure: Tensor, view: MappingView
) -> tuple[np.ndarray, np.ndarray | None]:
    """A photo of the render's size in the render's light, and which of its pixels to train on."""
    size, small = colour.shape[1::-1], view.pinhole.scaled(1 / _SHRINK)
    # Every other pixel, so that less has to leave a GPU.
    stride = 2 if size[0] >= 4 * small.width else 1
    planes = [
        *render.colour.detach()[:, ::stride, ::stride].cpu().numpy(),
        render.alpha.detach()[::stride, ::stride].cpu().numpy(),
    ]
    *shown, alpha = (resized(np.ascontiguousarray(plane), (small.width, small.height)) for plane in planes)
    gain, bias = exposure.detach().cpu().numpy()
    thumbnail, photo = (
        (np.dstack(shown) * gain + bias).clip(0),
        resized(colour, alpha.shape[::-1]) / np.float32(255),
    )
    usable = alpha > 0.9
    if keep is not None:
        usable &= resized(keep.view(np.uint8) * np.uint8(255), alpha.shape[::-1]) == 255
    gains, grid = light_field(thumbnail, photo, usable), DepthGrid.of(view)
    static = (
        None if grid is None else resized((grid.weights == 1).astype(np.float32), alpha.shape[::-1]) > 0.3
    )
    moving = transients(thumbnail, photo * gains, usable, static)
    if moving.any():
        still = cv2.resize(moving.view(np.uint8), size, interpolation=cv2.INTER_NEAREST) == 0
        keep = still if keep is None else keep & still
    steps = cv2.resize((gains * _GAIN_STEPS).round().astype(np.uint8), size, interpolation=cv2.INTER_LINEAR)
    return cv2.multiply(colour, steps, scale=1 / _GAIN_STEPS), keep


def light_field(shown: np.ndarray, photo: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(h, w, 3) smooth gains that bring a photo's thumbnail to the render's light. `usable` is (h, w)."""
    weights, side = usable.astype(np.float32)[..., None], 2 * round(_LIGHT_SCALE * max(usable.shape)) + 1

    def smooth(image: np.ndarray) -> np.ndarray:
        return cv2.blur(cv2.blur(image * weights, (side, side)), (side, side)) + np.float32(_DARK)

    logs = np.log((smooth(shown) / smooth(photo)).clip(1 / _MAX_GAIN, _MAX_GAIN))
    return np.exp(_ANCHOR * logs * (np.abs(logs) / _SAME_LIGHT - 1).clip(0, 1))


def transients(
    shown: np.ndarray, photo: np.ndarray, usable: np.ndarray, static: np.ndarray | None
) -> np.ndarray:
    """(h, w) where a thumbnail shows what the other photos do not, as in RobustNeRF (Sabour et al., 2023).

    `static` marks what stereo has found in several photos: an error there is the map's.
    """
    errors = cv2.blur(np.abs(shown - photo).mean(2) * usable, (3, 3))
    if not usable.any():
        return usable
    outliers = (errors > max(_MIN_OUTLIER, _OUTLIER * np.median(errors[usable]))).view(np.uint8)
    grown = cv2.dilate(outliers, np.ones((3, 3), np.uint8)) > 0
    return grown if static is None else grown & ~static
