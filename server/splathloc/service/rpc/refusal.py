"""Why a request gets no answer, in gRPC's terms."""

import logging

import torch
from grpc import StatusCode

from splathloc.devices import is_fatal
from splathloc.errors import InputError, MapError
from splathloc.service.telemetry.logs import log
from splathloc_client.errors import DEVICE_LOST

_MAX_MESSAGE = 600  # characters; gRPC drops a status that is larger than 8 kB once escaped


class Refusal(Exception):
    """Ends a call, or fails one item of a batch or stream."""

    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message[:_MAX_MESSAGE]


class DeviceLost(Refusal):
    """Ends a batch or a stream as a whole: its other images must go to another server, or to none."""


class Aged(Refusal):
    """Ends a sound stream so that its client connects again. It is not counted as a failure."""


def as_refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if is_fatal(error):
        log("device_lost", logging.CRITICAL, cause=error)
        return DeviceLost(StatusCode.UNAVAILABLE, DEVICE_LOST)
    if isinstance(error, MapError):  # a block whose file has gone bad since its map was loaded
        log("map_failed", logging.ERROR, message=str(error))
        return Refusal(
            StatusCode.UNAVAILABLE, "part of the map cannot be loaded. The server's log has the cause."
        )
    if isinstance(error, InputError):
        return Refusal(StatusCode.INVALID_ARGUMENT, str(error))
    log("fault", logging.ERROR, cause=error)
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return Refusal(StatusCode.RESOURCE_EXHAUSTED, "the server ran out of memory. Try again.")
    return Refusal(StatusCode.INTERNAL, "the server failed. Its log has the cause.")


def unknown_scene(name: str) -> Refusal:
    """The same for a scene that does not exist and for one that the caller may not see."""
    return Refusal(
        StatusCode.NOT_FOUND, f"scene {name[:80]!r} does not exist. ListScenes names those that do."
    )


def unloadable_scene(name: str) -> Refusal:
    message = f"scene {name!r} has a map that cannot be loaded. The server's log has the cause."
    return Refusal(StatusCode.UNAVAILABLE, message)
