"""The services as a Connect application.

The library routes a request, frames streams, applies its timeout and writes its errors. Messages pass it
as bytes, so that they meet the same admission and the same parser as gRPC's.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from connectrpc.code import Code
from connectrpc.errors import ConnectError
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from connectrpc.request import RequestContext
from connectrpc.server import ConnectASGIApplication, Endpoint
from google.protobuf import json_format
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import Message
from grpc import StatusCode
from starlette.requests import ClientDisconnect, Request

from splathloc.service.admission.calls import Call, Calls
from splathloc.service.http import geopose
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.transport import Handler, Handlers
from splathloc.service.rpc.wire import max_items, parse_binary, parse_json, parsed
from splathloc.service.settings import ServeSettings

_GEOPOSE = "/geopose"
_encoder = ThreadPoolExecutor(1, "encoder")
_SMALL = 1 << 13  # bytes of a response, whose JSON takes a few milliseconds


@dataclass(eq=False)
class _Exchange:
    """One HTTP request. The body of a unary call is kept from the library, which would read it unadmitted."""

    request: Request
    _given: bool = False
    _read: asyncio.Event = field(default_factory=asyncio.Event)

    async def receive(self) -> Any:
        """What the library sees: an empty body, and later the client's leaving."""
        if not self._given:
            self._given = True
            return {"type": "http.request"}
        await self._read.wait()
        return await self.request.receive()

    async def body(self, limit: int) -> bytes:
        too_large = Refusal(StatusCode.RESOURCE_EXHAUSTED, f"the message is larger than max {limit} bytes.")
        if int(self.request.headers.get("content-length", 0)) > limit:
            raise too_large
        chunks, size = [], 0
        try:
            async for chunk in self.request.stream():
                if (size := size + len(chunk)) > limit:
                    raise too_large
                chunks.append(chunk)
        except ClientDisconnect:
            raise Refusal(StatusCode.CANCELLED, "the caller left before its request was whole.") from None
        self._read.set()
        return b"".join(chunks)


_exchange = ContextVar[_Exchange]("exchange")


@dataclass(frozen=True)
class _Codec:
    _name: str

    def name(self) -> str:
        return self._name

    def decode(self, data: bytes | bytearray, _: type) -> bytes:
        return bytes(data)

    def encode(self, data: bytes) -> bytes:
        return data


class Application(ConnectASGIApplication[None]):
    path = "/"

    def __init__(self, calls: Calls, handlers: Handlers, settings: ServeSettings) -> None:
        self._calls, self._settings = calls, settings
        routes = {_path(method): self._endpoint(method, handler) for method, handler in handlers.items()}
        localize = next(handler for method, handler in handlers.items() if method.name == "Localize")
        routes[_GEOPOSE] = Endpoint.unary(
            _info("GeoPose", StreamType.UNARY), partial(self._geopose, localize)
        )
        self._unary = {_path(each) for each in handlers if _stream_type(each) is StreamType.UNARY} | {
            _GEOPOSE
        }
        super().__init__(
            service=None,
            endpoints=lambda _: routes,
            read_max_bytes=settings.max_message_bytes,
            compressions=(),  # images are compressed already
            codecs=[_Codec(name) for name in ("proto", "json", "vnd.oscp+json")],
        )

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        exchange = _Exchange(Request(scope, receive))
        token = _exchange.set(exchange)
        try:
            await super().__call__(scope, exchange.receive if scope["path"] in self._unary else receive, send)
        finally:
            _exchange.reset(token)

    def _endpoint(self, method: MethodDescriptor, handler: Handler) -> Any:
        def parse(context: RequestContext) -> Callable[[bytes], Any]:
            items = max_items(method.name, self._settings)
            return partial(parse_binary if _is_binary(context) else parse_json, method.input_type, items)

        def reader(given: bytes | AsyncIterator[bytes]) -> Callable[[], Awaitable[bytes | None]]:
            return self._body if isinstance(given, bytes) else partial(_next, given)

        async def answer(given: Any, context: RequestContext) -> bytes:
            async with self._open(context, reader(given), parse(context)) as call:
                return await _encoded(await handler(call), context)

        async def answers(given: Any, context: RequestContext) -> AsyncIterator[bytes]:
            async with (
                self._open(context, reader(given), parse(context)) as call,
                aclosing(handler(call)) as each,
            ):
                async for response in each:
                    async with asyncio.timeout(self._settings.max_idle_seconds):
                        yield await _encoded(response, context)

        kind = _stream_type(method)
        make = getattr(Endpoint, kind.name.lower())
        return make(_info(method.name, kind), answers if method.server_streaming else answer)

    async def _geopose(self, localize: Handler, _: bytes, context: RequestContext) -> bytes:
        exchange = geopose.Exchange(_exchange.get().request.query_params.get("scene", ""))
        async with self._open(context, self._body, exchange.read) as call:
            response = await localize(call)
        try:
            return json.dumps(exchange.write(response)).encode()
        except Refusal as refusal:
            raise _as_connect_error(refusal) from None

    async def _body(self) -> bytes:
        return await _exchange.get().body(self._settings.max_message_bytes)

    @asynccontextmanager
    async def _open(
        self,
        context: RequestContext,
        read: Callable[[], Awaitable[bytes | None]],
        parse: Callable[[bytes], Any],
    ) -> AsyncIterator[Call]:
        async def source() -> tuple[Any, int] | None:
            data = await read()
            return None if data is None else await parsed(parse, data)

        timeout = None if context.timeout_ms is None else context.timeout_ms / 1000
        headers, peer = context.request_headers.items(), str(context.client_address)
        try:
            async with self._calls.open(context.method.name, headers, peer, timeout, source) as call:
                yield call
        except Refusal as refusal:
            raise _as_connect_error(refusal) from None


def _is_binary(context: RequestContext) -> bool:
    return context.request_headers.get("content-type", "").partition(";")[0].strip().lower().endswith("proto")


async def _encoded(message: Message, context: RequestContext) -> bytes:
    if _is_binary(context):
        return message.SerializeToString()
    # With its zeros, or a coordinate could be missing.
    write = partial(
        json_format.MessageToJson, message, indent=None, always_print_fields_with_no_presence=True
    )
    return (
        write() if message.ByteSize() <= _SMALL else await asyncio.wrap_future(_encoder.submit(write))
    ).encode()


async def _next(messages: AsyncIterator[bytes]) -> bytes | None:
    try:
        return await anext(messages, None)
    except ConnectError as error:
        raise Refusal(StatusCode[error.code.name.replace("CANCELED", "CANCELLED")], error.message) from None


def _as_connect_error(refusal: Refusal) -> ConnectError:
    return ConnectError(Code[refusal.code.name.replace("CANCELLED", "CANCELED")], refusal.message)


def _path(method: MethodDescriptor) -> str:
    return f"/{method.containing_service.full_name}/{method.name}"


def _stream_type(method: MethodDescriptor) -> StreamType:
    """For a SERVER_STREAM, which is the same on the wire, the library would read the request unadmitted."""
    if method.server_streaming:
        return StreamType.BIDI_STREAM
    return StreamType.CLIENT_STREAM if method.client_streaming else StreamType.UNARY


def _info(name: str, kind: StreamType) -> MethodInfo:
    level = IdempotencyLevel.UNKNOWN  # so only POST is taken
    return MethodInfo(
        name=name, service_name="", input=bytes, output=bytes, idempotency_level=level, stream_type=kind
    )
