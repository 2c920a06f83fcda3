"""One stream's track among the server's scenes. It holds no map, so it can go to any worker or replica."""

import pickle
import secrets
from collections.abc import Mapping

from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query
from splathloc.localization.results import Localized, Result
from splathloc.localization.tracking.track import Track
from splathloc.service.rpc.requests import read_resumed
from splathloc_client.v1 import localizer_pb2 as pb


class Tracker:
    """Call `predicted` and then `update`, once for each frame. A request on its own is a stream of one."""

    def __init__(self) -> None:
        self._held: Track | bytes = b""
        self._scene = self._frame_id = ""
        self.key, self.frames = secrets.token_hex(), 0  # by which a worker knows its own copy
        self._placed = False  # until then, the scene only gives the track its unit of length

    def __getstate__(self) -> dict[str, object]:
        """The track stays packed in a process that only hands it on."""
        held = self._held
        return vars(self) | {"_held": held if isinstance(held, bytes) else pickle.dumps(held)}

    @property
    def _track(self) -> Track:
        if isinstance(self._held, bytes):
            self._held = pickle.loads(self._held)
        return self._held

    @property
    def following(self) -> str:
        """The scene that the camera has been found in, if any."""
        return self._scene if self._placed else ""

    def predicted(
        self, request: pb.LocalizeRequest, query: Query, pipelines: Mapping[str, Pipeline]
    ) -> Query:
        self.frames += 1
        resumed, frames = read_resumed(request), _frame_ids(pipelines)
        start = next((name for name, frame in frames.items() if frame == request.resume.map_frame_id), None)
        on_track = frames.get(self._scene) == self._frame_id
        if resumed and start and query.odometry_from_camera and not (on_track and self._placed):
            self._enter(start, pipelines[start], placed=True)
            return self._track.predicted(query, _seconds(request), resumed)
        if not on_track:
            self._enter(*next(iter(pipelines.items())), placed=False)
        return self._track.predicted(query, _seconds(request))

    def update(
        self,
        request: pb.LocalizeRequest,
        query: Query,
        result: Result,
        scene: str | None,
        pipelines: Mapping[str, Pipeline],
    ) -> Result:
        """`result` with what is known of the odometry. A pose in another scene starts a new track."""
        if scene and isinstance(result, Localized):
            if scene != self._scene:
                self._enter(scene, pipelines[scene], placed=True)
                self._track.predicted(query, _seconds(request))
            self._placed = True
        return self._track.update(query, result, _seconds(request), pipelines[self._scene].scene)

    def _enter(self, scene: str, pipeline: Pipeline, placed: bool) -> None:
        info = pipeline.scene.info
        self._held, self._scene, self._frame_id = Track(info.scale), scene, info.frame_id
        self._placed = placed


def _frame_ids(pipelines: Mapping[str, Pipeline]) -> dict[str, str]:
    return {name: pipeline.scene.info.frame_id for name, pipeline in pipelines.items()}


def _seconds(request: pb.LocalizeRequest) -> float | None:
    return request.capture_time_ns * 1e-9 if request.HasField("capture_time_ns") else None
