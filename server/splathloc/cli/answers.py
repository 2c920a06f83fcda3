"""What `localize` prints and writes for each image, whether a map or a server answered."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from splathloc.captures.images.photos import read_header
from splathloc.captures.pose_files import hloc_line, tum_line
from splathloc.cli.shots import Shot
from splathloc.errors import InputError, writing_output
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.geometry.uncertainty import UncertainPose

if TYPE_CHECKING:
    from splathloc.geometry.earth import GeoAccuracy, GeoPose
    from splathloc_client import earth as remote

_STALE = 1.2  # a factor between the focal length in EXIF and the one that fits


@dataclass(frozen=True, eq=False)
class Fix:
    world_from_camera: Pose
    covariance: np.ndarray
    inliers: int
    reprojection_error: float
    camera: str
    route: str
    evidence: str | None
    confirmed_share: float | None
    geopose: "GeoPose | remote.GeoPose | None"
    geopose_accuracy: "GeoAccuracy | remote.GeoAccuracy | None"
    confidence: float | None


@dataclass(frozen=True)
class Refusal:
    reason: str | None
    advice: str | None
    nearest_view: str | None  # the mapping photo that matched best
    inliers: int | None  # of that match


@dataclass(frozen=True, eq=False)
class OdometryState:
    status: str
    world_from_odometry: UncertainPose | None
    scale: float | None


@dataclass(frozen=True)
class Answer:
    """One of `fix`, `refusal` and `error` is set."""

    shot: Shot
    seconds: float = 0.0
    stage_seconds: Mapping[str, float] = field(default_factory=dict)
    scene: str | None = None
    map_frame_id: str | None = None
    fix: Fix | None = None
    refusal: Refusal | None = None
    error: str | None = None
    odometry: OdometryState | None = None


def report(
    sequences: Iterable[Iterable[Answer]], as_json: bool, poses: Path | None, trajectory: Path | None
) -> None:
    """Prints and writes each answer as it comes. A bad image fails the command, once the rest are done."""
    count, localized, errors = 0, 0, []
    with ExitStack() as stack:
        pose_file, trajectory_file = (
            stack.enter_context(_create(p)) if p else None for p in (poses, trajectory)
        )
        for answer in chain.from_iterable(map(_with_odometry, sequences)):
            for each in _each_image(answer):
                count += 1
                print(json.dumps(_fields(each)) if as_json else _sentence(each), flush=True)
                if each.error:
                    errors.append(each.error)
                if each.fix:
                    localized += 1
                    _note_stale_exif(each.shot, each.fix)
                    _append(pose_file, hloc_line(each.shot.name, each.fix.world_from_camera))
            if answer.fix:
                reference = answer.fix.world_from_camera @ answer.shot.rig_from_camera.inverse()
                _append(trajectory_file, tum_line(answer.shot.time, reference))
    if count > 1:
        print(f"Localized {localized} of {count} images.", file=sys.stderr)
    if errors:
        raise InputError(errors[0] + (f" {len(errors) - 1} more images failed." if len(errors) > 1 else ""))


def _note_stale_exif(shot: Shot, fix: Fix) -> None:
    if shot.camera or not isinstance(shot.image, Path):
        return
    with suppress(InputError):  # a server may read a format that this machine does not, such as HEIC
        stated, found = read_header(shot.image).focal, Camera.from_string(fix.camera).pinhole.fx
        if stated and not 1 / _STALE < stated / found < _STALE:
            print(
                f"note: {shot.name} has a focal length of {stated:.0f} pixels in its EXIF, but fits one of "
                f"{found:.0f}, which is used. It may have been cropped.",
                file=sys.stderr,
            )


def _with_odometry(answers: Iterable[Answer]) -> Iterator[Answer]:
    """Of one sequence. An answer without odometry repeats the last. A change for the worse is a warning."""
    last = None
    for answer in answers:
        state = answer.odometry or last
        if state and (warning := _warning(state)) and not (last and last.status == state.status):
            print(f"warning: at {answer.shot.name}, {warning}", file=sys.stderr)
        yield replace(answer, odometry=state)
        last = replace(state, status="tracking") if state and state.status == "jumped" else state


def _warning(state: OdometryState) -> str | None:
    match state.status:
        case "wrong_unit":
            return (
                "the odometry is not in the map's unit, so there is no world_from_odometry. "
                f"Multiply its positions by about {state.scale:.3g}."
            )
        case "wrong_axes":
            return (
                "the odometry moves in other directions than the camera, so there is no world_from_odometry. "
                "Its poses must be the camera's own (x right, y down, z forward) in a right-handed frame, "
                "and not inverted."
            )
        case "jumped":
            return "the odometry has jumped, or the camera was carried elsewhere."
        case "lost":
            return (
                "the images do not show the map where the odometry puts them, so the transform is withheld."
            )
    return None


def _each_image(answer: Answer) -> Iterator[Answer]:
    """A rig's other images share the answer, each with the pose of its own camera."""
    yield answer
    for other in answer.shot.others:
        if fix := answer.fix:
            own = UncertainPose(fix.world_from_camera, fix.covariance)
            carried = own.carried_to(own.pose @ answer.shot.camera_from(other))
            fix = replace(
                fix,
                world_from_camera=carried.pose,
                covariance=carried.covariance,
                camera=str(other.camera),
                geopose=None,
            )
        yield replace(answer, shot=other, fix=fix)


def _create(path: Path) -> BinaryIO:
    with writing_output(path):
        return path.open("wb", buffering=0)


def _append(file: BinaryIO | None, line: str) -> None:
    if file:
        with writing_output(file.name):
            file.write(line.encode())


def _fields(answer: Answer) -> dict[str, object]:
    fields: dict[str, object] = {
        "name": answer.shot.name,
        "localized": bool(answer.fix),
        "scene": answer.scene,
        "map_frame_id": answer.map_frame_id,
    }
    if fix := answer.fix:
        fields |= _pose_fields(fix.world_from_camera, fix.covariance) | {
            "confidence": fix.confidence,
            "inliers": fix.inliers,
            "reprojection_error": fix.reprojection_error,
            "camera": fix.camera,
            "route": fix.route,
            "evidence": fix.evidence,
            "confirmed_share": fix.confirmed_share,
        }
        if fix.geopose and fix.geopose_accuracy:
            fields |= {"geopose": asdict(fix.geopose), "geopose_accuracy": asdict(fix.geopose_accuracy)}
    else:
        fields |= asdict(answer.refusal) if answer.refusal else {"error": answer.error}
    if state := answer.odometry:
        fields["odometry_status"] = state.status
        if transform := state.world_from_odometry:
            fields["world_from_odometry"] = _pose_fields(transform.pose, transform.covariance)
        if state.scale is not None:
            fields["odometry_scale"] = state.scale
    stages = {stage: round(1000 * seconds, 3) for stage, seconds in answer.stage_seconds.items()}
    return fields | {"total_ms": round(1000 * answer.seconds, 3), "stage_ms": stages}


def _pose_fields(pose: Pose, covariance: np.ndarray) -> dict[str, object]:
    return {
        "position": pose.translation.tolist(),
        "orientation": dict(zip("wxyz", pose.wxyz.tolist(), strict=True)),
        "covariance": covariance.tolist(),
    }


def _sentence(answer: Answer) -> str:
    name, time = answer.shot.name, f"{1000 * answer.seconds:.0f} ms"
    if answer.refusal:
        return f"{name}: not localized ({answer.refusal.reason}), {time}"
    if not answer.fix:
        return f"{name}: failed: {answer.error}"
    pose = answer.fix.world_from_camera
    position, turn = (" ".join(f"{value:.4f}" for value in part) for part in (pose.translation, pose.wxyz))
    return f"{name}: in {answer.scene} at {position}, wxyz {turn}, {answer.fix.inliers} inliers, {time}"
