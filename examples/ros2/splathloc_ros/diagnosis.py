"""What the node says on /diagnostics: above all, why there is no pose."""

import math
import time
from dataclasses import dataclass, field

from splathloc_client import Result, Scene
from splathloc_ros.cameras import Rig
from splathloc_ros.link import Link
from splathloc_ros.odometry import Odometry

OK, WARN, ERROR = range(3)  # as in diagnostic_msgs
_STALE = 5.0  # seconds, after which an answer says nothing of the present


@dataclass(frozen=True)
class Status:
    name: str
    level: int
    message: str
    values: dict[str, str] = field(default_factory=dict)


@dataclass
class State:
    """What the node has last come across. A problem is empty where there is none."""

    result: Result | None = None
    answered: float = -math.inf  # time.monotonic()
    unpublished: str = ""  # why that result's pose is not on `pose`
    odometry: str = ""  # why the last image had none
    withheld: str = ""  # why map to odom is

    def take(self, result: Result) -> None:
        self.result, self.answered, self.unpublished = result, time.monotonic(), ""


def of(state: State, rig: Rig, odometry: Odometry, link: Link) -> list[Status]:
    problems = [
        problem or link.unreadable.get(camera.topic, "")
        for camera, problem in zip(rig.cameras, rig.problems, strict=True)
    ]
    level = ERROR if problems[0] else WARN if any(problems) else OK
    camera = Status("camera", level, "; ".join(filter(None, problems)) or "receiving images")
    server = _server(link, state.result)
    return [camera, server, _pose(state, problems[0] or link.problem), _transform(state, odometry)]


def _server(link: Link, result: Result | None) -> Status:
    if link.problem:
        return Status("server", ERROR, link.problem)
    misfit = _misfit(link.scenes.get(result.scene)) if result else ""
    return Status("server", WARN if misfit else OK, misfit or "connected")


def _misfit(scene: Scene | None) -> str:
    """With ROS's conventions."""
    if scene and scene.unit != "m":
        return f"the map {scene.name} is not known to be in metres"
    if scene and scene.up is not None and scene.up[2] < math.cos(math.radians(5)):
        return f"z is not up in the map {scene.name}"
    return ""


def _pose(state: State, upstream: str) -> Status:
    result = state.result
    if upstream or result is None or time.monotonic() - state.answered > _STALE:
        return Status("pose", ERROR, f"no pose: {upstream or 'the server has not answered'}")
    values = {
        "scene": result.scene,
        "map_version": result.map_version,
        "seconds": f"{result.total_seconds:.3f}",
    }
    if problem := state.unpublished or result.error or result.reason:
        return Status("pose", WARN if result.reason else ERROR, f"no pose: {problem}", values)
    return Status("pose", OK, "localized", values | {"inliers": str(result.inliers)})


def _transform(state: State, odometry: Odometry) -> Status:
    name = "map to odom"
    if not (odometry.samples or state.odometry):
        return Status(name, OK, "none, since there is no odometry")
    if odometry.silent:
        return Status(name, ERROR, f"withheld: {state.odometry or 'the odometry has stopped'}")
    values = {"odometry_status": (state.result and state.result.odometry_status) or ""}
    if state.withheld:
        return Status(name, ERROR, f"withheld: {state.odometry or state.withheld}", values)
    return Status(name, WARN if state.odometry else OK, state.odometry or "tracking", values)
