"""What the panels of the page have in common."""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import viser

from splathloc.errors import InputError
from splathloc.scenes.site_map import Map
from splathloc.viewer import markup
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.web import WebServer


@dataclass(frozen=True, eq=False)
class Context:
    """One version of the map on the page. The panels are made anew for the next."""

    web: WebServer
    folder: Path
    scene: Map
    frame: PageFrame
    turn: threading.RLock  # viser calls back from many threads
    closed: threading.Event = field(default_factory=threading.Event)

    def handler(self, action: Callable[..., None], report: viser.GuiHtmlHandle) -> Callable[..., None]:
        """Runs `action` in its turn while this version is on the page, and shows its error in `report`."""

        def run(*arguments: object) -> None:
            with self.turn:
                if self.closed.is_set():
                    return
                try:
                    action(*arguments)
                except Exception as error:
                    report.content = described(error)

        return run


def described(error: Exception) -> markup.Html:
    if isinstance(error, InputError):
        return markup.problem(str(error))
    traceback.print_exception(error)
    return markup.problem(f"the viewer failed with {type(error).__name__}. Its terminal has the details.")
