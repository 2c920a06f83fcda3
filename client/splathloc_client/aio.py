"""The asyncio client."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from numpy.typing import ArrayLike

from splathloc_client.camera import Camera
from splathloc_client.frames import Frame, Image, Near, View, write_request
from splathloc_client.maps import Anchor, Folder, MapCalls, Progress
from splathloc_client.pose import Pose
from splathloc_client.results import Result, Scene, read_batch, read_scene, read_single
from splathloc_client.stream import Stream
from splathloc_client.transport import Attempts, Servers, Tls
from splathloc_client.v1 import localizer_pb2 as pb


class AsyncClient:
    """`Client` for asyncio, with the same arguments. Create it inside the loop that uses it."""

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:50051",
        *,
        token: str | None = None,
        tls: Tls | None = None,
        timeout: float = 30.0,
        retries: int = 4,
    ) -> None:
        self._servers = Servers(grpc.aio, address, token, tls)
        # Streams run on threads: grpc.aio loses the status of a stream that ends during a write.
        self._stream_servers = Servers(grpc, address, token, tls)
        self._timeout, self._retries = timeout, retries
        self._maps = MapCalls(self._stream_servers, timeout, retries)  # these read and write files

    async def localize(
        self,
        image: Image | Frame,
        camera: Camera | str | None = None,
        *,
        scene: str | None = None,
        prior: Pose | ArrayLike | None = None,
        gravity: ArrayLike | None = None,
        refine_focal: bool = False,
        timeout: float | None = None,
        gravity_sigma_deg: float | None = None,
        near: Near | None = None,
        scenes: Sequence[str] | None = None,
        focal_sigma: float | None = None,
        rig_from_camera: Pose | ArrayLike | None = None,
        other_views: Sequence[View] | None = None,
        odometry_from_camera: Pose | ArrayLike | None = None,
    ) -> Result:
        request = write_request(
            image,
            camera,
            scene,
            refine_focal,
            prior=prior,
            gravity=gravity,
            gravity_sigma_deg=gravity_sigma_deg,
            near=near,
            scenes=scenes,
            focal_sigma=focal_sigma,
            rig_from_camera=rig_from_camera,
            other_views=other_views,
            odometry_from_camera=odometry_from_camera,
        )
        return read_single(request, await self._call("Localize", request, timeout))

    async def localize_batch(
        self,
        frames: Iterable[Image | Frame],
        camera: Camera | str | None = None,
        *,
        scene: str | None = None,
        refine_focal: bool = False,
        timeout: float | None = None,
        scenes: Sequence[str] | None = None,
        focal_sigma: float | None = None,
    ) -> list[Result]:
        requests = [
            write_request(frame, camera, scene, refine_focal, scenes=scenes, focal_sigma=focal_sigma)
            for frame in frames
        ]
        batch = pb.LocalizeBatchRequest(requests=requests)
        return read_batch(batch, await self._call("LocalizeBatch", batch, timeout))

    async def stream(
        self,
        frames: AsyncIterable[Image | Frame] | Iterable[Image | Frame],
        camera: Camera | str | None = None,
        *,
        scene: str | None = None,
        refine_focal: bool = False,
        latest_only: bool = False,
        reconnect_timeout: float = 60.0,
        scenes: Sequence[str] | None = None,
        focal_sigma: float | None = None,
    ) -> AsyncGenerator[Result, None]:
        source = _Source(frames)
        requests = (
            write_request(frame, camera, scene, refine_focal, scenes=scenes, focal_sigma=focal_sigma)
            for frame in source
        )
        stream = Stream(self._stream_servers, requests, latest_only, self._timeout)
        results, thread = stream.results(reconnect_timeout), ThreadPoolExecutor(1)
        try:
            while result := await asyncio.wrap_future(thread.submit(next, results, None)):
                yield result
        finally:
            stream.close()
            source.close()
            thread.shutdown(wait=False)

    async def list_scenes(self, *, timeout: float | None = None) -> list[Scene]:
        answer = await self._call("ListScenes", pb.ListScenesRequest(), timeout)
        return [read_scene(scene) for scene in answer.scenes]

    async def server_version(self, *, timeout: float | None = None) -> str:
        return (await self._call("ListScenes", pb.ListScenesRequest(), timeout)).server_version

    async def push(
        self,
        folder: Folder,
        scene: str | None = None,
        *,
        force: bool = False,
        progress: Progress | None = None,
    ) -> Scene:
        return await asyncio.to_thread(self._maps.push, folder, scene, force=force, progress=progress)

    async def pull(self, scene: str, folder: Folder, *, progress: Progress | None = None) -> None:
        await asyncio.to_thread(self._maps.pull, scene, folder, progress=progress)

    async def rollback(self, scene: str) -> Scene:
        return await asyncio.to_thread(self._maps.rollback, scene)

    async def delete(self, scene: str) -> None:
        await asyncio.to_thread(self._maps.delete, scene)

    async def set_anchors(self, scene: str, anchors: Iterable[Anchor], *, frame_id: str) -> None:
        await asyncio.to_thread(self._maps.set_anchors, scene, anchors, frame_id=frame_id)

    async def list_anchors(self, scene: str, *, frame_id: str = "") -> list[Anchor]:
        return await asyncio.to_thread(self._maps.list_anchors, scene, frame_id=frame_id)

    async def delete_anchors(self, scene: str, names: Sequence[str]) -> None:
        await asyncio.to_thread(self._maps.delete_anchors, scene, names)

    async def close(self) -> None:
        for channel in self._servers.channels:
            await channel.close()
        for channel in self._stream_servers.channels:
            channel.close()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _call(self, method: str, request: object, timeout: float | None) -> Any:
        attempts = Attempts(self._servers, self._timeout if timeout is None else timeout, self._retries)
        while True:
            call = getattr(attempts.stub, method)
            try:
                return await call(request, timeout=attempts.remaining, metadata=self._servers.metadata)
            except grpc.RpcError as failure:
                await asyncio.sleep(attempts.pause_after(failure))


class _Source:
    """Frames for the stream's thread to read. Asynchronous ones are awaited on the event loop."""

    def __init__(self, frames: AsyncIterable[Image | Frame] | Iterable[Image | Frame]) -> None:
        self._frames, self._loop = frames, asyncio.get_running_loop()
        self._pulling: asyncio.Task[Any] | None = None
        self._closed = False

    def __iter__(self) -> Iterator[Image | Frame]:
        if not isinstance(self._frames, AsyncIterable):
            yield from self._frames
            return
        frames = aiter(self._frames)

        async def pull() -> list[Image | Frame]:
            self._pulling = asyncio.current_task()
            try:
                return [] if self._closed else [await anext(frames)]
            except StopAsyncIteration:
                return []

        while pulled := asyncio.run_coroutine_threadsafe(pull(), self._loop).result():
            yield from pulled

    def close(self) -> None:
        self._closed = True
        if self._pulling:
            self._pulling.cancel()
