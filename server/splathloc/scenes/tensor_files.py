"""Reads a map's tensor files, and refuses any that is not the one that its manifest names."""

import hashlib
import os
import resource
import stat
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from splathloc.errors import DamagedMap, MapError
from splathloc.scenes.manifest import TensorFile

Content = TypeVar("Content")
Unpack = Callable[[dict[str, Tensor]], Content]
_CHUNK = 1 << 26  # bytes


class HeldFile:
    """Stays open, so it can still be read after a new version of the map has taken its folder.

    It is read and not memory-mapped: a mapped file that someone truncates kills the process.
    """

    def __init__(self, folder: Path, record: TensorFile) -> None:
        self.path, self._record = folder / record.name, record
        try:
            self._descriptor = open_plain(self.path)
        except OSError as error:
            raise unreadable(self.path, error) from None
        weakref.finalize(self, os.close, self._descriptor)
        _leave_descriptors(self._descriptor)
        _check_size(os.fstat(self._descriptor).st_size, record, self.path)

    def read(self, unpack: Unpack[Content]) -> Content:
        if self._record.size > _CHUNK:
            self.check()  # a large file that is damaged is never held in memory
        data = b"".join(self._chunks())
        _check_digest(hashlib.sha256(data).hexdigest(), self._record, self.path)
        try:
            return unpack(safetensors.torch.load(data))
        except (SafetensorError, ValueError, KeyError) as error:
            raise damaged(self.path, str(error)) from None

    def check(self) -> None:
        """Its checksum alone."""
        digest = hashlib.sha256()
        for chunk in self._chunks():
            digest.update(chunk)
        _check_digest(digest.hexdigest(), self._record, self.path)

    def _chunks(self) -> Iterator[bytes]:
        offset = 0
        try:
            while chunk := os.pread(self._descriptor, min(_CHUNK, self._record.size - offset), offset):
                offset += len(chunk)
                yield chunk
        except OSError as error:
            raise unreadable(self.path, error) from None


def open_plain(path: Path) -> int:
    """A descriptor for reading. A pipe or a device would never end, and a link could lead to any file."""
    real = Path(os.path.realpath(path))
    if not real.is_relative_to(os.path.realpath(path.parent)):
        raise damaged(path, "it is a link out of the map's folder")
    descriptor = os.open(real, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise damaged(path, "it is not a plain file")
    return descriptor


def damaged(path: Path, cause: str) -> MapError:
    return DamagedMap(f"{path} is damaged: {cause}. Copy the map again, or rebuild it.")


def unreadable(path: Path, error: OSError) -> MapError:
    return MapError(f"{path} cannot be read: {error.strerror}.")


def _check_size(size: int, record: TensorFile, path: Path) -> None:
    if size != record.size:
        raise damaged(path, f"it has {size} bytes where the manifest says {record.size}")


def _check_digest(sha256: str, record: TensorFile, path: Path) -> None:
    if sha256 != record.sha256:
        raise damaged(path, "its checksum is not the manifest's")


def _leave_descriptors(latest: int) -> None:
    """Raises the soft limit on open files once half of it is used. It is often only 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < 2 * latest:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(2 * soft, hard) if hard > 0 else 2 * soft, hard))
