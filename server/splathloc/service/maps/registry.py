"""The maps of one folder, kept up to date while the server runs. Its state belongs to the event loop."""

import asyncio
import itertools
import logging
import math
import weakref
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from grpc import StatusCode

from splathloc import threads
from splathloc.errors import InputError
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.site.open_blocks import BlockBudget
from splathloc.scenes.manifest import MANIFEST, Block, Manifest
from splathloc.scenes.site_map import SiteMap
from splathloc.scenes.store import read_manifest
from splathloc.service.maps.catalog import MAX_SCENES, Catalog, Choice, asked_for, check_listable
from splathloc.service.maps.loading import Failure, log_loaded, record_failure
from splathloc.service.rpc.auth import Access
from splathloc.service.rpc.refusal import Refusal, unknown_scene, unloadable_scene
from splathloc.service.rpc.responses import write_scene
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client.v1 import localizer_pb2 as pb

T = TypeVar("T")
_Stamp = dict[str, tuple[int, int, int]]  # each file's inode, size and time of change


@dataclass(eq=False)
class _Entry:
    stamp: _Stamp | None = None  # of the files as last read
    manifest: Manifest | None = None  # of `pipeline` if there is one
    pipeline: Pipeline | None = None
    failure: Failure | None = None  # of the last attempt to load those files
    last_use: int = 0


class Registry:
    """A folder is read again whenever its files change. A failed load changes nothing, and is retried."""

    def __init__(
        self,
        folder: Path,
        load: Callable[[Path], Pipeline],
        metrics: Metrics,
        budget: float = math.inf,
        blocks: BlockBudget | None = None,
        prove: Callable[[Pipeline], Awaitable[object]] | None = None,
    ) -> None:
        """`blocks` is what `load` gives its pipelines. It gets the part of `budget` that the maps leave.

        `prove` tries what `load` gave, before it is served.
        """
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name the one that holds your maps with --maps.")
        if (folder / MANIFEST).exists():
            raise InputError(f"{folder} is itself a map. Name the folder that holds it with --maps.")
        self._folder, self._load, self._metrics, self._budget = folder, load, metrics, budget
        self._blocks, self._prove = blocks or BlockBudget(), prove
        self._entries: dict[str, _Entry] = {}
        self._catalog, self._catalog_is_stale = Catalog({}), False
        self._clock = itertools.count(1)
        self._loading, self._refreshing = asyncio.Lock(), asyncio.Lock()
        self._wanted: dict[str, asyncio.Task[Pipeline]] = {}
        # One core, so that a load slows the queries as little as it can.
        self._thread = ThreadPoolExecutor(1, "loader", threads.use, (1,))

    async def choose(self, request: pb.LocalizeRequest, access: Access, following: str = "") -> Choice:
        if choice := asked_for(request, access, self._current_catalog(), MAX_SCENES, following):
            return choice
        if loaded := tuple(filter(access.allows, self.loaded())):
            return Choice(loaded, incidental=True)
        if failed := next(filter(access.allows, self.failed()), None):
            raise unloadable_scene(failed)
        raise Refusal(StatusCode.NOT_FOUND, "scene is empty, and no scene is loaded to search.")

    async def get(self, name: str) -> Pipeline:
        entry = self._entries.get(name)
        if entry is None:
            raise unknown_scene(name)
        self.used(name)
        if entry.pipeline:
            return entry.pipeline
        if name not in self._wanted:  # one load for all who ask, which goes on if they give up
            self._wanted[name] = asyncio.create_task(self._load_on_demand(name))
        return await asyncio.shield(self._wanted[name])

    def loaded(self) -> dict[str, Pipeline]:
        return {name: entry.pipeline for name, entry in self._entries.items() if entry.pipeline}

    def failed(self) -> list[str]:
        return [name for name, entry in self._entries.items() if entry.failure and not entry.pipeline]

    @property
    def healthy(self) -> bool:
        """False if there are maps and none can be served. An empty folder is waiting for its first."""
        return not self._entries or len(self.failed()) < len(self._entries)

    def used(self, name: str) -> None:
        if entry := self._entries.get(name):
            entry.last_use = next(self._clock)

    async def describe(self) -> list[pb.Scene]:
        return [
            write_scene(name, entry.manifest, entry.pipeline is not None)
            for name, entry in self._entries.items()
            if entry.manifest and (entry.pipeline or not entry.failure)
        ]

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def scene(self, name: str, *, latest: bool = False) -> pb.Scene:
        """The version that is served. With `latest`, it must be the one in the folder."""
        if (entry := self._entries.get(name)) is None:
            raise unknown_scene(name)
        if entry.manifest is None or (latest and entry.failure):
            raise unloadable_scene(name)
        return write_scene(name, entry.manifest, entry.pipeline is not None)

    async def try_load(self, folder: Path) -> None:
        """Raises what serving this map would."""
        check_listable(await self._in_thread(read_manifest, folder))
        await self._proven(folder)

    async def refresh(self) -> None:
        async with self._refreshing:
            await self._refresh()

    async def _refresh(self) -> None:
        try:
            stamps = await self._in_thread(_stamps, self._folder)
        except OSError as error:
            log("maps_unreadable", logging.ERROR, message=f"{self._folder}: {error.strerror}")
            return
        for name in self._entries.keys() - stamps.keys():
            async with self._loading:
                self._hold(name, None)
                del self._entries[name]
                self._catalog_is_stale = True
            log("map_removed", scene=name)
        for name, stamp in stamps.items():
            entry = self._entries.get(name)
            # A new folder with no manifest is a build or a copy that has not finished.
            if entry.stamp != stamp if entry else MANIFEST in stamp:
                async with self._loading:
                    entry = self._entries.setdefault(name, _Entry())
                    entry.stamp, entry.failure = stamp, None
                    await self._read(name, wanted=False)
            elif entry and entry.failure and entry.failure.due:
                async with self._loading:
                    await self._read(name, wanted=False)
        self._current_catalog()  # so that no request has to wait for it

    def close(self) -> None:
        self._thread.shutdown()

    def _current_catalog(self) -> Catalog:
        if self._catalog_is_stale:
            manifests = {name: entry.manifest for name, entry in self._entries.items() if entry.manifest}
            self._catalog, self._catalog_is_stale = Catalog(manifests, self._catalog), False
        return self._catalog

    async def _load_on_demand(self, name: str) -> Pipeline:
        try:
            async with self._loading:
                entry = self._entries.get(name)
                if entry is None:
                    raise unknown_scene(name)
                if not entry.pipeline and (entry.failure is None or entry.failure.due):
                    await self._read(name, wanted=True)
        finally:
            del self._wanted[name]
        if entry.pipeline is None:
            raise unloadable_scene(name)
        return entry.pipeline

    async def _read(self, name: str, wanted: bool) -> None:
        entry, folder = self._entries[name], self._folder / name
        try:
            manifest = check_listable(await self._in_thread(read_manifest, folder))
            size = manifest.tensors.size + _largest(manifest.blocks)
            if wanted or entry.pipeline or self._bytes() + size <= self._budget:
                pipeline = await self._proven(folder)
                if pipeline.scene.version != manifest.version:  # replaced between the two reads
                    return await self._read(name, wanted)
                self._hold(name, pipeline)
                self._fit_budget(keep=name)
            entry.manifest, entry.failure, self._catalog_is_stale = manifest, None, True
        except Exception as error:  # whatever a map holds, the other scenes keep serving
            entry.failure = record_failure(name, error, entry.failure, self._metrics)

    async def _proven(self, folder: Path) -> Pipeline:
        pipeline = await self._in_thread(self._load, folder)
        if self._prove:
            await self._prove(pipeline)
        return pipeline

    def _hold(self, name: str, pipeline: Pipeline | None) -> None:
        entry = self._entries[name]
        if entry.pipeline:
            self._metrics.map_info.remove(name, entry.pipeline.scene.version)
            self._metrics.map_bytes.remove(name)
        entry.pipeline = pipeline
        self._blocks.resize(self._budget - sum(each.scene.nbytes for each in self.loaded().values()))
        if pipeline:
            self._metrics.map_info.labels(name, pipeline.scene.version).set(1)
            held = weakref.ref(pipeline)  # a gauge is in a cycle, and would keep the map until a collection
            self._metrics.map_bytes.labels(name).set_function(lambda: getattr(held(), "nbytes", 0))
            log_loaded(name, pipeline, entry.manifest.scene.frame_id if entry.manifest else None)

    def _fit_budget(self, keep: str) -> None:
        # A map whose files have gone bad stays, since it could not be loaded again.
        spare = [name for name in self.loaded() if name != keep and not self._entries[name].failure]
        for name in sorted(spare, key=lambda name: self._entries[name].last_use):
            if self._bytes() <= self._budget:
                break
            self._hold(name, None)
            log("map_unloaded", scene=name)

    def _bytes(self) -> int:
        """With room for one block of each map that has several."""
        scenes = [pipeline.scene for pipeline in self.loaded().values()]
        sites = (scene for scene in scenes if isinstance(scene, SiteMap))
        blocks = sum(_largest(block.record for block in site.blocks) for site in sites)
        return blocks + sum(scene.nbytes for scene in scenes)

    async def _in_thread(self, work: Callable[[Path], T], folder: Path) -> T:
        return await asyncio.wrap_future(self._thread.submit(work, folder))


def _largest(blocks: Iterable[Block]) -> int:
    return max((block.tensors.size for block in blocks), default=0)


def _stamps(folder: Path) -> dict[str, _Stamp]:
    stamps: dict[str, _Stamp] = {}
    for scene in sorted(folder.iterdir()):
        if scene.name.isprintable() and not scene.name.startswith(".") and scene.is_dir():
            stamps[scene.name] = stamp = {}
            with suppress(OSError):  # changing under us, so the next look will differ again
                for file in (scene / MANIFEST, *scene.glob("*.safetensors")):
                    status = file.stat()
                    stamp[file.name] = (status.st_ino, status.st_size, status.st_ctime_ns)
    return stamps
