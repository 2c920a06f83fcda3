"""How the server runs: flags, over SPLATHLOC_* variables, over the [serve] table of the settings file."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from splathloc.captures.images.photos import MAX_PIXELS
from splathloc.config import load_settings
from splathloc.errors import InputError

MEGABYTE = 1 << 20
_PREFIX = "SPLATHLOC_"
# Read elsewhere in the project, or set by Kubernetes for a Service whose name starts with ours.
_OTHER_VARIABLES = re.compile(r"CONFIG|ISA|TOKEN|TEST_.*|(.*_)?(SERVICE_HOST|SERVICE_PORT.*|PORT(_\d+_.*)?)")
_ORIGIN = re.compile(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:]+\])(:\d+)?")


class Address(NamedTuple):
    host: str  # an IP address
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: object) -> Address:
    host, _, port = str(text).rpartition(":")
    try:
        # gRPC binds a name to all its addresses, and is content if only one of them is free.
        ip = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        if 0 <= int(port) <= 65535:
            return Address(str(ip), int(port))
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not an IP address and a port, such as 127.0.0.1:50051 or [::]:50051")


def _parse_origins(given: object) -> tuple[str, ...]:
    """As a browser sends them. One text may hold several, between commas."""
    origins = []
    for text in given if isinstance(given, list | tuple) else str(given).split(","):
        origin = str(text).strip().lower().removesuffix("/")
        if not _ORIGIN.fullmatch(origin):
            raise ValueError(
                f"{text!r} is not an origin, such as https://ar.example or http://localhost:8000"
            )
        origins.append(origin.removesuffix({"http": ":80", "https": ":443"}.get(origin.split(":")[0], "")))
    return tuple(origins)


class ServeSettings(BaseModel):
    """The keys of the [serve] table."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    maps: Path = Path("maps")
    """The folder of map folders."""
    poll_seconds: float = Field(2.0, gt=0)
    """How often `maps`, the token file and the certificates are checked."""
    memory_budget_mb: float | None = Field(None, gt=0)
    """Beyond this, the least recently used maps are unloaded."""
    keep_frames: Path | None = None
    """A folder in which refused frames are kept, for `extend`."""
    keep_frames_mb: float = Field(1024, gt=0)
    """For all scenes. Past it, the scene with the most loses its oldest frames."""
    keep_frames_days: float = Field(14, gt=0)
    """Older frames are deleted."""

    device: str = "auto"
    """`auto`, `cpu` or `cuda[:N]`."""
    weights: Path | None = None
    """A folder of network weights, searched first."""
    threads: int | None = Field(None, ge=1)
    """The cores to use. Unless given, `OMP_NUM_THREADS`, or all within a container's CPU quota."""
    workers: int | None = Field(None, ge=1)
    """Jobs that run at once, beside one spare. Unless given, `threads`, and at most 4 with a GPU."""

    listen: Annotated[Address, BeforeValidator(parse_address)] = Address("127.0.0.1", 50051)
    """IP address and port for gRPC. Port 0 takes a free one, and a port in use is an error."""
    metrics_listen: Annotated[Address, BeforeValidator(parse_address)] = Address("127.0.0.1", 9464)
    """The same, for Prometheus."""
    http_listen: Annotated[Address, BeforeValidator(parse_address)] | None = None
    """The same, for JSON over HTTP."""
    allow_origin: Annotated[tuple[str, ...], BeforeValidator(_parse_origins)] = ()
    """The sites whose pages may use that port. A variable has commas between them."""
    tls_cert: Path | None = None
    """Serves TLS with this certificate chain."""
    tls_key: Path | None = None
    """The certificate's private key."""
    tls_client_ca: Path | None = None
    """Requires client certificates from this authority."""
    token_file: Path | None = None
    """Requires a bearer token from this file."""
    allow_unauthenticated: bool = False
    """Allows listening beyond loopback with no authentication."""

    max_message_mb: float = Field(64, ge=0.01, le=2000)
    """A larger message gets `RESOURCE_EXHAUSTED`. A raw RGB 4K frame is 24."""
    max_pixels: int = Field(MAX_PIXELS, ge=1, le=MAX_PIXELS)
    """Of a request's images together, or it gets `INVALID_ARGUMENT`. Any file but a grey or RGB JPEG may
    have 25,000,000 at most."""
    max_batch: int = Field(128, ge=1)
    """Images in a batch, or it gets `INVALID_ARGUMENT`."""
    max_queue: int = Field(32, ge=1)
    """Unanswered calls in each of the two queues, live and batch. Eight times as many may be open, counting
    those that are still sending. The next gets `RESOURCE_EXHAUSTED`."""
    max_queue_mb: float = Field(256, gt=0)
    """Of unanswered calls and frames in each queue, and again of those that are still arriving. Past it, a
    call gets `RESOURCE_EXHAUSTED`. A stream is not read until there is room, and a frame that still does not
    fit fails alone."""
    max_streams: int = Field(64, ge=1)
    """Pushes and pulls included. The next gets `RESOURCE_EXHAUSTED`. Each stream keeps its last renders, up
    to 15 bytes for each pixel of a frame."""
    max_map_mb: float = Field(4096, gt=0)
    """A larger push gets `INVALID_ARGUMENT`, before any tensor is sent."""
    max_idle_seconds: float = Field(300, gt=0, le=1e6)
    """Then a silent call ends with `DEADLINE_EXCEEDED`, and an unused connection is closed."""
    max_connection_age_seconds: float | None = Field(None, ge=1, le=1e6)
    """Then a client is asked to connect again, so that it finds new servers. A stream ends with `UNAVAILABLE`
    between two frames, after 1.2 to 1.4 times this."""
    max_request_seconds: float = Field(60, gt=0)
    """The deadline of a call or frame that has a later one, or none."""
    drain_seconds: float = Field(20, ge=0)
    """How long calls may run on after SIGTERM."""

    @property
    def max_message_bytes(self) -> int:
        return int(self.max_message_mb * MEGABYTE)

    @property
    def guarded(self) -> bool:
        """Whether callers are authenticated, or the operator has said that they need not be."""
        return bool(self.token_file or self.tls_client_ca or self.allow_unauthenticated)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.tls_cert is None) != (self.tls_key is None) or (self.tls_client_ca and not self.tls_cert):
            raise ValueError("TLS needs both tls_cert and tls_key")
        if self.max_queue_mb < self.max_message_mb:
            raise ValueError("max_queue_mb is less than max_message_mb, so a large request could never run")
        if self.allow_origin and not self.http_listen:
            raise ValueError("allow_origin needs http_listen")
        for address in (self.listen, self.http_listen):
            if address and not (self.guarded or ipaddress.ip_address(address.host).is_loopback):
                raise ValueError(
                    f"anyone who can reach {address} could use the maps. "
                    "Pass --token-file or --tls-client-ca, or else --allow-unauthenticated"
                )
        return self


class _Variables(ServeSettings, BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, enable_decoding=False)


def read_settings(config: Path | None = None, **flags: object) -> ServeSettings:
    """Flags that are None count as not given, and so do empty variables."""
    for name in (variable.removeprefix(_PREFIX) for variable in os.environ if variable.startswith(_PREFIX)):
        if not (name.lower() in ServeSettings.model_fields or _OTHER_VARIABLES.fullmatch(name)):
            raise InputError(f"{_PREFIX}{name} is set, but there is no such setting. Correct it or unset it.")
    given = EnvSettingsSource(_Variables)() | {name: flag for name, flag in flags.items() if flag is not None}
    return load_settings(ServeSettings, config, "serve", **given)
