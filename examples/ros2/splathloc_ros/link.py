"""The node's stream to the server, on threads of its own. Whatever fails, it tries again."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from splathloc_client import Client, Frame, Near, Result, Scene, ServiceError, Status, Tls, View
from splathloc_ros.cameras import Shot
from splathloc_ros.images import to_image
from splathloc_ros.settings import Settings

_PAUSE = 2.0  # seconds before another try, and of silence before the server is asked how it is


@dataclass(frozen=True, eq=False)
class Instant:
    """A frame without its images. It comes back with the answer."""

    time_ns: int
    frame: str  # in tf, of the first image
    frame_from_camera: np.ndarray  # (4, 4)
    odometry_from_camera: np.ndarray | None
    resets: int  # of the odometry so far
    near: Near | None


class Link:
    """`on_answer` is called on another thread, once `answers` has grown. Raises ValueError or OSError."""

    def __init__(self, settings: Settings, on_answer: Callable[[], None]) -> None:
        self.answers: deque[tuple[Instant, Result]] = deque()
        self.problem = f"connecting to {settings.server}"
        self.unreadable: dict[str, str] = {}  # by topic, why its last image was not sent
        self.scenes: dict[str, Scene] = {}
        self._settings, self._on_answer, self._client = settings, on_answer, _connect(settings)
        self._newest: deque[tuple[Instant, list[Shot]]] = deque(maxlen=1)
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._answered, self._scene = -math.inf, ""
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._track, self._watch)]
        for thread in self._threads:
            thread.start()

    def send(self, instant: Instant, shots: list[Shot]) -> None:
        with self._changed:
            self._newest.append((instant, shots))
            self._changed.notify_all()

    @property
    def alive(self) -> bool:
        return all(thread.is_alive() for thread in self._threads)

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()
            self._client.close()
        for thread in self._threads:
            thread.join(_PAUSE)

    def _track(self) -> None:
        """The client reconnects by itself. What ends a stream is a refusal, such as of the token."""
        while not self._closed.is_set():
            try:
                self._stream()
            except (ServiceError, ValueError) as error:  # the latter from a closed client
                self._answered, self.problem = time.monotonic(), str(error)
            if not self._closed.wait(_PAUSE):
                self._reconnect()

    def _reconnect(self) -> None:
        """With the token and the certificates as their files hold them now."""
        try:
            client = _connect(self._settings)
        except (ValueError, OSError) as error:
            self.problem = str(error)
            return
        with self._changed:
            unused, self._client = (client, self._client) if self._closed.is_set() else (self._client, client)
        unused.close()

    def _stream(self) -> None:
        sent: deque[Instant] = deque()
        ended = threading.Event()
        frames, scene = self._frames(sent, ended), self._settings.scene
        try:
            for result in self._client.stream(
                frames, scene=scene, latest_only=True, reconnect_timeout=math.inf
            ):
                instant = sent.popleft()
                if result.status is not Status.DROPPED:
                    self._answered, self._scene, self.problem = time.monotonic(), result.scene, ""
                    self.answers.append((instant, result))
                    self._on_answer()
        finally:
            with self._changed:
                ended.set()
                self._changed.notify_all()

    def _frames(self, sent: deque[Instant], ended: threading.Event) -> Iterator[Frame]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._newest or ended.is_set() or self._closed.is_set())
                if ended.is_set() or self._closed.is_set():
                    return
                instant, shots = self._newest.pop()
            own, *others = map(self._view, shots)
            if own:
                sent.append(instant)
                views = [view for view in others if view]
                yield Frame(
                    own.image,
                    own.camera,
                    capture_time_ns=instant.time_ns or None,
                    near=instant.near,
                    rig_from_camera=own.rig_from_camera if views else None,
                    other_views=views,
                    odometry_from_camera=instant.odometry_from_camera,
                )

    def _view(self, shot: Shot) -> View | None:
        try:
            view = View(to_image(shot.image), shot.camera, shot.frame_from_camera)
        except ValueError as error:
            self.unreadable[shot.topic] = f"{shot.topic}: {error}"
            return None
        self.unreadable.pop(shot.topic, None)
        return view

    def _watch(self) -> None:
        """A stream that reconnects does not say why it is silent, so this asks."""
        while not self._closed.is_set():
            silent = time.monotonic() - self._answered > 2 * _PAUSE
            if silent or (self._scene and self._scene not in self.scenes):
                answered, problem = self._answered, self._ask()
                if silent and answered == self._answered:
                    self.problem = problem
            self._closed.wait(_PAUSE)

    def _ask(self) -> str:
        try:
            self.scenes = {scene.name: scene for scene in self._client.list_scenes(timeout=_PAUSE)}
        except (ServiceError, ValueError) as error:
            return str(error)
        scene = self._settings.scene
        return f"the server has no scene {scene}" if scene and scene not in self.scenes else ""


def _connect(settings: Settings) -> Client:
    token = Path(settings.token_file).read_text("utf-8-sig").strip() if settings.token_file else None
    if token is not None and not (token and token.isascii() and token.isprintable() and " " not in token):
        raise ValueError(f"{settings.token_file} must hold one token, and nothing else.")
    files = [name or None for name in (settings.tls_ca, settings.tls_cert, settings.tls_key)]
    tls = Tls(*files) if settings.tls or any(files) else None
    return Client([each.strip() for each in settings.server.split(",")], token=token, tls=tls, retries=0)
