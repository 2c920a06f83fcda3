"""The page: its panels from top to bottom, for whichever version the map's folder holds."""

import math
import threading
from pathlib import Path

import torch
import viser

from splathloc.captures import placement
from splathloc.captures.files import plain_name
from splathloc.captures.images.video import VIDEO_SUFFIXES
from splathloc.errors import DamagedMap, InputError, MapError
from splathloc.geometry.camera import Camera
from splathloc.scenes.store import open_map, read_manifest
from splathloc.viewer import markup
from splathloc.viewer.anchor_panel import AnchorPanel
from splathloc.viewer.frame_panel import FramePanel
from splathloc.viewer.map_panel import MapPanel
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.panel import Context, described
from splathloc.viewer.photo_panel import PhotoPanel
from splathloc.viewer.playback_panel import PlaybackPanel, Player
from splathloc.viewer.shown import Shown
from splathloc.viewer.web import WebServer

_PANEL_WIDTH = 340  # pixels


class Page:
    """Every browser that opens it shares one state."""

    def __init__(
        self, web: WebServer, folder: Path, device: torch.device, weights: Path | None, player: Player | None
    ) -> None:
        self._web, self._folder, self._device, self._weights, self._player = (
            web,
            folder,
            device,
            weights,
            player,
        )
        self._turn, self._damaged_version = threading.RLock(), ""
        self._lay_out(*self._read(), camera="")

    def follow_folder(self) -> None:
        """Shows the folder's map if it is another version, as after a save, a rebuild or a rollback."""
        with self._turn:
            self._anchors.follow_file()
            old, version = self._context.scene, ""
            try:
                version = read_manifest(self._folder).version
                if version == old.version and self._trouble.content:
                    self._trouble.content = ""
                if version in (old.version, self._damaged_version):
                    return
                context, shown = self._read()
            except MapError as error:
                self._damaged_version = version if isinstance(error, DamagedMap) else ""
                self._trouble.content = described(error)
                return
            self.close()
            self._lay_out(context, shown, self._camera.value)
            notice = f"This version has replaced {old.version}, which `splathloc rollback` brings back."
            if context.scene.info.frame_id != old.info.frame_id:
                notice += f" Positions from frame {old.info.frame_id} do not hold in it."
            self._notice.content = markup.paragraph(notice)

    def close(self) -> None:
        self._context.closed.set()

    def _read(self) -> tuple[Context, Shown]:
        scene = open_map(self._folder)
        frame = PageFrame.of(scene)
        return Context(self._web, self._folder, scene, frame, self._turn), Shown.of(scene, frame)

    def _lay_out(self, context: Context, shown: Shown, camera: str) -> None:
        self._context, gui, info = context, self._web.gui, context.scene.info
        self._clear()
        facts = {
            "Scene": self._folder.resolve().name,
            "Version": context.scene.version,
            "Frame": info.frame_id,
            "Unit": info.unit or "not recorded",
            "Up": placement.summary(info.up, None)["Up"],
        }
        gui.add_html(markup.table(facts))
        self._notice, self._trouble = gui.add_html(""), gui.add_html("")
        upload = gui.add_upload_button("Choose a photo, or drop one on the page")
        self._camera = gui.add_text(
            "Camera", camera, hint="Such as PINHOLE 640 480 525 525 320 240. If empty, it is estimated."
        )
        self._photo = PhotoPanel(context, self._device, self._weights)
        upload.on_upload(context.handler(self._receive, self._photo.report))
        self._playback = self._player and PlaybackPanel(context, self._player, self._typed_camera)
        map_panel = MapPanel(context, shown)
        self._anchors = AnchorPanel(context, lambda: map_panel.splats)
        FramePanel(context, lambda: map_panel.splats, self.follow_folder)

    def _clear(self) -> None:
        scene, gui = self._web.scene, self._web.gui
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

    def _receive(self, event: viser.GuiEvent[viser.GuiUploadButtonHandle]) -> None:
        name, content = plain_name(event.target.value.name), event.target.value.content
        self._photo.clear()
        if Path(name).suffix.lower() not in VIDEO_SUFFIXES:
            self._photo.localize(name, content, self._typed_camera())
        elif self._playback:
            self._playback.play_upload(name, content)
        else:
            raise InputError(f"{name} is a video. To play it, start the viewer with --server HOST:PORT.")

    def _typed_camera(self) -> Camera | None:
        return Camera.from_string(self._camera.value) if self._camera.value.strip() else None
