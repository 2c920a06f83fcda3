"""Exact search among a map's place descriptors: with FAISS on the CPU, and with torch on a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager

import faiss
import numpy as np
import torch
from torch import Tensor

_ROWS_AT_ONCE = 1024  # both compute in float32, and a copy of the whole table would triple the peak memory


class ViewIndex:
    """Ranks (V, D) descriptors by inner product. It holds them in half precision."""

    def __init__(self, descriptors: Tensor, device: torch.device) -> None:
        self._views, size = descriptors.shape
        self._on_gpu = descriptors.to(device, torch.float16) if device.type == "cuda" else None
        if self._on_gpu is None:
            self._index = faiss.IndexScalarQuantizer(
                size, faiss.ScalarQuantizer.QT_fp16, faiss.METRIC_INNER_PRODUCT
            )
            with _one_thread():
                for rows in descriptors.split(_ROWS_AT_ONCE):
                    self._index.add(_as_array(rows))

    def search(self, descriptor: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The similarities and the indices of the `count` nearest views, nearest first."""
        count = min(count, self._views)
        if self._on_gpu is None:
            with _one_thread():
                (similarities,), (indices,) = self._index.search(_as_array(descriptor[None]), count)
        else:
            products = [rows.float() @ descriptor.float() for rows in self._on_gpu.split(_ROWS_AT_ONCE)]
            similarities, indices = (each.numpy() for each in torch.cat(products).cpu().topk(count))
        found = (indices >= 0) & np.isfinite(similarities)  # a descriptor that holds a NaN is near nothing
        return similarities[found], indices[found]


def _as_array(rows: Tensor) -> np.ndarray:
    return rows.detach().cpu().float().contiguous().numpy()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keeps FAISS from starting an OpenMP team in each worker."""
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(threads)
