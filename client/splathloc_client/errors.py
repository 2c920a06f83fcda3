"""What a call can raise."""

import re

import grpc

DEVICE_LOST = "the server has lost its GPU, and is stopping."  # clients know it by these words
_PREAMBLE = re.compile(r"^.*; last error: \w+: \S+: ")  # gRPC's, before the cause of a failed connection


class ServiceError(Exception):
    """A request that the service refused or could not answer. `code` is gRPC's status code.

    It is raised itself for `INTERNAL`, and for `UNIMPLEMENTED` if an older server has ignored a field.
    """

    def __init__(self, message: str, code: grpc.StatusCode = grpc.StatusCode.UNKNOWN) -> None:
        super().__init__(message)
        self.code = code


class InvalidRequest(ServiceError):
    """The request is wrong or past a limit. The message names the field."""


class SceneNotFound(ServiceError):
    """There is no such scene, or none that this token may see."""


class Unauthenticated(ServiceError):
    """The token is missing or wrong."""


class PermissionDenied(ServiceError):
    """The token may not write, or may not have a scene of that name."""


class Conflict(ServiceError):
    """The scene has another frame id, has no previous version, or has just been changed by someone else."""


class Overloaded(ServiceError):
    """The server had no room, on every try."""


class DeadlineExceeded(ServiceError):
    """No answer came in time."""


class Unavailable(ServiceError):
    """No server could be reached, or the scene's map could not be loaded, on every try."""


_TYPES = {
    grpc.StatusCode.INVALID_ARGUMENT: InvalidRequest,
    grpc.StatusCode.NOT_FOUND: SceneNotFound,
    grpc.StatusCode.UNAUTHENTICATED: Unauthenticated,
    grpc.StatusCode.PERMISSION_DENIED: PermissionDenied,
    grpc.StatusCode.FAILED_PRECONDITION: Conflict,
    grpc.StatusCode.ABORTED: Conflict,
    grpc.StatusCode.RESOURCE_EXHAUSTED: Overloaded,
    grpc.StatusCode.DEADLINE_EXCEEDED: DeadlineExceeded,
    grpc.StatusCode.UNAVAILABLE: Unavailable,
}


def from_status(code: grpc.StatusCode, message: str, address: str = "") -> ServiceError:
    if code == grpc.StatusCode.UNAVAILABLE and address:
        message = f"{address} is unavailable: {_PREAMBLE.sub('', message)}"
    # gRPC reports an oversized message with the code of a full queue, but no retry can help it.
    if code == grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in message:
        return InvalidRequest(f"{message}. Send fewer or smaller images, or encode them.", code)
    # Ray Serve's proxy reports the loss of the process behind it as a fault, but another will answer.
    if code == grpc.StatusCode.INTERNAL and re.match(r"The actor (died|\w+ is unavailable)", message):
        return Unavailable(message, code)
    return _TYPES.get(code, ServiceError)(message, code)
