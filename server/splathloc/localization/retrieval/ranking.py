"""Ranks the mapping views by how much they look like a query."""

from collections.abc import Iterator
from itertools import chain, islice
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from splathloc.localization.query.near import Region
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.interfaces import Encoding, PlaceDescriptor
from splathloc.scenes.index import ViewIndex
from splathloc.scenes.site_map import Map

_RETRIEVED = 200  # views from which distinct candidates are picked
_DUPLICATE = 0.12, 10.0  # scene depths and degrees within which two views are nearly the same


class Ranking:
    def __init__(
        self, scene: Map, place: PlaceDescriptor, settings: LocalizationSettings, device: torch.device
    ) -> None:
        self._views, self._vocabulary = scene.views, scene.vocabulary.to(device)
        self._index = ViewIndex(scene.views.descriptors, device)
        half_size = scene.views.half_size_descriptors
        self._half_size_index = None if half_size is None else ViewIndex(half_size, device)
        self._place, self._settings = place, settings
        self._described = WeakKeyDictionary[QueryView, Tensor]()
        self._ranked = WeakKeyDictionary[QueryView, list[int]]()

    def nearest(self, view: QueryView, count: int) -> Iterator[int]:
        """The first `count` of the k1 mapping views to verify, best first. Most queries need only one."""
        k1, stride = self._settings.candidates, self._settings.candidate_stride
        ranked = self.ranked(view)[: k1 * stride if stride else _RETRIEVED] or [0]
        # A small map has too few views to skip as many as the stride says.
        return islice(
            ranked[:: max(1, len(ranked) // k1)] if stride else self._distinct(ranked), min(count, k1)
        )

    def ranked(self, view: QueryView) -> list[int]:
        """Many mapping views, best first."""
        if view not in self._ranked:
            descriptor, strided = (
                self.descriptor(view),
                self._settings.candidates * (self._settings.candidate_stride or 1),
            )
            with view.stopwatch.stage(Stage.RETRIEVE):
                self._ranked[view] = self._search(self._index, descriptor, view, max(_RETRIEVED, strided))
        return self._ranked[view]

    def at_both_sizes(self, view: QueryView) -> list[int]:
        """Many mapping views, best first. Full size does better by day, and half size at night."""
        rankings = [self.ranked(view)]
        if self._half_size_index:
            encoding = view.half_size_encoding()
            with view.stopwatch.stage(Stage.RETRIEVE):
                descriptor = self.describe([encoding])[0]
                rankings.append(self._search(self._half_size_index, descriptor, view, _RETRIEVED))
        return list(dict.fromkeys(chain.from_iterable(zip(*rankings, strict=False))))

    @property
    def has_half_size(self) -> bool:
        return self._half_size_index is not None

    def likeness_at_half_size(self, half_size: QueryView) -> float:
        """To the nearest mapping view."""
        assert self._half_size_index
        descriptor = self.descriptor(half_size)
        with half_size.stopwatch.stage(Stage.RETRIEVE):
            return float(self._half_size_index.search(descriptor, 1)[0].max(initial=-1))

    def descriptor(self, view: QueryView) -> Tensor:
        if view not in self._described:
            encoding = view.encoding
            with view.stopwatch.stage(Stage.RETRIEVE):
                self._described[view] = self.describe([encoding])[0]
        return self._described[view]

    def describe(self, encodings: list[Encoding]) -> Tensor:
        return self._place.describe(encodings, self._vocabulary)

    def within(self, region: Region) -> np.ndarray:
        """(V,) which mapping views could show what a camera in the region does."""
        return region.beyond(self._views.centres) < self._views.depths[:, 0]

    def _search(self, index: ViewIndex, descriptor: Tensor, view: QueryView, count: int) -> list[int]:
        if view.mount.region is None:
            return index.search(descriptor, count)[1].tolist()
        ranked = index.search(descriptor, len(self._views))[1]
        return ranked[self.within(view.mount.region)[ranked]][:count].tolist()

    def _distinct(self, ranked: list[int]) -> Iterator[int]:
        rest = np.array(ranked)
        while len(rest):
            yield int(rest[0])
            distances, angles = self._views.separations(self._views.pose(rest[0]), rest)
            rest = rest[1:][((distances >= _DUPLICATE[0]) | (angles >= _DUPLICATE[1]))[1:]]
