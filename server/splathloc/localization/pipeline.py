"""A map that is open for queries, of one block or of many."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from splathloc.captures.images.photos import Photo
from splathloc.errors import InputError
from splathloc.geometry.camera import Pinhole, from_pinhole
from splathloc.geometry.pose import Pose
from splathloc.localization.block import Block
from splathloc.localization.propose.landmarks import LandmarkMatcher
from splathloc.localization.propose.ranking import PlaceIndex
from splathloc.localization.query.request import AT_ONCE, Deadline, Query
from splathloc.localization.query.stopwatch import OutOfTime, Stopwatch
from splathloc.localization.query.view import QueryEncoder, QueryView, encode_together
from splathloc.localization.results import Localized, Reason, Result, Stage
from splathloc.localization.search import Search
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.shortlist import SHORTLIST, shortlist
from splathloc.localization.site.layout import Layout
from splathloc.localization.site.map_search import MapSearch
from splathloc.localization.site.open_blocks import DEFAULT_BUDGET, BlockBudget, OpenBlocks
from splathloc.networks.stack import networks_of_map
from splathloc.scenes.site_map import Map, SiteMap

# Refusals that more of a rig's views may overturn, the most telling last.
_FOR_OTHER_VIEWS = (
    *(Reason.NO_TEXTURE, Reason.NO_SIMILAR_VIEW, Reason.WEAK_MATCHES),
    *(Reason.UNSTABLE, Reason.RENDER_DISAGREES, Reason.AMBIGUOUS),
)
_SURE = 0.99  # a confidence from which the maps that are not on the shortlist are left out


class Pipeline:
    """A query's state lives in its `Search`, so threads can share a pipeline."""

    def __init__(
        self,
        scene: Map,
        settings: LocalizationSettings | None = None,
        *,
        device: torch.device,
        weights: Path | None = None,
        budget: BlockBudget | None = None,
    ) -> None:
        """`budget` bounds the blocks of a site that are in memory."""
        given = settings or LocalizationSettings()
        self.scene, self.settings, self.is_site = (
            scene,
            given.resolved(scene.info.preset),
            isinstance(scene, SiteMap),
        )
        networks = networks_of_map(scene.info.networks, device, weights)
        self.encoder = QueryEncoder.of(networks, self.settings, device)
        self.blocks: OpenBlocks | list[Block]
        self.landmarks: LandmarkMatcher | None = None  # of a map of one block; a site's may be on disk
        if isinstance(scene, SiteMap):
            self.index, self.layout = PlaceIndex(scene, networks.place, device), Layout.of_site(scene)
            self.blocks = OpenBlocks(
                lambda number: Block(
                    scene.blocks[number].load(), given, device, weights, scene.blocks[number].record
                ),
                len(scene.blocks),
                budget or BlockBudget(DEFAULT_BUDGET),
            )
        else:
            self.blocks = [block := Block(scene, given, device, weights)]
            self.index, self.layout, self.landmarks = block.index, block.layout, block.landmarks

    @property
    def nbytes(self) -> int:
        """Of the map's tensors that are in memory now."""
        return self.scene.nbytes + (self.blocks.nbytes if isinstance(self.blocks, OpenBlocks) else 0)

    def localize(self, query: Query, deadline: Deadline | None = None) -> Result:
        return localize_anywhere({"": self}, query, deadline)[1]

    def localize_batch(
        self, queries: Sequence[Query], deadline: Deadline | None = None
    ) -> list[Result | InputError]:
        """In order. Images of one size go through the encoder together, and a bad one fails alone."""
        searches: list[Search | Result | InputError] = []
        by_size: dict[tuple[int, int], list[QueryView]] = defaultdict(list)
        for query in queries:
            try:
                if len(query.other_views) >= AT_ONCE:
                    searches.append(self.localize(query, deadline))
                    continue
                own = MapSearch(self, query, stopwatch := Stopwatch(deadline))
                searches.append(Search([own], stopwatch))
                if query.prior is None and not (view := own.query.own.upright).is_blank:
                    by_size[view.pinhole.width, view.pinhole.height].append(view)
            except InputError as error:
                searches.append(error)
            except OutOfTime:
                by_size.clear()
        for views in by_size.values():
            start = time.perf_counter()
            encode_together(views)
            for view in views:
                view.stopwatch.seconds[Stage.ENCODE] = (time.perf_counter() - start) / len(views)
        return [each.result()[1] if isinstance(each, Search) else each for each in searches]

    def render(self, world_from_camera: Pose, pinhole: Pinhole) -> np.ndarray:
        """(H, W, 3) uint8 RGB, of the latest block that shows the place."""
        if numbers := self.layout.showing(world_from_camera):
            return self.blocks[numbers[-1]].render(world_from_camera, pinhole)
        return np.zeros((pinhole.height, pinhole.width, 3), np.uint8)

    def warm_up(self) -> None:
        """Localizes one of the map's own renders, so that the first real query is as quick as the rest."""
        info, viewpoint = self.scene.info, self.scene.views.pose(-1 if self.is_site else 0)
        lens = info.mapping_camera.pinhole
        pinhole = lens.scaled(min(1.0, info.focal / lens.fx, 2048 / max(lens.width, lens.height)))
        pixels = self.render(info.frame.world_from_camera(viewpoint), pinhole)
        self.localize(Query(Photo.from_array(pixels), from_pinhole(pinhole)))


def localize_anywhere(
    pipelines: Mapping[str, Pipeline], query: Query, deadline: Deadline | None = None
) -> tuple[str | None, Result]:
    """The map's name and the pose in it, or None and why not. A refusal's time grows with the maps."""
    stopwatch, refusals = Stopwatch(deadline), []
    for group in query.groups():
        if sum(bool(each.landmarks) for each in pipelines.values()) > 2 * SHORTLIST:
            scene, result = Search(_likeliest(pipelines, group, stopwatch), stopwatch).result()
            if isinstance(result, Localized) and result.confidence >= _SURE:
                return scene, result
        scene, result = Search(_in_each(pipelines, group, stopwatch), stopwatch).result()
        if isinstance(result, Localized) or result.reason not in _FOR_OTHER_VIEWS:
            return scene, result
        refusals.append(result)
    return None, max(reversed(refusals), key=lambda each: _FOR_OTHER_VIEWS.index(each.reason))


def _in_each(
    pipelines: Mapping[str, Pipeline], query: Query, stopwatch: Stopwatch, last: MapSearch | None = None
) -> Iterator[MapSearch]:
    """One at a time, so that those which do not contend are soon out of memory."""
    for name, pipeline in pipelines.items():
        search = MapSearch(pipeline, query, stopwatch, name)
        if last:
            search.query.share_pixels(last.query)
        yield (last := search)


def _likeliest(pipelines: Mapping[str, Pipeline], query: Query, stopwatch: Stopwatch) -> Iterator[MapSearch]:
    """A descriptor alone can miss a look-alike, so no map is left out whose landmarks were not matched."""
    matched = {name: each for name, each in pipelines.items() if each.landmarks}
    names, first = shortlist(matched, query, stopwatch)
    names += [name for name in pipelines if name not in matched]
    yield from _in_each({name: pipelines[name] for name in names}, query, stopwatch, first)
