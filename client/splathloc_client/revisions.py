"""An older server skips the fields that it does not know. Its answer must not pass for one that used them."""

import grpc

from splathloc_client.v1 import localizer_pb2 as pb

REVISION = 2  # of the .proto
_LAST_FIELDS = (8, 15, 16)  # of a request, in each revision
_UNIMPLEMENTED = grpc.StatusCode.UNIMPLEMENTED.value[0]


def checked(request: pb.LocalizeRequest, response: pb.LocalizeResponse) -> pb.LocalizeResponse:
    """`response`, or a failure in its place if the server has ignored a part of `request`."""
    if response.revision >= REVISION or response.status in (pb.STATUS_DROPPED, pb.STATUS_FAILED):
        return response
    last = _LAST_FIELDS[response.revision]
    ignored = ", ".join(field.name for field, _ in request.ListFields() if field.number > last)
    if not ignored:
        return response
    message = f"the server is of an older release, which ignores {ignored}. Upgrade it, or leave that out."
    return unanswered(request, pb.STATUS_FAILED, pb.Error(code=_UNIMPLEMENTED, message=message))


def unanswered(
    request: pb.LocalizeRequest, status: "pb.Status", error: pb.Error | None = None
) -> pb.LocalizeResponse:
    """What a server would send for a request that gets no verdict."""
    time = request.capture_time_ns if request.HasField("capture_time_ns") else None
    return pb.LocalizeResponse(id=request.id, capture_time_ns=time, status=status, error=error)
