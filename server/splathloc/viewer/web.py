"""viser's server, held to its own page and to this machine's network, with a socket for dropped files.

viser has no hooks for these, so this module, and no other, uses its internals.
"""

import asyncio
import io
import ipaddress
import os
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from importlib.resources import files
from pathlib import Path
from urllib.parse import urlsplit

import viser
from viser import _messages, infra
from websockets import CloseCode, ConnectionClosed, ServerConnection

from splathloc.errors import InputError

MAX_UPLOAD = 256_000_000  # bytes
# The browser then refuses every other host, including one that a link names with viser's `?websocket=`.
_HEAD = """<title>splathloc</title>
<meta http-equiv="Content-Security-Policy"
 content="default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'">
<script data-max-bytes="{max_bytes}" data-protocol="viser-v{version}">{script}</script>"""


class WebServer(viser.ViserServer):
    def __init__(self, host: str, port: int, root: Path) -> None:
        self.on_loopback, self._root = ipaddress.ip_address(host).is_loopback, root
        self.on_file: Callable[[str, bytes], None] = lambda name, content: None
        super().__init__(host, port, verbose=False)
        self._transport.unregister_handler(_messages.ShareUrlRequest)  # a tunnel to a public host
        self._transport.unregister_handler(_messages.FileTransferStartUpload)  # it has no limit

    @property
    def _websock_server(self) -> infra.WebsockServer:
        return self._transport

    @_websock_server.setter
    def _websock_server(self, transport: infra.WebsockServer) -> None:
        """viser sets this after it has made the transport, and before it starts it."""
        self._transport = transport
        transport._http_server_root = self._root
        transport.on_client_connect(self._admit)

    async def _admit(self, client: infra.WebsockClientConnection) -> None:
        """Any site that is open in the browser may try a WebSocket to loopback."""
        connection = self._transport._live_connections[client.client_id]
        assert connection.request
        origin, host = (connection.request.headers.get(name, "") for name in ("Origin", "Host"))
        foreign = origin.partition("://")[2] != host or (self.on_loopback and not _names_loopback(host))
        if foreign or connection.request.path == "/upload":
            with suppress(ConnectionClosed):
                await connection.close(
                    CloseCode.POLICY_VIOLATION if foreign else await self._receive(connection)
                )
                async for _ in connection:  # discards what it has sent already, which viser would act on
                    pass

    async def _receive(self, connection: ServerConnection) -> CloseCode:
        """From drop.js: the name, the parts, and an empty message."""
        name, content = await connection.recv(decode=True), io.BytesIO()
        while part := await connection.recv(decode=False):
            if content.tell() + len(part) > MAX_UPLOAD:
                return CloseCode.MESSAGE_TOO_BIG
            content.write(part)
        asyncio.get_running_loop().run_in_executor(None, self.on_file, name, content.getvalue())
        return CloseCode.NORMAL_CLOSURE


@contextmanager
def serving(host: str, port: int) -> Iterator[WebServer]:
    """`host` is an IP address, and port 0 is any free one."""
    try:  # viser would try the next port in silence, and hang on an address that is not this machine's
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port} of {host}: {os.strerror(error.errno or 0)}. Pass another --listen."
        ) from None
    with tempfile.TemporaryDirectory(prefix="splathloc-view-") as root:
        Path(root, "index.html").write_bytes(_page())
        with redirect_stdout(io.StringIO()):  # viser's banner
            server = WebServer(host, port, Path(root))
        try:
            yield server
        finally:
            with redirect_stdout(io.StringIO()):
                server.stop()


def _page() -> bytes:
    script = (files(__package__) / "drop.js").read_text()
    head = _HEAD.format(max_bytes=MAX_UPLOAD, version=viser.__version__, script=script)
    stock = (files(viser) / "client" / "build" / "index.html").read_bytes()
    return stock.replace(b"<title>Viser</title>", head.encode(), 1)


def _names_loopback(host: str) -> bool:
    """Another name that leads here is a foreign site's, by DNS rebinding."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
