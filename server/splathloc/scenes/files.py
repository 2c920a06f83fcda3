"""Writes the files of a map folder, each whole or not at all."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from splathloc.errors import InputError

_PARTIAL = ".splathloc-partial"
_STAGING = ".splathloc-staging-"


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Makes the folder, and waits for any other writer: two would delete each other's tensors."""
    try:
        while True:
            folder.mkdir(parents=True, exist_ok=True)
            with _opened(folder) as directory:
                fcntl.flock(directory, fcntl.LOCK_EX)
                # The last writer may have removed the folder.
                if folder.exists() and os.path.samestat(os.fstat(directory), folder.stat()):
                    yield
                    return
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written: {error.strerror}. Any map in it is still whole."
        ) from None


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty hidden folder in a map's, for its next version. After a crash, the next writer removes it."""
    with ExitStack() as undo:
        with writing(folder):
            remove_abandoned(folder)
            own = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
            fcntl.flock(undo.enter_context(_opened(own)), fcntl.LOCK_EX)
        try:
            yield own
        finally:
            shutil.rmtree(own, ignore_errors=True)
            with suppress(InputError), writing(folder):
                folder.rmdir()  # only if it was made for a first version, which did not come


def remove_abandoned(folder: Path) -> None:
    """What writers that have ended left half done. The caller is `writing(folder)`."""
    (folder / _PARTIAL).unlink(missing_ok=True)
    for each in folder.glob(f"{_STAGING}*/"):
        with suppress(OSError), _opened(each) as directory:
            fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(each)


def put(path: Path, content: bytes | Path) -> None:
    """A file is linked where it can be."""
    if isinstance(content, Path) and path.exists() and path.samefile(content):
        return
    partial = path.with_name(_PARTIAL)
    partial.unlink(missing_ok=True)  # a crash may have left it as a link to a file that is in use
    try:
        if isinstance(content, bytes):
            partial.write_bytes(content)
        else:
            _link_or_copy(content, partial)
        _sync(partial)
        rename(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """It has reached the disk when this returns."""
    source.replace(target)
    _sync(target.parent)


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source.resolve())
    except OSError:  # FAT, and many network file systems
        shutil.copyfile(source, target)


def _sync(path: Path) -> None:
    with _opened(path) as descriptor:
        os.fsync(descriptor)


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
