"""VLAD (Arandjelovic and Zisserman, 2013): many local features summed up in one unit vector."""

import faiss
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from splathloc.kernels import loader as kernels
from splathloc.kernels.loader import array
from splathloc.networks.interfaces import Encoding

_WORDS = 64
_ITERATIONS = 20


def fit_vocabulary(sample: Tensor, words: int, seed: int) -> Tensor:
    """(W, C) k-means centres of an (M, C) sample."""
    kmeans = faiss.Kmeans(
        sample.shape[1],
        min(words, len(sample)),
        niter=_ITERATIONS,
        seed=seed,
        min_points_per_centroid=1,
        max_points_per_centroid=len(sample),
    )
    kmeans.train(np.ascontiguousarray(sample.cpu().numpy()))
    return torch.from_numpy(kmeans.centroids).to(sample.device)


def aggregate(features: Tensor, vocabulary: Tensor, weights: Tensor | None = None) -> Tensor:
    """(M, C) features with (M,) weights -> (W * C,)."""
    weights = features.new_ones(len(features)) if weights is None else weights.float()
    return (_fused if features.is_cpu else _plain)(features, weights, vocabulary)


def _plain(features: Tensor, weights: Tensor, vocabulary: Tensor) -> Tensor:
    closeness = features @ vocabulary.T - vocabulary.square().sum(1) / 2
    members = (closeness == closeness.amax(1, keepdim=True)) * weights[:, None]
    residuals = members.T @ features - members.sum(0)[:, None] * vocabulary
    return F.normalize(F.normalize(residuals, dim=1).flatten(), dim=0)


def _fused(features: Tensor, weights: Tensor, vocabulary: Tensor, isa: str | None = None) -> Tensor:
    descriptor = np.empty(vocabulary.shape, np.float32)
    kernels.load(isa).vlad(*map(array, (features, weights, vocabulary)), descriptor, torch.get_num_threads())
    return torch.from_numpy(descriptor.ravel())


class Vlad:
    """The place descriptor over the encoder's own features: no second network."""

    def fit(self, features: Tensor, seed: int) -> Tensor:
        return fit_vocabulary(features, _WORDS, seed)

    def describe(self, encodings: list[Encoding], vocabulary: Tensor) -> Tensor:
        return torch.stack(
            [
                aggregate(each.features.flatten(0, 1), vocabulary, each.saliency.flatten() > 0)
                for each in encodings
            ]
        )
