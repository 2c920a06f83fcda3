"""Mutual nearest neighbours between two sets of unit vectors."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from splathloc.kernels import loader as kernels
from splathloc.kernels.loader import array

MAX_TARGETS = 1 << 15  # of the fused kernel
_TEMPERATURE = 0.1
_BLOCK = 1 << 22  # scores held at once. The whole matrix of two large images would take gigabytes


def mutual_nearest(a: Tensor, b: Tensor, isa: str | None = None) -> np.ndarray:
    """(M, 2) indices into (A, C) and (B, C). On the CPU, one fused pass in 8-bit integers.

    Either set may be int8 already, as a map's landmarks are.
    """
    if a.device.type != "cpu" or len(b) > MAX_TARGETS:
        return _mutual_in_blocks(a.float(), b.float())  # the scale of a whole set changes no maximum
    partners = np.empty(len(a), np.int32)
    kernels.load(isa).mutual_nearest(_bytes(a, isa), _bytes(b, isa), partners, None, torch.get_num_threads())
    return _pairs(partners)


def distinctive_nearest(a: Tensor, b: Tensor, ratio: float, isa: str | None = None) -> np.ndarray:
    """The mutual nearest neighbours of floats on the CPU that pass Lowe's ratio test in `b`."""
    partners, margins = np.empty(len(a), np.int32), np.empty(len(a), np.float32)
    kernels.load(isa).mutual_nearest(
        _bytes(a, isa), _bytes(b, isa), partners, margins, torch.get_num_threads()
    )
    own, other = (pairs := _pairs(partners)).T
    shortfalls = 1 - np.einsum("mc,mc->m", a.numpy()[own], b.numpy()[other])  # half the squared distances
    return pairs[shortfalls < ratio**2 * (shortfalls + margins[own])]


def ready_to_match(vectors: Tensor) -> Tensor:
    """For a set that `mutual_nearest` gets many times. On the CPU it is then rounded only once."""
    return torch.from_numpy(_bytes(vectors, None)) if vectors.device.type == "cpu" else vectors


def _bytes(vectors: Tensor, isa: str | None) -> np.ndarray:
    if vectors.dtype == torch.int8:
        return vectors.contiguous().numpy()
    rounded = np.empty(vectors.shape, np.int8)
    kernels.load(isa).quantise(array(vectors), rounded)
    return rounded


def dual_softmax(a: Tensor, b: Tensor) -> np.ndarray:
    """As published: the mutual maxima of the row softmax times the column softmax."""
    if not (len(a) and len(b)):
        return np.zeros((0, 2), int)
    a, row_sums, column_sums = a / _TEMPERATURE, [], b.new_zeros(len(b))
    for scores in _blocks(a, b):
        weights = scores.exp_()  # at most e^10, so the usual shift is not needed
        row_sums.append(weights.sum(1))
        column_sums += weights.sum(0)
    # The product's logarithm is 2 a.b - log(row sum) - log(column sum): an inner product, two channels wider.
    rows, columns = torch.cat(row_sums).log()[:, None], column_sums.log()[:, None]
    return _mutual_in_blocks(
        torch.cat([2 * a, -rows, torch.ones_like(rows)], 1),
        torch.cat([b, torch.ones_like(columns), -columns], 1),
    )


def mutual_maxima(scores: Tensor) -> np.ndarray:
    return _mutual(*scores.max(1), scores.amax(0)) if scores.numel() else np.zeros((0, 2), int)


def _mutual_in_blocks(a: Tensor, b: Tensor) -> np.ndarray:
    """The mutual maxima of `a @ b.T`, which is never held whole."""
    if not (len(a) and len(b)):
        return np.zeros((0, 2), int)
    of_rows, of_columns = [], b.new_full((len(b),), -torch.inf)
    for scores in _blocks(a, b):
        of_rows.append(scores.max(1))
        of_columns = torch.maximum(of_columns, scores.amax(0))
    best, partners = map(torch.cat, zip(*of_rows, strict=True))
    return _mutual(best, partners, of_columns)


def _blocks(a: Tensor, b: Tensor) -> Iterator[Tensor]:
    return (rows @ b.T for rows in a.split(max(1, _BLOCK // len(b))))


def _mutual(best: Tensor, partners: Tensor, best_of_columns: Tensor) -> np.ndarray:
    return _pairs(torch.where(best == best_of_columns[partners], partners, -1).cpu().numpy())


def _pairs(partners: np.ndarray) -> np.ndarray:
    matched = np.flatnonzero(partners >= 0)
    return np.stack([matched, partners[matched]], 1)
