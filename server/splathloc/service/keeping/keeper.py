"""Hands answered requests to a thread that keeps some. No request waits for it, or fails with it."""

import logging
import queue
import threading
import time
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from splathloc.errors import InputError
from splathloc.localization.results import Localized, NotLocalized
from splathloc.service.keeping.clips import Clips, Frame
from splathloc.service.keeping.shelf import Shelf
from splathloc.service.maps.loading import Scenes
from splathloc.service.rpc.auth import Access
from splathloc.service.rpc.responses import Answer
from splathloc.service.settings import MEGABYTE, ServeSettings
from splathloc.service.telemetry.logs import log
from splathloc_client.v1 import localizer_pb2 as pb

_MAX_QUEUED = 64 * MEGABYTE  # past this, frames are let go
_TIDY_SECONDS = 60  # also between two complaints
_CLOSE_SECONDS = 5


class Keeper:
    def __init__(self, folder: Path, settings: ServeSettings, scenes: Scenes) -> None:
        if folder.resolve().is_relative_to(settings.maps.resolve()):
            raise InputError(f"{folder} is among the maps. Keep frames in a folder of their own.")
        self._shelf = Shelf(folder, settings.keep_frames_mb * MEGABYTE, settings.keep_frames_days * 86_400)
        self._scenes, self._queue = scenes, queue.SimpleQueue[Frame | None]()
        self._offered = self._taken = 0  # bytes. Each has one writer
        self._thread = threading.Thread(target=self._run, name="keeper", daemon=True)
        self._thread.start()

    def offer(
        self,
        caller: Hashable,
        access: Access,
        request: pb.LocalizeRequest,
        answer: Answer,
        streamed: bool = False,
    ) -> None:
        """On the event loop. The frames of one `caller` are taken for one walk."""
        result, loaded = answer.outcome, self._scenes.loaded()
        if not isinstance(result, Localized | NotLocalized) or self._offered - self._taken > _MAX_QUEUED:
            return
        searched = [] if answer.scene else [name for name in request.scenes or loaded if name in loaded]
        scene = answer.scene or _only(list(filter(access.allows, searched)))
        transform = result.world_from_odometry
        facts: dict[str, object] = {
            "streamed": streamed,
            "reason": result.reason,
            "nearest_view": None if result.localized else result.nearest_view,
            "map_version": answer.version,
            "map_frame_id": answer.frame_id,
            "world_from_odometry": transform and transform.pose.matrix.tolist(),
        }
        depth = loaded[scene].scene.info.scale if scene in loaded else 0
        images = request.image, *(view.image for view in request.other_views)
        size = sum(len(each.encoded) + 3 * each.raw.width * each.raw.height for each in images)
        frame = Frame(request, size, caller, scene, result.world_from_camera, depth, facts)
        self._offered += frame.size
        self._queue.put(frame)

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(_CLOSE_SECONDS)

    def _run(self) -> None:
        clips, quiet_until = Clips(self._shelf), 0.0
        while True:
            try:
                self._shelf.prune()
                with suppress(queue.Empty):
                    if (frame := self._queue.get(timeout=_TIDY_SECONDS)) is None:
                        return
                    self._taken += frame.size
                    clips.take(frame)
            except Exception as error:  # such as a full disk, which may pass
                if time.monotonic() > quiet_until:
                    quiet_until = time.monotonic() + _TIDY_SECONDS
                    log("frame_not_kept", logging.WARNING, message=str(error))


def _only(names: list[str]) -> str:
    return names[0] if len(names) == 1 else ""
