"""The scenes of one replica. Ray's model multiplexing decides which they are, and tells the routers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakValueDictionary, finalize

from splathloc import threads
from splathloc.localization.pipeline import Pipeline
from splathloc.service.cluster.store import MapStore, Stamp
from splathloc.service.maps.loading import Failure, log_loaded, record_failure
from splathloc.service.rpc.refusal import Refusal, unknown_scene, unloadable_scene
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics


@dataclass(eq=False)
class _Slot:
    """What Ray takes for a model. It outlives the versions of its map."""

    stamp: Stamp | None = None  # of the files as last read; empty once they are gone
    pipeline: Pipeline | None = None
    failure: Failure | None = None  # of the last attempt to load those files

    def is_due(self, stamp: Stamp) -> bool:
        return stamp != self.stamp or bool(self.failure and self.failure.due)


_Open = Callable[[str], Awaitable[_Slot]]


class MultiplexedScenes:
    """`multiplexed` is Ray's decorator. It alone holds the slots, so a map is freed when Ray lets it go."""

    def __init__(
        self,
        store: MapStore,
        load: Callable[[Path], Pipeline],
        metrics: Metrics,
        multiplexed: Callable[[_Open], _Open],
    ) -> None:
        self._store, self._load, self._metrics = store, load, metrics
        self._slots: WeakValueDictionary[str, _Slot] = WeakValueDictionary()
        self._failed: dict[str, _Slot] = {}  # those that have never had a map
        self._thread = ThreadPoolExecutor(1, "loader", threads.use, (1,))

        async def open_slot(name: str) -> _Slot:  # not a method: Ray sets attributes on it
            slot = self._failed.get(name) or _Slot()
            await self._refresh(name, slot)
            if not slot.pipeline:  # Ray must not take it for a model, or it would route the scene here
                self._failed[name] = slot
                raise _refusal(name, slot)
            self._failed.pop(name, None)
            self._slots[name] = slot
            finalize(slot, log, "map_unloaded", scene=name)
            self._update_gauges()
            return slot

        self._slot = multiplexed(open_slot)

    async def get(self, name: str) -> Pipeline:
        # Ray makes room before it loads, so a name that cannot be loaded now must not reach it.
        if name not in self._slots:
            try:
                stamp = await asyncio.to_thread(self._store.stamp, name)
            except OSError as error:
                log("maps_unreadable", logging.ERROR, message=str(error))
                raise unloadable_scene(name) from None
            if not stamp:
                self._failed.pop(name, None)
                raise unknown_scene(name)
            if name in self._failed and not self._failed[name].is_due(stamp):
                raise unloadable_scene(name)
        slot = await asyncio.shield(self._slot(name))  # the load goes on if the caller gives up
        if slot.pipeline:
            return slot.pipeline
        raise _refusal(name, slot)

    def loaded(self) -> dict[str, Pipeline]:
        return {name: slot.pipeline for name, slot in self._slots.items() if slot.pipeline}

    def used(self, name: str) -> None:
        """Ray has already noted it in `get`."""

    async def watch(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            await self.refresh()

    async def refresh(self) -> None:
        """Follows the files of the scenes that are held. A map that cannot be loaded changes nothing."""
        for name, slot in list(self._slots.items()):
            await self._refresh(name, slot)
        self._update_gauges()

    async def _refresh(self, name: str, slot: _Slot) -> None:
        try:
            stamp = await asyncio.to_thread(self._store.stamp, name)
            if not slot.is_due(stamp):
                return
            if stamp != slot.stamp:
                slot.stamp, slot.failure = stamp, None
            if stamp:
                frame_id = slot.pipeline.scene.info.frame_id if slot.pipeline else None
                slot.pipeline = await asyncio.wrap_future(self._thread.submit(self._fetch, name))
                log_loaded(name, slot.pipeline, frame_id)
            else:
                slot.pipeline = None
                log("map_removed", scene=name)
            slot.failure = None
        except Exception as error:
            slot.failure = record_failure(name, error, slot.failure, self._metrics)

    def _fetch(self, name: str) -> Pipeline:
        with self._store.folder(name) as folder:
            return self._load(folder)

    def _update_gauges(self) -> None:
        self._metrics.map_info.clear()
        self._metrics.map_bytes.clear()
        for name, pipeline in self.loaded().items():
            self._metrics.map_info.labels(name, pipeline.scene.version).set(1)
            self._metrics.map_bytes.labels(name).set(pipeline.nbytes)


def _refusal(name: str, slot: _Slot) -> Refusal:
    return unknown_scene(name) if slot.stamp == [] else unloadable_scene(name)
