"""Localizes in a map of any number of blocks."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

from splathloc.errors import InputError
from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline, query_encoder
from splathloc.localization.query.prepared import PreparedQuery, cameras_to_try
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import NotLocalized, Reason, Result
from splathloc.localization.retrieval.ranking import Ranking
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.finding import BlockSearch
from splathloc.localization.site.layout import Layout
from splathloc.localization.site.open_blocks import BlockBudget, OpenBlocks
from splathloc.localization.site.search import SiteSearch
from splathloc.networks.stack import networks_of_map
from splathloc.scenes.site_map import Map, SiteMap

DEFAULT_BUDGET = 1 << 30  # bytes of open blocks


class SitePipeline:
    """Does for a map of several blocks what `Pipeline` does for one. Threads can share it."""

    def __init__(
        self,
        scene: SiteMap,
        settings: LocalizationSettings | None = None,
        *,
        device: torch.device,
        weights: Path | None = None,
        budget: BlockBudget | None = None,
    ) -> None:
        self.scene = scene
        self.settings = (settings or LocalizationSettings()).resolved(scene.info.preset)
        networks = networks_of_map(scene.info.networks, device, weights)
        self._encoder = query_encoder(networks, self.settings, device)
        self._ranking, self._layout = Ranking(scene, networks.place, self.settings, device), Layout(scene)
        in_block = partial(Pipeline, settings=settings, device=device, weights=weights)
        self.blocks = OpenBlocks(
            lambda number: in_block(scene.blocks[number].load()),
            len(scene.blocks),
            budget or BlockBudget(DEFAULT_BUDGET),
        )

    def localize(self, query: Query, deadline: Deadline | None = None) -> Result:
        stopwatch = Stopwatch(deadline)
        outcome = self.search(query, stopwatch).run()
        return NotLocalized(outcome, stopwatch.seconds) if isinstance(outcome, Reason) else outcome.answer

    def search(self, query: Query, stopwatch: Stopwatch) -> SiteSearch:
        info = self.scene.info
        camera = cameras_to_try(query, info.mapping_camera)[0]
        prepared = PreparedQuery(query, camera, info, self._encoder, stopwatch)
        return SiteSearch(self.scene, self.blocks, self._ranking, self._layout, self.settings, prepared)

    def localize_batch(
        self, queries: Sequence[Query], deadline: Deadline | None = None
    ) -> list[Result | InputError]:
        """In order. A bad image fails alone."""
        results: list[Result | InputError] = []
        for query in queries:
            try:
                results.append(self.localize(query, deadline))
            except InputError as error:
                results.append(error)
        return results

    def render(self, world_from_camera: Pose, pinhole: Pinhole) -> np.ndarray:
        """(H, W, 3) uint8 RGB, of the latest block that shows the place."""
        numbers = self._layout.showing(world_from_camera)
        if not numbers:
            return np.zeros((pinhole.height, pinhole.width, 3), np.uint8)
        return self.blocks[numbers[-1]].render(world_from_camera, pinhole)

    def warm_up(self) -> None:
        self.blocks[len(self.scene.blocks) - 1].warm_up()


MapPipeline = Pipeline | SitePipeline


def pipeline_for(
    scene: Map,
    settings: LocalizationSettings | None = None,
    *,
    device: torch.device,
    weights: Path | None = None,
    budget: BlockBudget | None = None,
) -> MapPipeline:
    """A map of one block needs no layer over it."""
    if isinstance(scene, SiteMap):
        return SitePipeline(scene, settings, device=device, weights=weights, budget=budget)
    return Pipeline(scene, settings, device=device, weights=weights)


def search_in(pipeline: MapPipeline, query: Query, stopwatch: Stopwatch) -> BlockSearch | SiteSearch:
    if isinstance(pipeline, SitePipeline):
        return pipeline.search(query, stopwatch)
    return BlockSearch(pipeline, pipeline.prepare(query, stopwatch))


def bytes_held(pipeline: MapPipeline) -> int:
    """The map's tensors that are in memory now."""
    return pipeline.scene.nbytes + (pipeline.blocks.nbytes if isinstance(pipeline, SitePipeline) else 0)
