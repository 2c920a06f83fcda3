"""XFeat in 8-bit integers, for the CPU. Its features have a cosine of 0.998 with the float network's."""

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from splathloc.kernels.convolution import IntegerLayer, rectified_plane
from splathloc.kernels.keypoints import likeliest_pixels, normalise, sample_descriptors
from splathloc.kernels.pyramid import grey_plane
from splathloc.kernels.resampling import add_enlarged, shrunk_plane
from splathloc.networks.interfaces import Encoding, Keypoints
from splathloc.networks.xfeat import KEYPOINT_THRESHOLD, STRIDE, folded_model
from splathloc.splats.renderer import CELL

# Batch norm gives every activation unit variance, so one step serves all images. A byte spans 12 deviations.
_STEP = 12 / 255
_USUAL = 0.3 / _STEP  # the mean of a rectified activation
_GREY_STEP = 6 / 255  # of the standardised image, where it skips the first block


class IntegerXFeatEncoder:
    channels = 64
    pair_side: int | None = None

    def __init__(self, state: dict[str, Tensor]) -> None:
        net = folded_model(state)
        self._stem = tuple(values / _STEP for values in _parameters(net.block1[0]))
        self._block1 = _layers(net.block1[1:])
        self._eighth = [_with_skip(net.block2[0], net.skip1[1]), *_layers([net.block2[1], *net.block3])]
        self._sixteenth, self._thirty_second = _layers(net.block4), _layers(net.block5)
        self._fusion, self._features = _layers(net.block_fusion[:2]), _last(net.block_fusion[2])
        # The features have both signs, so the head that reads them starts one linear layer earlier.
        (outer, outer_bias), (inner, inner_bias) = map(
            _parameters, (net.heatmap_head[0], net.block_fusion[2])
        )
        merged = (
            np.tensordot(outer[..., 0, 0], inner, 1),
            (outer[..., 0, 0] @ inner_bias + outer_bias) / _STEP,
        )
        self._heat = [IntegerLayer.from_floats(*merged, _USUAL), *_layers(net.heatmap_head[1:2])]
        self._saliency = _last(net.heatmap_head[2])
        self._corners, self._logits = _layers(net.keypoint_head[:3]), _last(net.keypoint_head[3])

    def encode(self, images: Tensor) -> list[Encoding]:
        return list(map(self._encoded, images))

    def keypoints(self, encoding: Encoding, count: int) -> Keypoints:
        grey, (rows, columns) = grey_plane(encoding.image), encoding.saliency.shape
        (mean, deviation), (low, high, *_) = _moments(grey), cv2.minMaxLoc(grey)
        step = max(high - low, 1e-6) / 255
        levels = _padded(cv2.convertScaleAbs(grey, alpha=1 / step, beta=-low / step), CELL, 0)
        cells = levels.view(np.uint32).reshape(rows, CELL, columns, 2).transpose(1, 3, 0, 2)
        first = self._corners[0].after(step / deviation / _STEP, (low - mean) / deviation / _STEP)
        words = _through([first, *self._corners[1:]], np.ascontiguousarray(cells).reshape(-1, rows, columns))
        return fused_keypoints(self._logits.linear(words), encoding, count)

    def _encoded(self, image: Tensor) -> Encoding:
        eighth = _through(self._eighth, self._quarter(grey_plane(image)))
        sixteenth = _through(self._sixteenth, eighth)
        add_enlarged(eighth, sixteenth, _through(self._thirty_second, sixteenth))
        rows, columns = (-(-side // CELL) for side in image.shape[1:])
        fused = np.ascontiguousarray(_through(self._fusion, eighth)[:, :rows, :columns])
        features, heat = (
            self._features.linear(fused),
            self._saliency.linear(_through(self._heat, fused))[..., 0],
        )
        normalise(features)
        return Encoding(
            image, torch.from_numpy(features), torch.from_numpy(1 / (1 + np.exp(-heat.clip(-50))))
        )

    def _quarter(self, grey: np.ndarray) -> np.ndarray:
        """The first block's output, and a last group for what skips it: see `_with_skip`."""
        (mean, deviation), padded, (weights, biases) = _moments(grey), _padded(grey, STRIDE, 1), self._stem
        padded[[0, -1]] = padded[:, [0, -1]] = mean
        stem = rectified_plane(
            padded, weights / deviation, biases - weights.sum((1, 2, 3)) * mean / deviation
        )
        quarter = _through(self._block1, stem)
        small = shrunk_plane(padded, 4, border=1)
        levels = np.rint((small - mean) / (deviation * _GREY_STEP)).astype(np.int32).clip(-255, 255)
        skipped = np.maximum(levels, 0) | np.maximum(-levels, 0) << 8 | 255 << 16
        return np.concatenate([quarter, skipped[None].view(np.uint32)])


def fused_keypoints(logits: np.ndarray, encoding: Encoding, count: int, isa: str | None = None) -> Keypoints:
    """What `strongest_keypoints` gives, in a quarter of the time. The logits may be padded."""
    (height, width), (_, columns, channels) = encoding.image.shape[1:], logits.shape
    heat, offsets = likeliest_pixels(logits.reshape(-1, channels), isa)
    scores = heat * encoding.saliency.numpy().ravel() * (heat > KEYPOINT_THRESHOLD)
    cells = np.argsort(-scores)[: min(count, np.count_nonzero(scores))]
    x, y = cells % columns * CELL + offsets[cells] % CELL, cells // columns * CELL + offsets[cells] // CELL
    pixels = np.stack([x, y], 1)[(x < width) & (y < height)].astype(np.float32) + 0.5
    descriptors = sample_descriptors(encoding.features.contiguous().numpy(), pixels / CELL, isa)
    return Keypoints(torch.from_numpy(pixels), torch.from_numpy(descriptors), (width, height))


def _through(layers: list[IntegerLayer], words: np.ndarray) -> np.ndarray:
    for layer in layers:
        words = layer.rectified(words)
    return words


def _moments(grey: np.ndarray) -> tuple[float, float]:
    mean, deviation = (value.item() for value in cv2.meanStdDev(grey))
    return mean, (deviation**2 + 1e-5) ** 0.5


def _padded(plane: np.ndarray, multiple: int, border: int) -> np.ndarray:
    below, beside = (border + -side % multiple for side in plane.shape)
    return cv2.copyMakeBorder(plane, border, below, border, beside, cv2.BORDER_REPLICATE)


def _convolution(module: nn.Module) -> nn.Conv2d:
    return next(each for each in module.modules() if isinstance(each, nn.Conv2d))


def _parameters(module: nn.Module) -> tuple[np.ndarray, np.ndarray]:
    weights, biases = (tensor.detach().double().numpy() for tensor in _convolution(module).parameters())
    return weights, biases


def _layers(modules: list[nn.Module]) -> list[IntegerLayer]:
    return [
        IntegerLayer.from_floats(weights, biases / _STEP, _USUAL, _convolution(module).stride[0])
        for module in modules
        for weights, biases in [_parameters(module)]
    ]


def _last(module: nn.Module) -> IntegerLayer:
    weights, biases = _parameters(module)
    return IntegerLayer.from_floats(weights * _STEP, biases, _USUAL)


def _with_skip(module: nn.Module, skip: nn.Module) -> IntegerLayer:
    """The model adds a linear function of the small image to this layer's input, which makes that signed.

    Here the layer takes four more channels instead: the image above its mean, below it, a constant, and none.
    """
    (weights, biases), (gains, offsets) = _parameters(module), _parameters(skip)
    grey = gains.ravel() * _GREY_STEP
    added = np.einsum("oiyx,ci->ocyx", weights, np.array([grey, -grey, offsets / 255, 0 * grey]) / _STEP)
    usual = np.r_[np.full(weights.shape[1], _USUAL), 0.4 / _GREY_STEP, 0.4 / _GREY_STEP, 255, 0]
    return IntegerLayer.from_floats(np.concatenate([weights, added], 1), biases / _STEP, usual)
