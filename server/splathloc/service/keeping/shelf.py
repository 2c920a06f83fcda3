"""The folder of kept frames, within its limits on bytes and age."""

import time
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from splathloc.captures.kept import KeptFrame, kept_images, record_of, write_frame
from splathloc.errors import InputError


class _Stored(NamedTuple):
    time: float
    size: int  # with its record
    image: Path


class Shelf:
    """For one thread. Past `max_bytes` the largest scene loses its oldest frame, so none starves another."""

    def __init__(self, folder: Path, max_bytes: float, max_seconds: float) -> None:
        self._folder, self._max_bytes, self._max_seconds = folder, max_bytes, max_seconds
        self._frames: dict[str, deque[_Stored]] = {}
        self._bytes: Counter[str] = Counter()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # these are people's photos
            for scene in folder.iterdir():
                for stored in sorted(map(_stored, kept_images(scene))):
                    self._count(scene.name, stored)
        except OSError as error:
            raise InputError(f"frames cannot be kept in {folder}: {error.strerror}.") from None

    def add(self, scene: str, clip: str, number: int, jpeg: bytes, frame: KeptFrame) -> None:
        image = self._folder / scene / clip / f"{number:06}.jpg"
        try:
            write_frame(image, jpeg, frame)
        except OSError:
            _remove(image)
            raise
        self._count(scene, _stored(image))
        self.prune()

    def prune(self) -> None:
        for scene, frames in self._frames.items():
            while frames and frames[0].time < time.time() - self._max_seconds:
                self._remove_oldest(scene)
        while self._bytes.total() > self._max_bytes:
            self._remove_oldest(self._bytes.most_common(1)[0][0])

    def _count(self, scene: str, stored: _Stored) -> None:
        self._frames.setdefault(scene, deque()).append(stored)
        self._bytes[scene] += stored.size

    def _remove_oldest(self, scene: str) -> None:
        stored = self._frames[scene].popleft()
        self._bytes[scene] -= stored.size
        _remove(stored.image)


def _stored(image: Path) -> _Stored:
    status, record = image.stat(), record_of(image)
    return _Stored(status.st_mtime, status.st_size + (record.stat().st_size if record.exists() else 0), image)


def _remove(image: Path) -> None:
    """With what a failed write has left of it, and its clip if that is then empty."""
    for path in (record_of(image), image):
        for each in (path, path.with_name(f".{path.name}.partial")):
            each.unlink(missing_ok=True)
    with suppress(OSError):
        image.parent.rmdir()
