"""Plays a video or a folder through a server, and draws the camera's path as the answers come."""

import tempfile
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.viewer import drawing, markup
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, described

_COLOUR = 247, 103, 7
_REDRAW_SECONDS = 0.1
_MAX_SEGMENTS = 20_000  # the latest, of a long path


@dataclass(frozen=True, eq=False)
class PlayedFrame:
    name: str
    world_from_camera: Pose | None
    error: str | None = None  # if the image could not be used


# From a recording, its camera, and the frame id that the poses must have.
Player = Callable[[Path, Camera | None, str], Generator[PlayedFrame, None, None]]


@dataclass(eq=False)
class _Run:
    name: str
    stopped: threading.Event = field(default_factory=threading.Event)
    frames: int = 0
    localized: int = 0
    first_error: str | None = None
    latest: Pose | None = None  # page_from_camera, or None after a frame without a pose
    segments: list[np.ndarray] = field(default_factory=list)

    def add(self, pose: Pose | None, error: str | None) -> None:
        self.frames += 1
        self.localized += pose is not None
        self.first_error = self.first_error or error
        if pose and self.latest:
            self.segments.append(np.array([self.latest.translation, pose.translation]))
        self.latest = pose


class PlaybackPanel:
    def __init__(self, context: Context, player: Player, camera: Callable[[], Camera | None]) -> None:
        self._context, self._player, self._camera, gui = context, player, camera, context.web.gui
        self._run, typed = _Run(""), context.web.on_loopback
        with gui.add_folder("Play through the server"):
            self._path = gui.add_text("Path", "", visible=typed, hint="A video, a folder of images or a bag.")
            play = gui.add_button("Play", visible=typed)
            self._stop = gui.add_button("Stop", visible=False)
            self._report = gui.add_html(markup.paragraph("A video can also be dropped on the page."))
        if typed:
            play.on_click(context.handler(lambda _: self._play_typed(), self._report))
        self._stop.on_click(lambda _: self._run.stopped.set())

    def play_upload(self, name: str, content: bytes) -> None:
        scratch = tempfile.TemporaryDirectory(prefix="splathloc-view-")
        path = Path(scratch.name, "upload").with_suffix(Path(name).suffix)
        path.write_bytes(content)
        self._start(name, path, scratch.cleanup)

    def _play_typed(self) -> None:
        if not (text := self._path.value.strip()):
            raise InputError("type the path of a video or a folder on the viewer's machine.")
        path = Path(text)
        with suppress(RuntimeError):  # there is no such user
            path = path.expanduser()
        self._start(text, path, lambda: None)

    def _start(self, name: str, path: Path, clean_up: Callable[[], None]) -> None:
        frames = self._player(path, self._camera(), self._context.scene.info.frame_id)
        self._run.stopped.set()
        self._run, self._stop.visible = _Run(name), True
        self._context.web.scene.remove_by_name("/path")
        self._context.web.scene.add_frame("/path", show_axes=False)
        self._draw(self._run, "Playing")
        threading.Thread(target=self._play, args=(self._run, frames, path, clean_up), daemon=True).start()

    def _play(
        self, run: _Run, frames: Generator[PlayedFrame, None, None], path: Path, clean_up: Callable[[], None]
    ) -> None:
        draw, drawn, failure = self._context.handler(self._draw, self._report), 0.0, markup.Html("")
        try:
            with closing(frames):
                for frame in frames:
                    if run.stopped.is_set() or self._context.closed.is_set():
                        break
                    pose = frame.world_from_camera
                    run.add(pose and self._context.frame.pose(pose), frame.error)
                    if time.monotonic() > drawn + _REDRAW_SECONDS:
                        draw(run, "Playing")
                        drawn = time.monotonic()
        except (InputError, OSError) as error:
            failure = markup.problem(str(error).replace(str(path), run.name))
        except Exception as error:
            failure = described(error)
        clean_up()
        draw(run, "Stopped" if run.stopped.is_set() or failure else "Played", failure)

    def _draw(self, run: _Run, state: str, failure: markup.Html | None = None) -> None:
        if run is not self._run:
            return
        scene, lens = self._context.web.scene, self._context.scene.info.mapping_camera.pinhole
        if run.segments:
            drawing.lines(scene, "/path/line", np.array(run.segments[-_MAX_SEGMENTS:]), _COLOUR, 4)
        if run.latest:
            drawing.lines(scene, "/path/camera", drawing.frustums([run.latest], lens, 0.15 * DEPTH), _COLOUR)
        parts = [markup.paragraph(f"{state} {run.name}: {run.localized} of {run.frames} frames localized.")]
        parts += [markup.problem(run.first_error)] if run.first_error else []
        self._report.content = markup.joined(*parts, failure or markup.Html(""))
        self._stop.visible = state == "Playing"
