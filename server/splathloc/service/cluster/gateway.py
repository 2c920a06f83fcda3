"""The deployment behind Ray's gRPC ingress. Ray calls the method that has the RPC's name."""

# ruff: noqa: N802

import asyncio
import gc
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, aclosing
from typing import Any

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import Message
from grpc import StatusCode
from grpc_health.v1 import health_pb2
from ray import serve
from ray.exceptions import RayActorError, TaskCancelledError
from ray.serve.grpc_util import RayServegRPCContext as Context
from ray.serve.handle import DeploymentHandle

from splathloc.service.admission.calls import Call, Calls
from splathloc.service.cluster.export import export_to_ray
from splathloc.service.cluster.remote import RemoteBackend
from splathloc.service.cluster.replica import REPLICA
from splathloc.service.cluster.settings import ClusterSettings
from splathloc.service.rpc.transport import HEALTH, Handler, reporting
from splathloc.service.service import Service
from splathloc.service.telemetry.logs import log_json_to_stderr
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client.v1 import localizer_pb2 as pb

_NO_TIMEOUT = None  # Ray's ingress does not pass on the caller's deadline


class Gateway:
    """Ray knows `grpc_context` by its name. A refused call must still return a message, of any kind."""

    async def __init__(self, settings: ClusterSettings, replicas: DeploymentHandle) -> None:  # type: ignore[misc]
        log_json_to_stderr()
        metrics, backend = Metrics(), RemoteBackend(settings, replicas)
        self._service = Service(settings.serve, backend, backend, metrics)
        self._calls = Calls(settings.serve, metrics, listens=False)
        self._calls.start()
        self._backend, self._metrics, self._maps = backend, metrics, backend.maps
        metrics.ready.set_function(lambda: self._maps.healthy)
        self._application = serve.get_replica_context().app_name
        self._background = asyncio.gather(
            export_to_ray(metrics),
            self._calls.watch_tokens(self._service.scene_names),
            self._maps.watch(settings.serve.poll_seconds),
        )
        gc.freeze()

    async def Localize(self, request: Message, grpc_context: Context) -> Message:
        return await self._unary("Localize", self._service.localize, request, grpc_context)

    async def LocalizeBatch(self, request: Message, grpc_context: Context) -> Message:
        return await self._unary("LocalizeBatch", self._service.localize_batch, request, grpc_context)

    async def ListScenes(self, request: Message, grpc_context: Context) -> Message:
        return await self._unary("ListScenes", self._service.list_scenes, request, grpc_context)

    async def ListAnchors(self, request: Message, grpc_context: Context) -> Message:
        return await self._unary("ListAnchors", self._list_anchors, request, grpc_context)

    async def LocalizeStream(
        self, frames: AsyncIterator[pb.LocalizeStreamRequest], grpc_context: Context
    ) -> AsyncIterator[pb.LocalizeStreamResponse]:
        with reporting(grpc_context):
            async with (
                self._open("LocalizeStream", until_gone(frames), grpc_context) as call,
                aclosing(self._service.localize_stream(call)) as responses,
            ):
                async for response in responses:
                    yield response
        if grpc_context.code():  # the status travels only with a message or an exception
            raise RuntimeError(grpc_context.details())

    async def _unary(self, method: str, handler: Handler, request: Message, context: Context) -> Message:
        with reporting(context):
            async with self._open(method, _only(request), context) as call:
                return await handler(call)
        return Empty()

    async def _list_anchors(self, call: Call) -> Message:
        request = await call.request()
        response = await self._backend.anchors(request, call.access)
        self._metrics.record_call(call.method, call.access.name, request.scene)
        return response

    async def _write(self, _: Message, grpc_context: Context) -> Message:
        grpc_context.set_code(StatusCode.UNIMPLEMENTED)
        grpc_context.set_details(
            "a Ray gateway only lists anchors. Ask a `splathloc serve` on the same folder of maps."
        )
        return Empty()

    PlanPush = RollBackMap = DeleteMap = SetAnchors = DeleteAnchors = _write

    async def PullMap(self, request: Message, grpc_context: Context) -> AsyncIterator[Message]:
        await self._write(request, grpc_context)
        raise RuntimeError(grpc_context.details())
        yield

    async def Check(self, _: health_pb2.HealthCheckRequest) -> health_pb2.HealthCheckResponse:
        serving = self._maps.healthy and await asyncio.to_thread(self._has_replica)
        return health_pb2.HealthCheckResponse(status=HEALTH[serving])

    def _has_replica(self) -> bool:
        """A deployment that has scaled to none is healthy: a request starts one."""
        status = serve.status().applications[self._application].deployments[REPLICA]
        return status.status == "HEALTHY" or bool(status.replica_states.get("RUNNING"))

    def _open(
        self, method: str, messages: AsyncIterator[Message], context: Context
    ) -> AbstractAsyncContextManager[Call]:
        async def source() -> tuple[Any, int] | None:
            message = await anext(messages, None)
            return None if message is None else (message, message.ByteSize())

        return self._calls.open(method, context.invocation_metadata(), context.peer(), _NO_TIMEOUT, source)


async def _only(message: Message) -> AsyncIterator[Message]:
    yield message


async def until_gone(
    frames: AsyncIterator[pb.LocalizeStreamRequest],
) -> AsyncIterator[pb.LocalizeStreamRequest]:
    """When a caller leaves, the fetch from Ray's proxy may fail before Ray cancels the call itself."""
    try:
        async for frame in frames:
            yield frame
    except (TaskCancelledError, RayActorError):
        raise asyncio.CancelledError from None
