"""Writes the files of a map folder, each whole or not at all."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from splathloc.errors import InputError

_PARTIAL = ".splathloc-partial"


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Makes the folder, and waits for any other writer: two would delete each other's tensors."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _opened(folder) as directory:
            fcntl.flock(directory, fcntl.LOCK_EX)
            yield
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror}. Any map in it is still whole."
        ) from None


@contextmanager
def staged(path: Path, content: bytes | Path) -> Iterator[None]:
    """The content is on disk during the block, and takes the place of `path` if the block succeeds."""
    partial = path.with_name(_PARTIAL)
    partial.unlink(missing_ok=True)  # a crash may have left it as a link to a file that is in use
    try:
        if isinstance(content, bytes):
            partial.write_bytes(content)
        else:
            _link_or_copy(content, partial)
        _sync(partial)
        yield
        partial.replace(path)
        _sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def put(path: Path, content: bytes | Path) -> None:
    if isinstance(content, Path) and path.exists() and path.samefile(content):
        return
    with staged(path, content):
        pass


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # FAT, and many network file systems
        shutil.copyfile(source, target)


def _sync(path: Path) -> None:
    with _opened(path) as descriptor:
        os.fsync(descriptor)


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
