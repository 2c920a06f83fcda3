"""SIFT matches between each view and its neighbours."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import cv2
import numpy as np
import torch

from splathloc.mapping.views import MappingView
from splathloc.networks.neighbours import mutual_nearest, ready_to_match
from splathloc.networks.sift import root_sift
from splathloc.threads import in_parallel

_KEYPOINTS = 2500
# Neighbours by rank: the near ones match well, the far ones have the baseline.
_RANKS = (0, 1, 2, 3, 5, 8, 13)
_NEAREST = 40  # by pose, among which those that share the view come first
_PROBE, _SHARED, _OFF_LINE = 400, 10, 3.0  # keypoints; matches; pixels


@dataclass(frozen=True)
class Pair:
    other: int  # the neighbour's index
    own_keypoints: np.ndarray  # (M,) indices
    other_pixels: np.ndarray  # (M, 2)


class KeypointMatcher:
    """Its indices are places in `views`."""

    def __init__(self, views: Sequence[MappingView], description: str | None = None) -> None:
        in_parallel(_detect, views, description)
        self._views, self._ranked = views, ranked_by_pose(views)

        @lru_cache(maxsize=160)
        def features(index: int) -> tuple[np.ndarray, torch.Tensor]:
            stored = views[index].scratch.load(f"sift-{views[index].index}")
            return stored["pixels"], ready_to_match(torch.from_numpy(stored["descriptors"]).float())

        self._features, self._neighbours = features, dict[int, list[int]]()

    def pixels(self, index: int) -> np.ndarray:
        """(K, 2) keypoints of a view."""
        return self._features(index)[0]

    def pairs(self, index: int) -> Iterator[Pair]:
        """Mutual nearest neighbours, false ones included."""
        for other in self._neighbours_of(index):
            own, theirs = mutual_nearest(self._features(index)[1], self._features(other)[1]).T
            yield Pair(other, own, self.pixels(other)[theirs])

    def _neighbours_of(self, index: int) -> list[int]:
        if index not in self._neighbours:
            nearest = [other for other in self._ranked(index)[: _NEAREST + 1].tolist() if other != index]
            sharing = (other for other in nearest if self._share_view(index, other))
            ranked = list(islice(sharing, _RANKS[-1] + 1))
            ranked += [other for other in nearest if other not in ranked]
            self._neighbours[index] = [ranked[rank] for rank in _RANKS if rank < len(ranked)]
        return self._neighbours[index]

    def _share_view(self, index: int, other: int) -> bool:
        """The nearest camera may stand behind a wall. Then its best matches miss their epipolar lines."""
        views, pair = (self._views[index], self._views[other]), (index, other)
        matched = mutual_nearest(self._features(index)[1][:_PROBE], self._features(other)[1][:_PROBE]).T
        own, theirs = (
            view.pinhole.lift(self.pixels(each)[rows], np.ones(len(rows))) @ view.camera_from_map.rotation
            for view, each, rows in zip(views, pair, matched, strict=True)
        )
        first, second = (view.camera_from_map.inverse().translation for view in views)
        normals = np.cross(second - first, own)
        misses = np.abs(np.sum(normals * theirs, 1)) * views[1].pinhole.fx
        return np.sum(misses <= _OFF_LINE * np.linalg.norm(normals, axis=1)) >= _SHARED


def ranked_by_pose(views: Sequence[MappingView]) -> Callable[[int], np.ndarray]:
    """Ranks all views from one, by distance in widths of the capture plus angle in radians."""
    centres = np.array([view.camera_from_map.inverse().translation for view in views])
    centres /= max(2 * np.linalg.norm(centres.std(0)), 1e-12)
    directions = np.array([view.camera_from_map.rotation[2] for view in views])

    def ranked(index: int) -> np.ndarray:
        angles = np.arccos((directions @ directions[index]).clip(-1, 1))
        return np.argsort(np.linalg.norm(centres - centres[index], axis=1) + angles, kind="stable")

    return ranked


def _detect(view: MappingView) -> None:
    if not view.scratch.has(f"sift-{view.index}"):
        pixels = view.pixels()
        found = root_sift(cv2.cvtColor(pixels.colour, cv2.COLOR_RGB2GRAY), pixels.keep, _KEYPOINTS)
        view.scratch.save(f"sift-{view.index}", found._asdict())
