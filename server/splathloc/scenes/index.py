"""Exact search among a map's place descriptors: with FAISS on the CPU, and with torch on a GPU."""

import threading

import faiss
import numpy as np
import torch
from torch import Tensor

_ROWS_AT_ONCE = 1024  # in float32, of which a copy of the whole table would triple the peak memory


class ViewIndex:
    """Ranks (V, D) descriptors by inner product. It holds them in half precision, as a map does."""

    def __init__(self, descriptors: Tensor, device: torch.device) -> None:
        self._table = descriptors.detach().to(device, torch.float16).contiguous()
        # Only its scanner is used. To add the table would copy it, and a server's workers share theirs.
        metric, half = faiss.METRIC_INNER_PRODUCT, faiss.ScalarQuantizer.QT_fp16
        self._empty = faiss.IndexScalarQuantizer(descriptors.shape[1], half, metric)
        self._scanner = self._empty.sq.select_InvertedListScanner(metric, None, True, None)
        self._scanner.list_no, self._scanning = 0, threading.Lock()

    def search(self, descriptor: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The similarities and the indices of the `count` nearest views, nearest first."""
        descriptor, count = descriptor.detach().float(), min(count, len(self._table))
        if self._table.is_cuda:
            products = [rows.float() @ descriptor for rows in self._table.split(_ROWS_AT_ONCE)]
            similarities, indices = (each.numpy() for each in torch.cat(products).cpu().topk(count))
        else:
            similarities, indices = self._scan(descriptor.cpu().contiguous().numpy(), count)
        found = np.isfinite(similarities)  # a descriptor that holds a NaN is near nothing
        return similarities[found], indices[found]

    def _scan(self, descriptor: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        similarities, indices = np.full(count, -np.inf, np.float32), np.zeros(count, np.int64)
        table = self._table.numpy()
        arrays = descriptor.reshape(table.shape[1]), table.view(np.uint8), similarities, indices
        query, codes, *heap = map(faiss.swig_ptr, arrays)
        with self._scanning:
            self._scanner.set_query(query)
            self._scanner.scan_codes(len(table) if count else 0, codes, None, *heap, count)
        order = np.lexsort((indices, -similarities))
        return similarities[order], indices[order]
