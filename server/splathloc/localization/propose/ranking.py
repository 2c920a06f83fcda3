"""Ranks the mapping views by how much they look like a query."""

from collections.abc import Iterator
from itertools import chain, islice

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


class PlaceIndex:
    """The place descriptors of a block or of a site."""

    def __init__(self, scene: Map, place: PlaceDescriptor, device: torch.device) -> None:
        self.views, self._place, self._vocabulary = scene.views, place, scene.vocabulary.to(device)
        half_size = scene.views.half_size_descriptors
        self.full_size = ViewIndex(scene.views.descriptors, device)
        self.half_size = self.full_size if half_size is None else ViewIndex(half_size, device)

    def describe(self, encodings: list[Encoding]) -> Tensor:
        return self._place.describe(encodings, self._vocabulary)

    def within(self, region: Region) -> np.ndarray:
        """(V,) which mapping views could show what a camera in the region does."""
        return region.beyond(self.views.centres) < self.views.depths[:, 0]


class Ranking:
    """For one query."""

    def __init__(self, index: PlaceIndex, settings: LocalizationSettings) -> None:
        self.index, self._views, self._settings = index, index.views, settings
        self._described: dict[QueryView, Tensor] = {}
        self._ranked: dict[QueryView, list[int]] = {}
        self._at_half_size: dict[QueryView, list[int]] = {}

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
                self._ranked[view] = self._search(
                    self.index.full_size, descriptor, view, max(_RETRIEVED, strided)
                )
        return self._ranked[view]

    def at_both_sizes(self, view: QueryView) -> list[int]:
        """Many mapping views, best first. Full size does better by day, and half size at night."""
        if view not in self._at_half_size:
            encoding = view.half_size_encoding()
            with view.stopwatch.stage(Stage.RETRIEVE):
                descriptor = self.index.describe([encoding])[0]
                self._at_half_size[view] = self._search(self.index.half_size, descriptor, view, _RETRIEVED)
        pairs = zip(self.ranked(view), self._at_half_size[view], strict=False)
        return list(dict.fromkeys(chain.from_iterable(pairs)))

    def likeness_at_half_size(self, half_size: QueryView) -> float:
        """To the nearest mapping view."""
        descriptor = self.descriptor(half_size)
        with half_size.stopwatch.stage(Stage.RETRIEVE):
            return float(self.index.half_size.search(descriptor, 1)[0].max(initial=-1))

    def descriptor(self, view: QueryView) -> Tensor:
        if view not in self._described:
            encoding = view.encoding
            with view.stopwatch.stage(Stage.RETRIEVE):
                self._described[view] = self.index.describe([encoding])[0]
        return self._described[view]

    def _search(self, index: ViewIndex, descriptor: Tensor, view: QueryView, count: int) -> list[int]:
        if view.mount.region is None:
            return index.search(descriptor, count)[1].tolist()
        ranked = index.search(descriptor, len(self._views))[1]
        return ranked[self.index.within(view.mount.region)[ranked]][:count].tolist()

    def _distinct(self, ranked: list[int]) -> Iterator[int]:
        rest = np.array(ranked)
        while len(rest):
            yield int(rest[0])
            distances, angles = self._views.separations(self._views.pose(rest[0]), rest)
            rest = rest[1:][((distances >= _DUPLICATE[0]) | (angles >= _DUPLICATE[1]))[1:]]
