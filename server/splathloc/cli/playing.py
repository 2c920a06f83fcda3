"""`view --server`: streams a recording to a running service."""

import sys
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

import splathloc_client as remote
from splathloc.cli.from_server import FromServer
from splathloc.cli.hints import Hints
from splathloc.cli.shots import list_sequences
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.viewer.refusals import Answered

_TROUBLES = {
    remote.Unavailable: "is unavailable. Check that it runs, and that the viewer's --tls options suit it.",
    remote.DeadlineExceeded: "does not answer.",
    remote.Overloaded: "is too busy. Try again later.",
    remote.Unauthenticated: "wants a token that it knows. Start the viewer with that in --token-file.",
}


@dataclass(frozen=True, eq=False)
class ThroughServer:
    client: remote.Client
    address: str
    scene: str  # the name of the map that is shown

    def play(self, path: Path, camera: Camera | None, frame_id: str) -> Generator[Answered, None, None]:
        (sequence,) = list_sequences([path], camera)
        try:
            for answer in FromServer(self.client, [self._scene_in(frame_id)], Hints()).answers(sequence):
                pose = answer.fix.world_from_camera if answer.fix else None
                reason = answer.refusal.reason if answer.refusal else None
                yield Answered(answer.shot.name, pose, reason, error=answer.error)
        except remote.ServiceError as error:
            if error.code.name != "CANCELLED":  # by `close`
                print(f"While playing {path}: {error}", file=sys.stderr)
            trouble = _TROUBLES.get(type(error), "has failed.")
            raise InputError(
                f"the server at {self.address} {trouble} The terminal has the details."
            ) from None

    def close(self) -> None:
        self.client.close()

    def _scene_in(self, frame_id: str) -> str:
        """Poses in any other frame would be drawn in the wrong place."""
        names = [scene.name for scene in self.client.list_scenes() if scene.frame_id == frame_id]
        if not names:
            raise InputError(
                f"the server has no scene in this map's frame, {frame_id}, or the token does not open it. "
                "Give it this version of the map."
            )
        return self.scene if self.scene in names else names[0]
