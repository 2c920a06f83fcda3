"""Convolutions in 8-bit integers, on the host. Every instruction set gives the same sums.

Activations are (G, H, W) uint32: each word holds four unsigned channels, and channel c is in group c // 4.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from splathloc.kernels import loader as kernels

_OCTET = 8  # output channels whose weights are stored together
# Twice the matrix G of Winograd's F(2, 3), so that it is whole.
_WINOGRAD = np.array([[2, 0, 0], [1, 1, 1], [1, -1, 1], [0, 0, 2]])


@dataclass(frozen=True, eq=False)
class IntegerLayer:
    weights: np.ndarray  # (O / 8, taps, G, 8, 4) int8
    scales: np.ndarray  # (O,) float32
    biases: np.ndarray  # (O,) float32
    stride: int

    @classmethod
    def from_floats(
        cls, weights: np.ndarray, biases: np.ndarray, usual: np.ndarray | float, stride: int = 1
    ) -> Self:
        """(O, 4 G, side, side) weights, from the input's bytes to the output's unit. O is padded to 8.

        The biases make up for the weights' rounding where each input channel has its `usual` value.
        """
        padding = 0, -len(weights) % _OCTET
        weights, biases = np.pad(weights, [padding, *[(0, 0)] * 3]), np.pad(biases, padding)
        scales = np.abs(weights).max((1, 2, 3)).clip(1e-20) / 127
        whole = _rounded(weights / scales[:, None, None, None])
        biases = biases + np.sum((weights - whole * scales[:, None, None, None]).sum((2, 3)) * usual, 1)
        blocks = whole.reshape(len(whole) // _OCTET, _OCTET, -1, 4, whole[0, 0].size).transpose(0, 4, 2, 1, 3)
        return cls(np.ascontiguousarray(blocks), scales.astype(np.float32), biases.astype(np.float32), stride)

    def after(self, gain: float, offset: float) -> Self:
        """For an input of `gain * byte + offset`. Only a 1x1 layer has no padding that this would miss."""
        sums = self.weights.sum((1, 2, 4), dtype=np.float32).ravel() * self.scales
        return replace(
            self, scales=self.scales * np.float32(gain), biases=self.biases + np.float32(offset) * sums
        )

    def rectified(self, words: np.ndarray, isa: str | None = None) -> np.ndarray:
        """The outputs, rounded and clamped to bytes."""
        out = np.empty((len(self.scales) // 4, *self._size(words)), np.uint32)
        self._convolve(words, out, None, isa)
        return out

    def linear(self, words: np.ndarray, isa: str | None = None) -> np.ndarray:
        """The outputs as (h, w, O) float32."""
        out = np.empty((*self._size(words), len(self.scales)), np.float32)
        self._convolve(words, None, out, isa)
        return out

    def _convolve(
        self, words: np.ndarray, rectified: np.ndarray | None, linear: np.ndarray | None, isa: str | None
    ) -> None:
        module = kernels.load(isa)
        weights = self.weights if module.weight_bytes == 1 else self._wide_weights
        layer = weights, self.scales, self.biases, self.stride
        module.convolve(words, *layer, rectified, linear, torch.get_num_threads())

    @cached_property
    def _wide_weights(self) -> np.ndarray:
        """For processors that multiply 16-bit pairs. A 3x3 filter at stride 1 becomes Winograd's 4x4."""
        weights = self.weights[..., [0, 2, 1, 3]]
        if weights.shape[1] == 9 and self.stride == 1:
            weights = np.einsum("tf,of...->ot...", np.kron(_WINOGRAD, _WINOGRAD), weights)
        return np.ascontiguousarray(weights, np.int16)

    def _size(self, words: np.ndarray) -> tuple[int, int]:
        return words.shape[1] // self.stride, words.shape[2] // self.stride


def _rounded(weights: np.ndarray) -> np.ndarray:
    """Each filter keeps its sum, which is most of what a smooth image sees of it."""
    filters = weights.reshape(*weights.shape[:2], -1)
    whole = np.floor(filters)
    ranks = np.argsort(np.argsort(whole - filters))
    whole += ranks < np.round((filters - whole).sum(2, keepdims=True))
    return whole.clip(-127, 127).astype(np.int8).reshape(weights.shape)


def rectified_plane(
    padded: np.ndarray, weights: np.ndarray, biases: np.ndarray, isa: str | None = None
) -> np.ndarray:
    """A network's first layer: four 3x3 filters over a (H + 2, W + 2) float32 plane. 16 divides W."""
    out = np.empty((1, padded.shape[0] - 2, padded.shape[1] - 2), np.uint32)
    filters = weights.astype(np.float32).reshape(4, 9), biases.astype(np.float32)
    kernels.load(isa).convolve_plane(padded, *filters, out, torch.get_num_threads())
    return out
