"""`view --server`: streams a recording to a running service."""

from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

import splathloc_client as remote
from splathloc.cli.from_server import FromServer
from splathloc.cli.hints import Hints
from splathloc.cli.shots import list_takes
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.viewer.playback_panel import PlayedFrame


@dataclass(frozen=True, eq=False)
class ThroughServer:
    client: remote.Client
    scene: str  # the name of the map that is shown

    def play(self, path: Path, camera: Camera | None, frame_id: str) -> Generator[PlayedFrame, None, None]:
        (take,) = list_takes([path], camera)
        try:
            for answer in FromServer(self.client, [self._scene_in(frame_id)], Hints()).answers(take):
                pose = answer.fix.world_from_camera if answer.fix else None
                yield PlayedFrame(answer.shot.name, pose, answer.error)
        except remote.ServiceError as error:
            raise InputError(f"the server gave no answer: {error}") from None

    def _scene_in(self, frame_id: str) -> str:
        """Poses in any other frame would be drawn in the wrong place."""
        names = [scene.name for scene in self.client.list_scenes() if scene.frame_id == frame_id]
        if not names:
            raise InputError(
                f"the server has no scene in this map's frame, {frame_id}. Give it this version of the map."
            )
        return self.scene if self.scene in names else names[0]
