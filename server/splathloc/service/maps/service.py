"""The RPCs of the Maps service, apart from any transport."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from grpc import StatusCode

from splathloc import threads
from splathloc.errors import InputError, MapChanged
from splathloc.scenes.anchors import anchors_bytes, change_anchors
from splathloc.scenes.manifest import MANIFEST
from splathloc.scenes.store import roll_back
from splathloc.service.admission.calls import Call
from splathloc.service.maps import anchors
from splathloc.service.maps.registry import Registry
from splathloc.service.maps.transfer import Upload, delete, download
from splathloc.service.rpc.auth import is_scene_name
from splathloc.service.rpc.refusal import Refusal, unknown_scene
from splathloc.service.settings import ServeSettings
from splathloc.service.telemetry.logs import log
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client.v1 import maps_pb2 as pb

T = TypeVar("T")


class MapService:
    """It changes the folder of maps as the commands would, and then has the registry look at once."""

    def __init__(self, settings: ServeSettings, registry: Registry, metrics: Metrics) -> None:
        self._settings, self._registry, self._metrics = settings, registry, metrics

    async def plan_push(self, call: Call) -> pb.PlanPushResponse:
        push = (await _writers_request(call)).push
        folder = self._destination(call, push.scene)
        missing = await self._on_disk(lambda: Upload(folder, push, self._settings.max_map_mb).missing())
        self._metrics.record_call(call.method, call.access.name)
        return pb.PlanPushResponse(missing=missing)

    async def push_map(self, call: Call) -> pb.PushMapResponse:
        push = (await _writers_request(call)).push
        folder = self._destination(call, push.scene)
        with self._disk() as disk:
            upload = await disk.run(Upload, folder, push, self._settings.max_map_mb)
            disk.at_end = upload.close
            await disk.run(upload.open)
            while received := await call.receive(self._settings.max_idle_seconds):
                await disk.run(upload.write, received[0].chunk)
            await disk.run(upload.complete)
            await self._registry.try_load(upload.stage)
            call.renew()
            _need_write(call)
            self._destination(call, push.scene)
            await disk.run(upload.publish)
            await disk.run(upload.close)
        await self._changed(call, "map_pushed", push.scene)
        return pb.PushMapResponse(scene=self._registry.scene(push.scene, latest=True))

    async def pull_map(self, call: Call) -> AsyncGenerator[pb.PullMapResponse, None]:
        name = (await _writers_request(call)).scene
        with self._disk() as disk:
            parts = download(self._folder(call, name))
            disk.at_end = parts.close
            while (part := await disk.run(next, parts, None)) is not None:
                yield part
        self._record(call, "map_pulled", name)

    async def roll_back_map(self, call: Call) -> pb.RollBackMapResponse:
        name = (await _writers_request(call)).scene
        await self._on_disk(roll_back, self._folder(call, name))
        await self._changed(call, "map_rolled_back", name)
        return pb.RollBackMapResponse(scene=self._registry.scene(name, latest=True))

    async def delete_map(self, call: Call) -> pb.DeleteMapResponse:
        name = (await _writers_request(call)).scene
        await self._on_disk(delete, self._folder(call, name))
        await self._changed(call, "map_deleted", name)
        return pb.DeleteMapResponse()

    async def set_anchors(self, call: Call) -> pb.SetAnchorsResponse:
        request = await _writers_request(call)
        folder = self._folder(call, request.scene)
        change = anchors.setting(request, self._registry.scene(request.scene).frame_id)
        await self._on_disk(change_anchors, folder, change)
        self._record(call, "anchors_set", request.scene)
        return pb.SetAnchorsResponse()

    async def list_anchors(self, call: Call) -> pb.ListAnchorsResponse:
        request = await call.request()
        folder = self._folder(call, request.scene)
        frames = request.frame_id, self._registry.scene(request.scene).frame_id
        response = await self._on_disk(lambda: anchors.listing(anchors_bytes(folder), *frames))
        self._metrics.record_call(call.method, call.access.name, request.scene)
        return response

    async def delete_anchors(self, call: Call) -> pb.DeleteAnchorsResponse:
        request = await _writers_request(call)
        folder = self._folder(call, request.scene)
        await self._on_disk(change_anchors, folder, lambda old: old.without(request.names))
        self._record(call, "anchors_deleted", request.scene)
        return pb.DeleteAnchorsResponse()

    def _folder(self, call: Call, name: str) -> Path:
        if not (call.access.allows(name) and name in self._registry):
            raise unknown_scene(name)
        return self._settings.maps / name

    def _destination(self, call: Call, name: str) -> Path:
        if not is_scene_name(name) or name == MANIFEST:
            raise Refusal(
                StatusCode.INVALID_ARGUMENT,
                f"push.scene is {name[:80]!r}. A scene's name is a folder's: up to 255 bytes of printable "
                "characters, with no slash, and no dot at its start.",
            )
        if not call.access.allows(name):
            raise Refusal(StatusCode.PERMISSION_DENIED, f"this token does not open a scene named {name!r}.")
        return self._settings.maps / name

    async def _changed(self, call: Call, event: str, name: str) -> None:
        self._record(call, event, name)
        await asyncio.shield(self._registry.refresh())

    def _record(self, call: Call, event: str, name: str) -> None:
        self._metrics.record_call(call.method, call.access.name, name)
        log(event, scene=name, tenant=call.access.name, line=call.access.line)

    async def _on_disk(self, work: Callable[..., T], *arguments: Any) -> T:
        with self._disk() as disk:
            return await disk.run(work, *arguments)

    @contextmanager
    def _disk(self) -> Iterator["_Disk"]:
        """Its errors name no path of the server's."""
        disk = _Disk()
        try:
            yield disk
        except InputError as error:
            code = StatusCode.ABORTED if isinstance(error, MapChanged) else StatusCode.FAILED_PRECONDITION
            raise Refusal(code, str(error).replace(f"{self._settings.maps}/", "")) from None
        except OSError as error:
            log("maps_unreadable", logging.ERROR, message=str(error))
            raise Refusal(
                StatusCode.FAILED_PRECONDITION, f"the server's disk failed: {error.strerror}."
            ) from None
        finally:
            disk.close()


class _Disk:
    """One call's work on files, in order. If the call is cancelled, `at_end` waits for the step in hand."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "disk", threads.use, (1,))
        self.at_end: Callable[[], object] = int

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self._thread.submit(work, *arguments))

    def close(self) -> None:
        self._thread.submit(self.at_end)
        self._thread.shutdown(wait=False)


async def _writers_request(call: Call) -> Any:
    _need_write(call)
    return await call.request()


def _need_write(call: Call) -> None:
    if not call.access.write:
        message = "to change or copy a map, a token needs write=true on its line of the server's token file."
        raise Refusal(StatusCode.PERMISSION_DENIED, message)
