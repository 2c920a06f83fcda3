"""Anchors on the wire. `served` is the frame of the map that answers requests now."""

from collections.abc import Callable
from functools import lru_cache

from grpc import StatusCode

from splathloc.errors import InputError
from splathloc.scenes.anchors import Anchor, Anchors, parse_anchors
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.requests import read_pose
from splathloc_client.v1 import maps_pb2 as pb

_MAX_SET = 128  # in one call


def setting(request: pb.SetAnchorsRequest, served: str) -> Callable[[Anchors], Anchors]:
    """The change that the request asks for."""
    if not request.frame_id:
        raise InputError("frame_id is missing. Pass the map_frame_id of the answer that placed the anchors.")
    if len(request.anchors) > _MAX_SET:
        raise InputError(f"anchors has more items than the limit of {_MAX_SET}.")
    anchors = []
    for index, anchor in enumerate(request.anchors):
        name, pose = f"anchors[{index}].world_from_anchor", anchor.world_from_anchor
        if not anchor.HasField("world_from_anchor"):
            raise InputError(f"{name} is missing.")
        if not pose.HasField("orientation"):
            pose.orientation.w = 1
        anchors.append(Anchor.at(read_pose(pose, name), request.frame_id, anchor.name, anchor.data))
    return lambda old: old.with_set(anchors) if _linked(old, request.frame_id, served) else old


@lru_cache(16)  # any token may ask, and a device may do so for each frame
def listing(stored: bytes, frame_id: str, served: str) -> pb.ListAnchorsResponse:
    """`stored` is the content of anchors.json."""
    anchors = parse_anchors(stored)
    response = pb.ListAnchorsResponse(frame_id=_linked(anchors, frame_id or served, served))
    for anchor in anchors.in_frame(response.frame_id):
        pose = {
            "position": dict(zip("xyz", anchor.position, strict=True)),
            "orientation": dict(zip("wxyz", anchor.wxyz, strict=True)),
        }
        response.anchors.add(name=anchor.name, world_from_anchor=pose, data=anchor.data)
    return response


def _linked(anchors: Anchors, frame_id: str, served: str) -> str:
    if frame_id not in anchors.frames(served):
        raise Refusal(
            StatusCode.FAILED_PRECONDITION,
            f"frame_id is {frame_id[:40]!r}, but the scene is now in frame {served}, and no reframing leads "
            "from one to the other. Localize again.",
        )
    return frame_id
