"""The page: its panels from top to bottom, for whichever version the map's folder holds."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from splathloc.captures import placement
from splathloc.captures.files import plain_name
from splathloc.captures.images.video import VIDEO_SUFFIXES
from splathloc.errors import DamagedMap, InputError, MapError
from splathloc.geometry.camera import Camera
from splathloc.scenes.store import open_map, read_manifest
from splathloc.viewer import markup
from splathloc.viewer.anchor_panel import AnchorPanel
from splathloc.viewer.display import MapDisplay
from splathloc.viewer.frame_panel import FramePanel
from splathloc.viewer.kept_panel import KeptPanel
from splathloc.viewer.map_panel import MapPanel
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.panel import Context, Panel, described
from splathloc.viewer.photo_panel import PhotoPanel
from splathloc.viewer.playback_panel import PlaybackPanel, Player
from splathloc.viewer.web import WebServer

_PANEL_WIDTH = 340  # pixels


@dataclass(eq=False)
class Page:
    """Every browser that opens it shares one state."""

    web: WebServer
    folder: Path
    device: torch.device
    weights: Path | None = None
    connect: Callable[[], Player] | None = None  # to the server that plays recordings
    kept_frames: Path | None = None  # a server's folder, or this scene's within it

    def __post_init__(self) -> None:
        self._turn, self._damaged_version = threading.RLock(), ""
        self._lay_out(*self._read(), camera="", path="")
        self.web.on_file = self._receive

    def follow_files(self) -> None:
        """Shows the folder's map if it is another version, as after a save, a rebuild or a rollback."""
        with self._turn:
            for panel in self._panels:
                panel.attempt(panel.follow_files)
            old, version = self._context.scene, ""
            try:
                version = read_manifest(self.folder).version
                if version == old.version and self._trouble.content:
                    self._trouble.content = ""
                if version in (old.version, self._damaged_version):
                    return
                context, display = self._read()
            except MapError as error:
                self._damaged_version = version if isinstance(error, DamagedMap) else ""
                self._trouble.content = described(error)
                return
            notice = [f"This version has replaced {old.version}, which `splathloc rollback` brings back."]
            if context.scene.info.frame_id != old.info.frame_id:
                notice.append(f"Positions from frame {old.info.frame_id} do not hold in it.")
            notice += self.close()
            self._lay_out(
                context,
                display,
                self._photo.camera.value,
                self._playback.path.value if self._playback else "",
            )
            self._notice.content = markup.paragraph(" ".join(notice))

    def close(self) -> list[str]:
        """What that cuts short."""
        self._context.closed = True
        return [sentence for panel in self._panels if (sentence := panel.close())]

    def _read(self) -> tuple[Context, MapDisplay]:
        scene = open_map(self.folder)
        display = MapDisplay.of(scene, frame := PageFrame.of(scene))
        return Context(self.web, self.folder, scene, frame, display.splats, self._turn), display

    def _lay_out(self, context: Context, display: MapDisplay, camera: str, path: str) -> None:
        """`camera` and `path` are what was typed in the version before."""
        self._context, gui, info = context, self.web.gui, context.scene.info
        self._clear()
        facts = {
            "Scene": self.folder.resolve().name,
            "Version": context.scene.version,
            "Frame": info.frame_id,
            "Unit": info.unit or "not recorded",
            "Up": placement.summary(info.up, None)["Up"],
        }
        gui.add_html(markup.table(facts))
        self._notice, self._trouble = gui.add_html(""), gui.add_html("")
        kept = self.kept_frames and KeptPanel(context, display, self.kept_frames, self._try_kept)
        self._photo = photo = PhotoPanel(context, camera, self.device, self.weights)
        self._playback = self.connect and PlaybackPanel(context, path, self.connect, photo.typed_camera)
        panels = (
            photo,
            kept,
            self._playback,
            MapPanel(context, display, with_coverage=not kept),
            AnchorPanel(context),
            FramePanel(context, self.follow_files),
        )
        self._panels = [panel for panel in panels if isinstance(panel, Panel)]
        for panel in self._panels:
            panel.attempt(panel.follow_files)
        self.web.scene.on_click()(context.click)

    def _clear(self) -> None:
        scene, gui = self.web.scene, self.web.gui
        scene.remove_click_callback()
        scene.reset()
        # Flat light, under which a mesh has the colour of its legend.
        scene.configure_default_lights(enabled=False, cast_shadow=False)
        scene.configure_environment_map(None)
        scene.add_light_ambient("/light", intensity=math.pi)
        gui.reset()
        # Dark, because the splats were trained in front of black.
        gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        gui.set_panel_label("splathloc")
        gui.main_panel.dock_right()
        gui.main_panel.set_width(_PANEL_WIDTH)

    def _receive(self, name: str, content: bytes) -> None:
        with self._turn:
            self.web.gui.main_panel.expand()  # the answer is in it
            self._photo.attempt(self._open, plain_name(name), content)

    def _try_kept(self, name: str, content: bytes, camera: Camera | None) -> None:
        self._photo.attempt(self._photo.localize, name, content, camera)

    def _open(self, name: str, content: bytes) -> None:
        self._photo.clear()
        if Path(name).suffix.lower() not in VIDEO_SUFFIXES:
            self._photo.localize(name, content, self._photo.typed_camera())
        elif self._playback:
            self._playback.play_upload(name, content)
        else:
            raise InputError(f"{name} is a video. To play it, start the viewer with --server HOST:PORT.")
