"""The services on a gRPC server."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import aclosing, contextmanager
from functools import partial
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor
from grpc.aio import ServicerContext
from grpc_health.v1.health_pb2 import HealthCheckResponse

from splathloc.errors import InputError
from splathloc.service.admission.calls import Call, Calls
from splathloc.service.admission.intake import WINDOW
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.wire import max_items, parse_binary, parsed
from splathloc.service.settings import Address, ServeSettings
from splathloc_client.transport import SERVER_PING_OPTIONS

HEALTH = {True: HealthCheckResponse.SERVING, False: HealthCheckResponse.NOT_SERVING}

# Gives an awaitable response or, for a method that streams them, an asynchronous generator.
Handler = Callable[[Call], Any]
Handlers = Mapping[MethodDescriptor, Handler]


def make_server(
    calls: Calls, handlers: Handlers, settings: ServeSettings, credentials: grpc.ServerCredentials | None
) -> tuple[grpc.aio.Server, Address]:
    """A server that is bound but not started, and the address that it got."""
    # An old connection takes no new call, so its client looks the name up again. Calls in hand are never cut.
    age = settings.max_connection_age_seconds
    server = grpc.aio.server(
        options=[
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", settings.max_message_bytes),
            # Left to itself, gRPC widens the window until it holds whole frames that nobody has asked for.
            ("grpc.http2.bdp_probe", 0),
            ("grpc.http2.lookahead_bytes", WINDOW),
            *SERVER_PING_OPTIONS,
            ("grpc.max_connection_idle_ms", int(1000 * max(1, settings.max_idle_seconds))),
            *([("grpc.max_connection_age_ms", int(1000 * age))] if age else []),
        ]
    )
    for method, handler in handlers.items():
        table = {method.name: _handler(calls, method, handler, settings)}
        service = grpc.method_handlers_generic_handler(method.containing_service.full_name, table)
        server.add_generic_rpc_handlers([service])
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


def _handler(
    calls: Calls, method: MethodDescriptor, handler: Handler, settings: ServeSettings
) -> grpc.RpcMethodHandler:
    """It takes bytes from a request stream, which on the wire is the same as a single request.

    That way a caller is authenticated before its message is read, and bytes that do not parse are
    INVALID_ARGUMENT where gRPC would say INTERNAL.
    """
    parse = partial(parse_binary, method.input_type, max_items(method.name, settings))

    async def handle(_: object, context: ServicerContext) -> bytes | None:
        async def source() -> tuple[Any, int] | None:
            data = await context.read()
            return await parsed(parse, data) if isinstance(data, bytes) else None

        with reporting(context):
            about = context.invocation_metadata() or (), context.peer(), context.time_remaining()
            async with calls.open(method.name, *about, source) as call:
                if not method.server_streaming:
                    return (await handler(call)).SerializeToString()
                async with aclosing(handler(call)) as responses:
                    async for response in responses:
                        async with asyncio.timeout(settings.max_idle_seconds):
                            await context.write(response.SerializeToString())
        return None if method.server_streaming else b""

    if method.server_streaming:
        return grpc.stream_stream_rpc_method_handler(handle)
    return grpc.stream_unary_rpc_method_handler(handle)


@contextmanager
def reporting(context: ServicerContext) -> Iterator[None]:
    """Sets the call's status. `abort` would keep the request in a reference cycle, image and all."""
    try:
        yield
    except Refusal as refusal:
        context.set_code(refusal.code)
        context.set_details(refusal.message)
