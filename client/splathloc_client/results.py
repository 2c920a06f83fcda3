"""What the service answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum

import grpc
import numpy as np

from splathloc_client.camera import Camera
from splathloc_client.earth import (
    GeoAccuracy,
    GeoPose,
    GeoPosition,
    read_accuracy,
    read_geopose,
    read_position,
)
from splathloc_client.errors import ServiceError, from_status
from splathloc_client.pose import Pose, UncertainPose
from splathloc_client.v1 import localizer_pb2 as pb

REVISION = 2  # of the .proto
_LAST_FIELDS = (8, 15, 16)  # of a request, in each revision
_CODES = {code.value[0]: code for code in grpc.StatusCode}


class Status(str, Enum):
    LOCALIZED = "localized"
    NOT_LOCALIZED = "not_localized"  # see `reason`
    DROPPED = "dropped"  # a newer frame of the stream took this one's place
    FAILED = "failed"  # one item of a batch or stream; see `error`


@dataclass(frozen=True, eq=False)
class Result:
    """The answer to one image. What describes the pose is None unless it is localized."""

    status: Status
    id: str  # the frame's own
    capture_time_ns: int | None  # the frame's own
    scene: str  # the map that answered
    map_version: str
    stage_seconds: Mapping[str, float]  # on the server; the names of the stages may change
    total_seconds: float  # on the server
    reason: str | None  # such as "no_similar_view"; "unknown" for one newer than this client
    error: ServiceError | None  # if the status is FAILED
    world_from_camera: Pose | None
    covariance: np.ndarray | None  # (6, 6) x, y, z, then rotations about the world's axes in radians
    inliers: int | None
    reprojection_error: float | None  # the inliers' median, in pixels of `camera`
    camera: Camera | None  # as used, with the focal length that was estimated or corrected
    route: str | None  # where the search started: "prior", "retrieval" or "virtual_views"
    evidence: str | None = None  # what the pose rests on: "patches", "keypoints" or "both"
    confirmed_share: float | None = None  # of the image's textured area
    map_frame_id: str = ""  # set with `map_version`; poses are comparable only while it stays the same
    geopose: GeoPose | None = None  # if the map has a place on Earth
    geopose_accuracy: GeoAccuracy | None = None
    _: KW_ONLY
    world_from_odometry: UncertainPose | None = None  # once it is known, whatever the status
    odometry_status: str | None = None  # such as "tracking" or "lost"; see docs/robots.md#odometry
    odometry_scale: float | None = None  # with "wrong_unit": the map's units in one of the odometry's
    confidence: float | None = None  # the probability that the place is right
    nearest_view: str | None = None  # with a `reason`: the mapping photo that matched best; see `inliers`
    advice: str | None = None  # with a `reason`: a sentence on what to try

    @property
    def localized(self) -> bool:
        return self.status is Status.LOCALIZED

    @property
    def position(self) -> np.ndarray | None:
        """(3,) the camera's centre in the world."""
        return self.world_from_camera.position if self.world_from_camera else None


@dataclass(frozen=True, eq=False)
class Scene:
    name: str
    version: str
    unit: str | None  # None if the scale is unknown
    bounds: np.ndarray  # (2, 3) the lowest and the highest corner
    loaded: bool
    frame_id: str = ""  # of its coordinates
    position: GeoPosition | None = None  # of the middle of the bounds, if it has a place on Earth
    up: np.ndarray | None = None  # (3,) in the world, if the map knows it


def checked(request: pb.LocalizeRequest, response: pb.LocalizeResponse) -> pb.LocalizeResponse:
    """`response`, or a failure in its place if an older server has skipped fields that it does not know."""
    if response.revision >= REVISION or response.status in (pb.STATUS_DROPPED, pb.STATUS_FAILED):
        return response
    last = _LAST_FIELDS[response.revision]
    ignored = ", ".join(field.name for field, _ in request.ListFields() if field.number > last)
    if not ignored:
        return response
    message = f"the server is of an older release, which ignores {ignored}. Upgrade it, or leave that out."
    error = pb.Error(code=grpc.StatusCode.UNIMPLEMENTED.value[0], message=message)
    return unanswered(request, pb.STATUS_FAILED, error)


def unanswered(
    request: pb.LocalizeRequest, status: pb.Status, error: pb.Error | None = None
) -> pb.LocalizeResponse:
    """What a server would send for a request that fails."""
    time = request.capture_time_ns if request.HasField("capture_time_ns") else None
    return pb.LocalizeResponse(id=request.id, capture_time_ns=time, status=status, error=error)


def read_single(request: pb.LocalizeRequest, response: pb.LocalizeResponse) -> Result:
    """Raises where an item of a batch would fail."""
    result = read_result(verified := checked(request, response))
    if result.error and verified is not response:
        raise result.error
    return result


def read_batch(batch: pb.LocalizeBatchRequest, answer: pb.LocalizeBatchResponse) -> list[Result]:
    return [read_result(checked(*pair)) for pair in zip(batch.requests, answer.responses, strict=True)]


def read_result(response: pb.LocalizeResponse) -> Result:
    status = Status.__members__.get(_name(pb.Status, response.status).upper(), Status.FAILED)
    found, camera, error = status is Status.LOCALIZED, response.camera, response.error
    on_earth = response.HasField("geopose")
    transform, odometry = response.world_from_odometry, response.odometry_status
    code = _CODES.get(error.code, grpc.StatusCode.UNKNOWN)
    return Result(
        status=status,
        id=response.id,
        capture_time_ns=response.capture_time_ns if response.HasField("capture_time_ns") else None,
        scene=response.scene,
        map_version=response.map_version,
        stage_seconds=dict(response.stage_seconds),
        total_seconds=response.total_seconds,
        reason=_name(pb.Reason, response.reason) if status is Status.NOT_LOCALIZED else None,
        error=from_status(code, error.message) if status is Status.FAILED else None,
        world_from_camera=read_pose(response.world_from_camera) if found else None,
        covariance=np.reshape(list(response.covariance), (6, 6)) if found else None,
        inliers=response.inliers if found or response.nearest_view else None,
        reprojection_error=response.reprojection_error if found else None,
        camera=Camera(camera.model, camera.width, camera.height, tuple(camera.params)) if found else None,
        route=_name(pb.Route, response.route) if found else None,
        evidence=_name(pb.Evidence, response.evidence) if response.evidence else None,
        confirmed_share=response.confirmed_share if response.evidence else None,
        map_frame_id=response.map_frame_id,
        geopose=read_geopose(response.geopose) if on_earth else None,
        geopose_accuracy=read_accuracy(response.geopose_accuracy) if on_earth else None,
        world_from_odometry=_uncertain(transform) if response.HasField("world_from_odometry") else None,
        odometry_status=_name(pb.OdometryStatus, odometry, "ODOMETRY_STATUS_") if odometry else None,
        confidence=response.confidence or None,
        nearest_view=response.nearest_view or None,
        advice=response.advice or None,
        odometry_scale=response.odometry_scale if response.HasField("odometry_scale") else None,
    )


def read_scene(scene: pb.Scene) -> Scene:
    bounds = np.array([_vector(scene.bounds_min), _vector(scene.bounds_max)])
    position = read_position(scene.position) if scene.HasField("position") else None
    up = _vector(scene.up) if scene.HasField("up") else None
    return Scene(
        scene.name, scene.version, scene.unit or None, bounds, scene.loaded, scene.frame_id, position, up
    )


def _name(enum: type, number: int, prefix: str = "_") -> str:
    value = enum.DESCRIPTOR.values_by_number.get(number)  # type: ignore[attr-defined]
    return value.name.partition(prefix)[2].lower() if value else "unknown"


def _vector(vector: pb.Vector3) -> np.ndarray:
    return np.array([vector.x, vector.y, vector.z])


def _uncertain(pose: pb.UncertainPose) -> UncertainPose:
    return UncertainPose(read_pose(pose), np.reshape(list(pose.covariance), (6, 6)))


def read_pose(pose: pb.Pose | pb.UncertainPose) -> Pose:
    turn = pose.orientation
    return Pose(_vector(pose.position), np.array([turn.x, turn.y, turn.z, turn.w]))
