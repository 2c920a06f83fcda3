"""Plays a recording through a server, and draws the camera's path as the answers come."""

import tempfile
import threading
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.viewer import drawing, markup
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, Panel, described
from splathloc.viewer.refusals import Answered, by_reason, positions

_REDRAW_SECONDS = 0.25
_MAX_DRAWN = 10_000  # the latest frames, of a long path


class Player(Protocol):
    """A connection for one play."""

    def play(self, path: Path, camera: Camera | None, frame_id: str) -> Generator[Answered, None, None]: ...

    def close(self) -> None:
        """Any thread may call it, and `play` then fails at once."""


@dataclass(frozen=True, eq=False)
class _Run:
    name: str
    player: Player
    frames: list[Answered] = field(default_factory=list)


class PlaybackPanel(Panel):
    def __init__(
        self, context: Context, path: str, connect: Callable[[], Player], camera: Callable[[], Camera | None]
    ) -> None:
        super().__init__(context)
        self._connect, self._camera, typed = connect, camera, context.web.on_loopback
        self._run: _Run | None = None  # while it plays
        with self.gui.add_folder("Play through the server"):
            self.path = self.gui.add_text(
                "Path", path, visible=typed, hint="A video, a folder of images or a bag."
            )
            if typed:
                self.button("Play", self._play_typed)
            self._stop = self.button("Stop", lambda: self._end(self._run, "Stopped"))
            self._stop.visible = False
            self.report = self.gui.add_html(markup.paragraph("A video can also be dropped on the page."))

    def close(self) -> str:
        run, self._run = self._run, None
        if not run:
            return ""
        run.player.close()
        return f"It ended the play of {run.name} after {len(run.frames)} frames."

    def play_upload(self, name: str, content: bytes) -> None:
        with ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="splathloc-view-"))
            path = Path(scratch, "upload").with_suffix(Path(name).suffix)
            path.write_bytes(content)
            self._start(name, path, stack)

    def _play_typed(self) -> None:
        if not (text := self.path.value.strip()):
            raise InputError("type the path of a video or a folder on the viewer's machine.")
        path = Path(text)
        with suppress(RuntimeError):  # there is no such user
            path = path.expanduser()
        self._start(text, path, ExitStack())

    def _start(self, name: str, path: Path, held: ExitStack) -> None:
        camera = self._camera()
        self.close()
        self._run = run = _Run(name, self._connect())
        self._draw(run, "Playing")
        threading.Thread(target=self._play, args=(run, path, camera, held.pop_all()), daemon=True).start()

    def _play(self, run: _Run, path: Path, camera: Camera | None, held: ExitStack) -> None:
        drawn = 0.0
        try:
            with held, closing(run.player.play(path, camera, self.info.frame_id)) as frames:
                for frame in frames:
                    with self.context.turn:
                        if run is not self._run:
                            return
                        run.frames.append(frame)
                        if time.monotonic() > drawn + _REDRAW_SECONDS:
                            self._draw(run, "Playing")
                            drawn = time.monotonic()
        except Exception as error:
            if run is self._run:  # or else its closing is the cause
                named = InputError(str(error).replace(str(path), run.name))
                self.attempt(
                    self._end, run, "Stopped", described(named if isinstance(error, InputError) else error)
                )
        else:
            doubt = camera and not any(frame.world_from_camera for frame in run.frames)
            hint = (
                [markup.paragraph("To check the camera, drop one of the frames on the page.")]
                if doubt
                else []
            )
            self.attempt(self._end, run, "Played", *hint)

    def _end(self, run: _Run | None, state: str, *more: markup.Html) -> None:
        if run and run is self._run:
            self.close()
            self._draw(run, state, *more)

    def _draw(self, run: _Run, state: str, *more: markup.Html) -> None:
        frames, colours = run.frames[-_MAX_DRAWN:], drawing.COLOURS
        points = self.frame.from_world(positions(frames, {}))
        posed = np.array([bool(frame.world_from_camera) for frame in frames], bool)
        steps = np.stack([points[:-1], points[1:]], 1)[posed[:-1] & posed[1:]]
        latest = [
            self.frame.pose(frame.world_from_camera) for frame in frames[-1:] if frame.world_from_camera
        ]
        camera = drawing.frustums(latest, self.info.mapping_camera.pinhole, 0.15 * DEPTH)
        drawing.lines(self.canvas, "/path", np.r_[steps, camera], colours["playback"], 4)
        drawing.refusals(self.canvas, "/path-refusals", points[~posed])
        localized = sum(bool(frame.world_from_camera) for frame in run.frames)
        errors = [frame.error for frame in run.frames if frame.error]
        others = f" {len(errors) - 1} more failed." if len(errors) > 1 else ""
        self.say(
            markup.paragraph(f"{state} {run.name}: {localized} of {len(run.frames)} frames localized."),
            by_reason(run.frames),
            *(markup.problem(error + others) for error in errors[:1]),
            *more,
        )
        self._stop.visible = run is self._run
