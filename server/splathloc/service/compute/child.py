"""A worker process. It runs the jobs that it is sent, and may be killed at any time without loss."""

import ctypes
import gc
import io
import math
import os
import pickle
import signal
import socket
import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from splathloc import threads
from splathloc.errors import InputError
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Deadline
from splathloc.localization.site.open_blocks import BlockBudget
from splathloc.scenes.manifest import Block
from splathloc.scenes.scene_map import SceneMap
from splathloc.service.compute.tracker import Tracker
from splathloc.service.maps.loading import Loader
from splathloc.service.maps.sharing import map_scene
from splathloc.service.rpc.refusal import Refusal, as_refusal
from splathloc.service.telemetry.logs import log_json_to_stderr

BLOCKS = "blocks"  # to forget: the server has closed one
_BUFFER = 1 << 18  # bytes. A usual message then wakes the other end only once
_SET_PARENT_DEATH_SIGNAL = 1  # from prctl.h


class Wanted(NamedTuple):
    """The memory of a map, or of one of its blocks."""

    key: int
    block: int | None


class Channel:
    """The two ends speak in turn. Unlike multiprocessing's pipes, it does not copy an image on its way."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._file = connection, connection.makefile("rwb", _BUFFER)

    def send(self, message: object) -> None:
        pickle.dump(message, self._file)
        self._file.flush()

    def receive(self) -> Any:
        return pickle.load(self._file)

    def send_file(self, descriptor: int | None) -> None:
        socket.send_fds(self._socket, [b"."], [] if descriptor is None else [descriptor])

    def receive_file(self) -> int | None:
        return next(iter(socket.recv_fds(self._socket, 1, 1)[1]), None)

    def close(self) -> None:
        with self._socket, suppress(OSError):
            self._file.close()


def main(connection: socket.socket, cancelled: Any, recipe: tuple[Any, Any, Any], server: int) -> None:
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    if os.getppid() != server:  # it ended before that
        return
    for number in (signal.SIGINT, signal.SIGTERM):  # sent to the whole group, and the server still drains
        signal.signal(number, signal.SIG_IGN)
    log_json_to_stderr()
    threads.configure(1)
    process = _Process(Channel(connection), cancelled, Loader(*recipe, blocks=BlockBudget()))
    gc.freeze()
    with suppress(EOFError, ConnectionError):
        while True:
            process.run_next()
            gc.collect(1)  # what a job leaves in a reference cycle holds its images


def sendable(error: Exception) -> Exception:
    """Any other is logged here, where its traceback is."""
    return error if isinstance(error, InputError | Refusal) else as_refusal(error)


class _Process:
    def __init__(self, channel: Channel, cancelled: Any, loader: Loader) -> None:
        self._channel, self._cancelled, self._loader = channel, cancelled, loader
        self._kept: dict[Hashable, Any] = {}  # pipelines and trackers

    def run_next(self) -> None:
        forgotten, cores, text, requests = self._channel.receive()
        for key in forgotten:
            self._kept.pop(key, None)
        if BLOCKS in forgotten:  # those that the server still has are mapped again when they are needed
            self._loader.blocks.resize(0)
            self._loader.blocks.resize(math.inf)
        if forgotten:
            gc.collect()  # by itself, the collector never runs in an idle process
        threads.use(cores)
        resolve = {
            "request": requests.__getitem__,
            "pipeline": self._pipeline,
            "tracker": self._tracker,
            "deadline": lambda end: _Deadline(end - time.monotonic(), self._cancelled),
        }
        job = pickle.Unpickler(io.BytesIO(text))
        job.persistent_load = lambda name: resolve[name[0]](*name[1:])  # type: ignore[method-assign]
        reply: tuple[object, Exception | None]
        try:
            reply = job.load()(), None
        except Exception as error:
            reply = None, sendable(error).with_traceback(None)
        self._channel.send(reply)

    def mapped(self, wanted: Wanted) -> Any:
        self._channel.send(wanted)
        if (descriptor := self._channel.receive_file()) is None:
            raise self._channel.receive()
        try:
            return map_scene(descriptor)
        finally:
            os.close(descriptor)

    def _pipeline(self, key: int) -> Pipeline:
        if key not in self._kept:
            scene, records = self.mapped(Wanted(key, None))
            blocks = tuple(
                _SharedBlock(self, Wanted(key, number), each) for number, each in enumerate(records)
            )
            self._kept[key] = self._loader.pipeline(replace(scene, blocks=blocks) if blocks else scene)
        return self._kept[key]

    def _tracker(self, key: str, frames: int, copy: bytes) -> Tracker:
        """Its own, if it had the stream's last frame, since that one still holds the renders."""
        if key not in self._kept or self._kept[key].frames != frames:
            self._kept[key] = pickle.loads(copy)
        return self._kept[key]


@dataclass(frozen=True)
class _SharedBlock:
    """In place of a `StoredBlock`."""

    process: _Process
    wanted: Wanted
    record: Block

    def load(self) -> SceneMap:
        return self.process.mapped(self.wanted)[0]


class _Deadline(Deadline):
    def __init__(self, seconds: float, cancelled: Any) -> None:
        super().__init__(seconds)
        self._cancelled = cancelled

    @property
    def remaining(self) -> float:
        return -math.inf if self._cancelled.value else super().remaining
