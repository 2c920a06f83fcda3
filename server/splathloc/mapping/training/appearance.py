"""What differs between one photo and the map for reasons other than geometry: its sky, light and passers-by.

All are estimated afresh at each step, so they have no parameters to train.
"""

from dataclasses import replace

import cv2
import numpy as np
import torch
from torch import Tensor

from splathloc.mapping.training.targets import Target
from splathloc.mapping.views import resized
from splathloc.splats.renderer import Render

_LIGHT_SCALE = 1 / 16  # of the long side, over which the light may change
_ANCHOR = 0.85  # of the difference in light is removed; the rest holds the map's colours at the mean
_MAX_GAIN, _GAIN_STEPS = 2.5, 100
_SAME_LIGHT = 0.05  # the log of a gain. Less is the map's own error, and twice as much is all light
_DARK = 0.02  # added to both sides of a ratio
_OUTLIER, _MIN_OUTLIER = 4.0, 0.08  # times the median error; of the full range


def against_sky(render: Render, sky_colour: np.ndarray, exposure: Tensor) -> Render:
    """In front of the photo's own sky colour, so that what the mask misses of the sky needs no Gaussian."""
    gain, bias = exposure.detach()
    background = (render.colour.new_tensor(sky_colour) - bias) / gain
    return replace(render, colour=torch.addcmul(render.colour, 1 - render.alpha, background[:, None, None]))


def as_the_map_would_show(
    target: Target, render: Render, exposure: Tensor
) -> tuple[np.ndarray, np.ndarray | None]:
    """A photo of the render's size in the render's light, and which of its pixels to train on."""
    size, small, keep = target.colour.shape[1::-1], target.thumbnail.shape[1::-1], target.keep
    # Every other pixel, so that less has to leave a GPU.
    stride = 2 if size[0] >= 4 * small[0] else 1
    planes = [
        *render.colour.detach()[:, ::stride, ::stride].cpu().numpy(),
        render.alpha.detach()[::stride, ::stride].cpu().numpy(),
    ]
    *shown, alpha = (resized(np.ascontiguousarray(plane), small) for plane in planes)
    gain, bias = exposure.detach().cpu().numpy()
    thumbnail, usable = (np.dstack(shown) * gain + bias).clip(0), (alpha > 0.9) & target.unmasked
    gains = light_field(thumbnail, target.thumbnail, usable)
    moving = transients(thumbnail, target.thumbnail * gains, usable, target.static)
    if moving.any():
        still = cv2.resize(moving.view(np.uint8), size, interpolation=cv2.INTER_NEAREST) == 0
        keep = still if keep is None else keep & still
    steps = cv2.resize((gains * _GAIN_STEPS).round().astype(np.uint8), size, interpolation=cv2.INTER_LINEAR)
    return cv2.multiply(target.colour, steps, scale=1 / _GAIN_STEPS), keep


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
    errors = cv2.blur(np.abs(shown - photo) @ np.full(3, 1 / 3, np.float32) * usable, (3, 3))
    if not usable.any():
        return usable
    outliers = (errors > max(_MIN_OUTLIER, _OUTLIER * np.median(errors[usable]))).view(np.uint8)
    grown = cv2.dilate(outliers, np.ones((3, 3), np.uint8)) > 0
    return grown if static is None else grown & ~static
