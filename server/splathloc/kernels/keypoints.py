"""Keypoints from logits, on the host. `networks.xfeat.strongest_keypoints` is the plain twin."""

import numpy as np
import torch

from splathloc.kernels import loader as kernels


def likeliest_pixels(logits: np.ndarray, isa: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the probability and the index of its likeliest pixel.

    `logits` are (N, 65 or more) float32: for each of a cell's 64 pixels, then for none, and then padding.
    """
    shares, pixels = np.empty(len(logits), np.float32), np.empty(len(logits), np.int32)
    kernels.load(isa).likeliest_pixels(logits, shares, pixels, torch.get_num_threads())
    return shares, pixels


def sample_descriptors(features: np.ndarray, positions: np.ndarray, isa: str | None = None) -> np.ndarray:
    """(K, C) of unit length, bicubically from (h, w, C) at (K, 2) xy in cells. All are float32."""
    descriptors = np.empty((len(positions), features.shape[2]), np.float32)
    kernels.load(isa).sample_descriptors(features, positions, descriptors, torch.get_num_threads())
    return descriptors


def normalise(vectors: np.ndarray, isa: str | None = None) -> None:
    """Scales contiguous (..., C) float32 vectors to unit length, in place."""
    kernels.load(isa).normalise(vectors.reshape(-1, vectors.shape[-1]), torch.get_num_threads())
