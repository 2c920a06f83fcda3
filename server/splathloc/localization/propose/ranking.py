"""Ranks the mapping views by how much they look like a query."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor

from splathloc.localization.query.near import Region
from splathloc.localization.query.prepared import PreparedImage
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.interfaces import Encoding, PlaceDescriptor
from splathloc.scenes.index import ViewIndex
from splathloc.scenes.site_map import Map

_RETRIEVED = 200  # views from which distinct candidates are picked
_DUPLICATE = 0.12, 10.0  # scene depths and degrees within which two views are nearly the same
_RESEMBLES = 0.19  # a likeness to the nearest view, which four in five photos of other places stay under
_LIKELY_ROLLS, _AS_LIKELY, _AS_UPRIGHT = (
    3,
    0.8,
    0.95,
)  # at most; of the best roll's likeness; of the upright's


class PlaceIndex:
    """The place descriptors of a block or of a site."""

    def __init__(self, scene: Map, place: PlaceDescriptor, device: torch.device) -> None:
        self.views, self._place, self._vocabulary = scene.views, place, scene.vocabulary.to(device)
        self.full_size = ViewIndex(scene.views.descriptors, device)
        self.half_size = ViewIndex(scene.views.half_size_descriptors, device)

    def describe(self, encodings: list[Encoding]) -> Tensor:
        return self._place.describe(encodings, self._vocabulary)

    def nearest(self, encoding: Encoding) -> tuple[float, int]:
        """The likeness to the most similar mapping view, and its index."""
        likeness, views = self.full_size.search(self.describe([encoding])[0], 1)
        return (float(likeness[0]), int(views[0])) if len(views) else (-1.0, 0)

    def within(self, region: Region) -> np.ndarray:
        """(V,) which mapping views could show what a camera in the region does."""
        return region.beyond(self.views.centres) < self.views.depths[:, 0]


class Ranking:
    """For one query."""

    def __init__(self, index: PlaceIndex, settings: LocalizationSettings) -> None:
        self.index, self._views, self._settings = index, index.views, settings
        self._described: dict[QueryView, Tensor] = {}
        self._rankings: dict[tuple[QueryView, bool], tuple[float, list[int]]] = {}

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
        return self._ranked(view, halved=False)[1]

    def at_both_sizes(self, view: QueryView) -> list[int]:
        """Many mapping views, best first. Full size does better by day, and half size at night."""
        pairs = zip(self.ranked(view), self._ranked(view, halved=True)[1], strict=False)
        return list(dict.fromkeys(chain.from_iterable(pairs)))

    def resembles_the_map(self, view: QueryView) -> bool:
        return self._ranked(view, halved=False)[0] >= _RESEMBLES

    def likely_rolls(self, image: PreparedImage) -> list[float]:
        """Those at which it looks more like the map than it does upright, best first."""
        likeness = {}
        for roll in image.other_rolls:
            descriptor = self.descriptor(image.view(roll, 0.5))
            with image.upright.stopwatch.stage(Stage.RETRIEVE):
                likeness[roll] = self.index.half_size.search(descriptor, 1)[0].max(initial=-1)
        ranked = sorted(likeness, key=likeness.__getitem__, reverse=True)[:_LIKELY_ROLLS]
        enough = max(
            _AS_LIKELY * likeness[ranked[0]], _AS_UPRIGHT * self._ranked(image.upright, halved=True)[0]
        )
        return [roll for roll in ranked if likeness[roll] >= enough]

    def descriptor(self, view: QueryView) -> Tensor:
        if view not in self._described:
            encoding = view.encoding
            with view.stopwatch.stage(Stage.RETRIEVE):
                self._described[view] = self.index.describe([encoding])[0]
        return self._described[view]

    def _ranked(self, view: QueryView, halved: bool) -> tuple[float, list[int]]:
        """With the likeness of the first."""
        if (view, halved) not in self._rankings:
            encoding = view.half_size_encoding() if halved else view.encoding
            count = max(_RETRIEVED, self._settings.candidates * (self._settings.candidate_stride or 1))
            with view.stopwatch.stage(Stage.RETRIEVE):
                index, region = self.index.half_size if halved else self.index.full_size, view.mount.region
                descriptor = self.index.describe([encoding])[0] if halved else self.descriptor(view)
                likeness, ranked = index.search(descriptor, len(self._views) if region else count)
                inside = self.index.within(region)[ranked] if region else slice(None)
                self._rankings[view, halved] = (
                    likeness[inside].max(initial=-1),
                    ranked[inside][:count].tolist(),
                )
        return self._rankings[view, halved]

    def _distinct(self, ranked: list[int]) -> Iterator[int]:
        rest = np.array(ranked)
        while len(rest):
            yield int(rest[0])
            distances, angles = self._views.separations(self._views.pose(rest[0]), rest)
            rest = rest[1:][((distances >= _DUPLICATE[0]) | (angles >= _DUPLICATE[1]))[1:]]
