"""From what became of a request to its response on the wire."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.localization.results import Localized, NotLocalized, Result
from splathloc.scenes.manifest import Manifest
from splathloc.service.rpc.advice import ADVICE
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.requests import MAX_ID
from splathloc_client.results import REVISION
from splathloc_client.v1 import localizer_pb2 as pb


@dataclass(frozen=True)
class Answer:
    """What became of one image."""

    outcome: Result | Refusal | None  # None for a dropped frame
    scene: str = ""  # always a map's own name, never a client's text
    version: str = ""
    frame_id: str = ""
    seconds: dict[str, float] = field(default_factory=dict)  # in each stage, the queue included
    had_prior: bool = False
    tracker: object = None  # the stream's, as the process that answered has left it


def write_response(request: pb.LocalizeRequest, answer: Answer, total_seconds: float) -> pb.LocalizeResponse:
    response = pb.LocalizeResponse(
        id=request.id[:MAX_ID],
        capture_time_ns=request.capture_time_ns if request.HasField("capture_time_ns") else None,
        scene=answer.scene,
        map_version=answer.version,
        map_frame_id=answer.frame_id,
        stage_seconds=answer.seconds,
        total_seconds=total_seconds,
        revision=REVISION,
    )
    if isinstance(answer.outcome, Localized | NotLocalized):
        _write_odometry(answer.outcome, response)
    match answer.outcome:
        case Localized() as result:
            response.status = pb.STATUS_LOCALIZED
            _write_pose(result, response)
        case NotLocalized(reason=reason, nearest_view=view, inliers=inliers):
            response.status = pb.STATUS_NOT_LOCALIZED
            response.reason = getattr(pb, f"REASON_{reason.name}")
            response.advice = ADVICE[reason]
            response.nearest_view, response.inliers = view or "", inliers
        case Refusal(code=code, message=message):
            response.status = pb.STATUS_FAILED
            response.error.code, response.error.message = code.value[0], message
        case None:
            response.status = pb.STATUS_DROPPED
    return response


def write_scene(name: str, manifest: Manifest, loaded: bool) -> pb.Scene:
    lowest, highest = manifest.scene.bounds
    position = None
    if earth := manifest.scene.earth:
        position = pb.GeoPosition(**asdict(earth.position(np.mean(manifest.scene.bounds, axis=0))))
    return pb.Scene(
        name=name,
        version=manifest.version,
        unit=manifest.scene.unit,
        bounds_min=_vector(lowest),
        bounds_max=_vector(highest),
        loaded=loaded,
        frame_id=manifest.scene.frame_id,
        position=position,
        up=_vector(manifest.scene.up.direction) if manifest.scene.up else None,
    )


def _write_pose(result: Localized, response: pb.LocalizeResponse) -> None:
    camera = result.camera
    _write_transform(result.world_from_camera, response.world_from_camera)
    response.covariance.extend(result.covariance.ravel().tolist())
    response.inliers, response.reprojection_error = result.inliers, result.reprojection_error
    response.camera.CopyFrom(
        pb.Camera(model=camera.model, width=camera.width, height=camera.height, params=camera.params)
    )
    response.route = getattr(pb, f"ROUTE_{result.route.name}")
    response.evidence = getattr(pb, f"EVIDENCE_{result.evidence.name}")
    response.confirmed_share, response.confidence = result.confirmed_share, result.confidence
    if result.geopose and result.geopose_accuracy:
        response.geopose.CopyFrom(pb.GeoPose(**asdict(result.geopose)))
        response.geopose_accuracy.CopyFrom(pb.GeoAccuracy(**asdict(result.geopose_accuracy)))


def _write_odometry(result: Result, response: pb.LocalizeResponse) -> None:
    if result.odometry_status:
        response.odometry_status = getattr(pb, f"ODOMETRY_STATUS_{result.odometry_status.name}")
    if result.odometry_scale is not None:
        response.odometry_scale = result.odometry_scale
    if transform := result.world_from_odometry:
        _write_transform(transform.pose, response.world_from_odometry)
        response.world_from_odometry.covariance.extend(transform.covariance.ravel().tolist())


def _write_transform(pose: Pose, message: pb.Pose | pb.UncertainPose) -> None:
    w, x, y, z = pose.wxyz
    message.position.CopyFrom(_vector(pose.translation))
    message.orientation.CopyFrom(pb.Quaternion(x=x, y=y, z=z, w=w))


def _vector(values: Iterable[float]) -> pb.Vector3:
    x, y, z = values
    return pb.Vector3(x=x, y=y, z=z)
