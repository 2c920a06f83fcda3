"""The service on a gRPC server."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, contextmanager
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message
from grpc.aio import ServicerContext
from grpc_health.v1.health_pb2 import HealthCheckResponse

from splathloc.errors import InputError
from splathloc.service.rpc.auth import Access
from splathloc.service.rpc.pings import PING_OPTIONS
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.service import Service
from splathloc.service.settings import MEGABYTE, Address, ServeSettings
from splathloc_client.v1 import localizer_pb2 as pb

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["Localizer"].full_name
HEALTH = {True: HealthCheckResponse.SERVING, False: HealthCheckResponse.NOT_SERVING}
Request = TypeVar("Request", bound=Message)


def make_server(
    service: Service, settings: ServeSettings, credentials: grpc.ServerCredentials | None
) -> tuple[grpc.aio.Server, Address]:
    """A server that is bound but not started, and the address that it got."""
    # An old connection takes no new call, so its client looks the name up again. Calls in hand are never cut.
    age = settings.max_connection_age_seconds
    server = grpc.aio.server(
        options=[
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", int(settings.max_message_mb * MEGABYTE)),
            *PING_OPTIONS,
            ("grpc.max_connection_idle_ms", int(1000 * max(1, settings.max_idle_seconds))),
            *([("grpc.max_connection_age_ms", int(1000 * age))] if age else []),
        ]
    )
    server.add_generic_rpc_handlers([_Handlers(service, settings.max_idle_seconds).table()])
    address = str(settings.listen)
    try:
        port = (
            server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
        )
    except RuntimeError:
        raise InputError(
            f"cannot listen on {address}: the port is in use, or the address is not this machine's. "
            "Choose another with --listen."
        ) from None
    return server, settings.listen._replace(port=port)


class _Handlers:
    """Each one takes bytes from a request stream, which on the wire is the same as a single request.

    That way a caller is authenticated before its message is read, and bytes that do not parse are
    INVALID_ARGUMENT where gRPC would say INTERNAL.
    """

    def __init__(self, service: Service, idle_seconds: float) -> None:
        self._service, self._idle_seconds = service, idle_seconds

    def table(self) -> grpc.GenericRpcHandler:
        service = self._service
        handlers = {
            "Localize": self._unary("Localize", pb.LocalizeRequest, service.localize),
            "LocalizeBatch": self._unary("LocalizeBatch", pb.LocalizeBatchRequest, service.localize_batch),
            "LocalizeStream": grpc.stream_stream_rpc_method_handler(self._stream),
            "ListScenes": self._unary(
                "ListScenes", pb.ListScenesRequest, lambda _, access, timeout: service.list_scenes(access)
            ),
        }
        return grpc.method_handlers_generic_handler(SERVICE_NAME, handlers)

    def _unary(
        self, method: str, kind: type[Request], answer: Callable[[Request, Access, Any], Awaitable[Message]]
    ) -> grpc.RpcMethodHandler:
        async def handle(_: object, context: ServicerContext) -> bytes:
            with reporting(context):
                access = self._service.authenticate(method, context.invocation_metadata() or ())
                async with asyncio.timeout(self._idle_seconds):
                    request = _parse(kind, await context.read())
                return (await answer(request, access, context.time_remaining())).SerializeToString()
            return b""

        return grpc.stream_unary_rpc_method_handler(handle)

    async def _stream(self, messages: AsyncIterator[bytes], context: ServicerContext) -> None:
        with reporting(context):
            access = self._service.authenticate("LocalizeStream", context.invocation_metadata() or ())
            frames = (_parse(pb.LocalizeStreamRequest, message) async for message in messages)
            async with aclosing(self._service.localize_stream(frames, access)) as responses:
                async for response in responses:
                    async with asyncio.timeout(self._idle_seconds):
                        await context.write(response.SerializeToString())


@contextmanager
def reporting(context: ServicerContext) -> Iterator[None]:
    """Sets the call's status. `abort` would keep the request in a reference cycle, image and all."""
    try:
        yield
    except Refusal as refusal:
        context.set_code(refusal.code)
        context.set_details(refusal.message)
    except TimeoutError:
        context.set_code(grpc.StatusCode.DEADLINE_EXCEEDED)
        context.set_details("the call was idle (max_idle_seconds).")


def _parse(kind: type[Request], message: object) -> Request:
    try:
        if isinstance(message, bytes):
            return kind.FromString(message)
    except DecodeError:
        pass
    raise Refusal(grpc.StatusCode.INVALID_ARGUMENT, f"the request is not a {kind.__name__} message.")
