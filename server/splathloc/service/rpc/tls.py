"""The server's certificate, and the authority of its clients, kept up to date with their files."""

import asyncio
import ssl
from collections.abc import Callable
from pathlib import Path

import grpc

from splathloc.errors import InputError
from splathloc.service.rpc.files import WatchedFiles
from splathloc.service.telemetry.logs import log


class Certificates:
    """New files apply to new connections. Files that cannot be used change nothing."""

    def __init__(self, cert: Path, key: Path, client_authority: Path | None) -> None:
        self._files = cert, key, client_authority
        self._watched = WatchedFiles("certificates_failed", *self._files)
        self._pending: list[grpc.ServerCertificateConfiguration] = []
        configuration, self._context = _read(*self._files)
        self.credentials = grpc.dynamic_ssl_server_credentials(
            configuration, self._take_pending, require_client_authentication=bool(client_authority)
        )

    def for_http(self) -> ssl.SSLContext:
        """Each handshake switches to the latest files."""

        def renew(connection: ssl.SSLObject, *_: object) -> None:
            connection.context = self._context

        self._context.sni_callback = renew
        return self._context

    async def watch(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            if await asyncio.to_thread(self._watched.follow, self._read_again):
                log("certificates_loaded")

    def _read_again(self) -> None:
        configuration, self._context = _read(*self._files)
        self._pending = [configuration]

    def _take_pending(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC calls this before each handshake. None keeps what it has."""
        pending = self._pending
        return pending.pop() if pending else None


def _read(
    cert: Path, key: Path, authority: Path | None
) -> tuple[grpc.ServerCertificateConfiguration, ssl.SSLContext]:
    """For gRPC and for HTTP. The second also names a bad file, where gRPC would only fail to bind."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _check(f"{cert} and {key}", "a certificate and its key", lambda: context.load_cert_chain(cert, key, ""))
    if authority:
        _check(authority, "a certificate", lambda: context.load_verify_locations(authority))
        context.verify_mode = ssl.CERT_REQUIRED
        context.options |= ssl.OP_NO_TICKET  # a resumed session would outlast its authority
        context.num_tickets = 0
    configuration = grpc.ssl_server_certificate_configuration(
        [(key.read_bytes(), cert.read_bytes())], authority.read_bytes() if authority else None
    )
    return configuration, context


def _check(files: str | Path, expected: str, load: Callable[[], None]) -> None:
    try:
        load()
    except OSError as error:
        raise InputError(
            f"{files} cannot be read as {expected} in unencrypted PEM: {error.strerror}."
        ) from None
