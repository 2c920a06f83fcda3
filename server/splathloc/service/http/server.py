"""The HTTP port: who may use it from a browser, and its server."""

import asyncio
import ipaddress
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from splathloc.errors import InputError
from splathloc.service.rpc.tls import Certificates
from splathloc.service.settings import Address, ServeSettings

_HEADERS = "authorization", "content-type", "connect-protocol-version", "connect-timeout-ms", "x-user-agent"


@asynccontextmanager
async def serving(
    app: Any, address: Address, settings: ServeSettings, certificates: Certificates | None
) -> AsyncIterator[Address]:
    """On this event loop, to the end of the block. Gives the address that it got."""
    try:
        bound = socket.create_server(
            address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET
        )
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise InputError(
            f"cannot serve HTTP on {address}: {cause}. Choose another with --http-listen."
        ) from None
    app = CORSMiddleware(
        app, settings.allow_origin, ["POST"], _HEADERS, allow_private_network=True, max_age=7200
    )
    config = uvicorn.Config(
        _guarded(app, settings),
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=max(1, int(settings.max_idle_seconds)),
        timeout_graceful_shutdown=1,  # the calls have been drained by then
        ssl_context_factory=(lambda *_: certificates.for_http()) if certificates else None,
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([bound]))
    try:
        yield address._replace(port=bound.getsockname()[1])
    finally:
        server.should_exit = True
        await running


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """They are the process's."""
        yield


def _guarded(app: ASGIApp, settings: ServeSettings) -> ASGIApp:
    """CORS only hides an answer from another site's page. This keeps the request from being run at all."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        origin, host = headers.get("origin"), headers.get("host", "")
        answer: ASGIApp
        if origin is not None and origin not in settings.allow_origin:
            answer = _refused(
                403, "permission_denied", "this origin is not one of the server's --allow-origin."
            )
        elif not settings.guarded and not _names_loopback(host):  # another site's name, by DNS rebinding
            answer = _refused(403, "permission_denied", "a server without tokens takes only a loopback Host.")
        elif headers.get("content-type", "").lower().startswith("application/grpc"):
            answer = _refused(
                415, "unimplemented", "this port speaks Connect. gRPC has the server's other port."
            )
        else:
            answer = app
        await answer(scope, receive, send)

    return guard


def _refused(status: int, code: str, message: str) -> JSONResponse:
    return JSONResponse({"code": code, "message": message}, status)


def _names_loopback(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
