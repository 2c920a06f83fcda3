"""Finds the places that look alike in different blocks."""

from collections.abc import Callable, Iterator

import faiss
import numpy as np
from torch import Tensor

from splathloc.geometry.pose import Pose
from splathloc.networks.support import Keyframe
from splathloc.progress import track
from splathloc.scenes.look_alikes import twin_pose
from splathloc.scenes.scene_map import Views

_SIMILAR = 128  # keyframes
_MISSES = 3  # blocks in a row that look alike only to the place descriptor, after which the rest are left
_EXACT = 2000  # new keyframes up to which comparing them with all is quicker than building a graph
_ROWS_AT_ONCE = 1024
_GRAPH_DEGREE = 16


def twins_across_blocks(
    views: Views, blocks: np.ndarray, first: int, seen_by: Callable[[int], Keyframe]
) -> Iterator[tuple[int, Pose]]:
    """For the views from `first` on: a view, and a pose from which another block looks the same.

    `blocks` are each view's. `seen_by` gives a view's landmarks in the views' frame.
    """
    ranked = most_similar(views.descriptors, first)
    for view, similar in zip(track(range(first, len(views)), "Finding look-alikes"), ranked, strict=True):
        similar = similar[(similar >= 0) & (blocks[similar] != blocks[view])]
        best_of_each = similar[np.sort(np.unique(blocks[similar], return_index=True)[1])]
        own, misses = seen_by(view), 0
        for other in best_of_each:
            if twin := twin_pose(own, seen_by(other)):
                yield view, twin
            misses = 0 if twin else misses + 1
            if misses == _MISSES:
                break


def most_similar(descriptors: Tensor, first: int) -> np.ndarray:
    """(V - first, K) indices among all V, best first, or -1. Many are searched in an HNSW graph."""
    size, half, metric = descriptors.shape[1], faiss.ScalarQuantizer.QT_fp16, faiss.METRIC_INNER_PRODUCT
    if len(descriptors) - first <= _EXACT:
        best, new = (
            faiss.ResultHeap(len(descriptors) - first, _SIMILAR, keep_max=True),
            descriptors[first:].float(),
        )
        for start in range(0, len(descriptors), _ROWS_AT_ONCE):
            scores, found = (new @ descriptors[start : start + _ROWS_AT_ONCE].float().T).sort(descending=True)
            best.add_result(scores.numpy(), start + found.numpy())
        best.finalize()
        return best.I
    graph = faiss.IndexHNSWSQ(size, half, _GRAPH_DEGREE, metric)
    graph.hnsw.efSearch = 2 * _SIMILAR
    for rows in descriptors.split(_ROWS_AT_ONCE):
        graph.add(rows.float().numpy())
    parts = descriptors[first:].split(_ROWS_AT_ONCE)
    return np.concatenate([graph.search(rows.float().numpy(), _SIMILAR)[1] for rows in parts])
