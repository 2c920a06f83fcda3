"""What the panels of the page have in common."""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import viser

from splathloc.errors import InputError
from splathloc.scenes.site_map import Map
from splathloc.viewer import markup
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.splats import Splats
from splathloc.viewer.web import WebServer


@dataclass(eq=False)
class Context:
    """One version of the map on the page. The panels are made anew for the next."""

    web: WebServer
    folder: Path
    scene: Map
    frame: PageFrame
    splats: Splats  # those that can be seen now
    turn: threading.RLock  # viser calls back from many threads
    closed: bool = False
    prompts: dict["Panel", str] = field(default_factory=dict)  # of those that wait for a click

    def click(self, event: viser.SceneClickEvent) -> None:
        """It goes to the panel that asked last."""
        with self.turn:
            if self.closed or not self.prompts:
                return
            panel, prompt = next(reversed(self.prompts.items()))
            point = self.splats.hit(np.array(event.ray_origin), np.array(event.ray_direction))
            if point is None:
                panel.say(markup.problem("there is no surface under that click."), markup.paragraph(prompt))
            else:
                del self.prompts[panel]
                panel.attempt(panel.clicked, self.frame.to_world(point))


class Panel:
    report: viser.GuiHtmlHandle  # where it speaks

    def __init__(self, context: Context) -> None:
        self.context, self.info, self.frame = context, context.scene.info, context.frame
        self.gui, self.canvas = context.web.gui, context.web.scene

    def say(self, *parts: markup.Html) -> None:
        self.report.content = "".join(parts)

    def attempt(self, action: Callable[..., None], *arguments: object) -> None:
        """Runs `action` in its turn, if this version is still on the page, and reports its error."""
        with self.context.turn:
            try:
                if not self.context.closed:
                    action(*arguments)
            except Exception as error:
                self.say(described(error))

    def button(self, label: str, action: Callable[[], None], *, minor: bool = False) -> viser.GuiButtonHandle:
        button = self.gui.add_button(label, color="gray" if minor else None)
        button.on_click(lambda _: self.attempt(action))
        return button

    def ask_for_click(self, prompt: str) -> None:
        self.context.prompts.pop(self, None)
        self.context.prompts[self] = prompt
        self.say(markup.paragraph(prompt))

    def clicked(self, in_world: np.ndarray) -> None:
        """With the point that was asked for."""

    def follow_files(self) -> None:
        """About once a second."""

    def close(self) -> str:
        """A sentence, if that cuts something short."""
        return ""


def described(error: Exception) -> markup.Html:
    if isinstance(error, InputError):
        return markup.problem(str(error))
    if isinstance(error, OSError) and error.filename:
        return markup.problem(f"{error.filename}: {error.strerror}.")
    traceback.print_exception(error)
    return markup.problem(f"the viewer failed with {type(error).__name__}. Its terminal has the details.")
