"""From a folder to a scene in memory, and when a map that failed is tried again."""

import gc
import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import torch

from splathloc.devices import is_fatal
from splathloc.errors import DamagedMap, InputError
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.open_blocks import DEFAULT_BUDGET, BlockBudget
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.scenes.store import open_map
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics

_FIRST_PAUSE, _MAX_PAUSE = 1.0, 60.0  # seconds


class Scenes(Protocol):
    """A request keeps the pipelines that it was given, so it uses one version of each map throughout."""

    async def get(self, name: str) -> Pipeline:
        """Loads the scene if need be. `name` is a client's text. Raises a Refusal."""

    def loaded(self) -> Mapping[str, Pipeline]:
        """The scenes in memory."""

    def used(self, name: str) -> None:
        """Notes that an answer came from this scene, which a search may have found. `name` may be empty."""


@dataclass(frozen=True)
class Loader:
    """From a map folder to a warm pipeline."""

    settings: LocalizationSettings
    device: torch.device
    weights: Path | None
    blocks: BlockBudget = field(default_factory=lambda: BlockBudget(DEFAULT_BUDGET))  # for all its maps

    def __call__(self, folder: Path) -> Pipeline:
        gc.collect()  # a map that was let go may be held by a query's reference cycle
        pipeline = self.pipeline(self.open(folder))
        pipeline.warm_up()
        return pipeline

    def open(self, folder: Path) -> Map:
        scene = open_map(folder)
        for block in scene.blocks if isinstance(scene, SiteMap) else ():
            block.file.check()  # a damaged version must not take the place of one that works
        return scene

    def pipeline(self, scene: Map) -> Pipeline:
        return Pipeline(scene, self.settings, device=self.device, weights=self.weights, budget=self.blocks)


def log_loaded(name: str, pipeline: Pipeline, last_frame_id: str | None) -> None:
    """`last_frame_id` is that of the version that it replaces."""
    frame_id = pipeline.scene.info.frame_id
    log("map_loaded", scene=name, version=pipeline.scene.version, frame_id=frame_id)
    if last_frame_id not in (None, frame_id):
        log("frame_changed", logging.WARNING, scene=name, frame_id=frame_id, was=last_frame_id)


@dataclass(frozen=True)
class Failure:
    """Only damage lasts until the files change. A read error, a full GPU or missing weights may pass."""

    pause: float
    time: float  # time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.time + self.pause


def record_failure(scene: str, error: Exception, last: Failure | None, metrics: Metrics) -> Failure:
    """`last` is the failure of the same files before this one. Raises an error that no load can outlive."""
    if is_fatal(error):
        raise error
    lasting = isinstance(error, DamagedMap)
    pause = math.inf if lasting else min(2 * last.pause, _MAX_PAUSE) if last else _FIRST_PAUSE
    metrics.map_failures.labels(scene).inc()
    cause = None if isinstance(error, InputError | OSError) else error
    retry = None if lasting else pause
    log("map_failed", logging.ERROR, cause=cause, scene=scene, message=str(error), retry_seconds=retry)
    return Failure(pause, time.monotonic())
