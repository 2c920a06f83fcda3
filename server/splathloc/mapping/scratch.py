"""A build's files on disk. They keep memory flat, and let an interrupted build go on."""

import fcntl
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy

from splathloc.errors import InputError

SCRATCH = ".splathloc-build"  # inside the map's folder
_MARKER = "made-by-splathloc"  # nothing is removed from a folder that lacks it; a build holds its lock


@dataclass(frozen=True)
class Scratch:
    """Named sets of arrays. Each is there whole or not at all."""

    folder: Path

    def has(self, name: str) -> bool:
        return (self.folder / name).exists()

    def load(self, name: str) -> dict[str, np.ndarray]:
        return safetensors.numpy.load((self.folder / name).read_bytes())

    def save(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        partial = self.folder / f"{name}.partial"
        try:
            partial.write_bytes(
                safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()})
            )
            partial.replace(self.folder / name)
        except OSError as error:
            raise _unwritable(self.folder, error) from None


@contextmanager
def claimed(destination: Path) -> Iterator[Path]:
    """Takes a map's folder for one build, and gives a folder for work, which goes if the block succeeds."""
    root = destination / SCRATCH
    made = [folder for folder in (root, *root.parents) if not folder.exists()]
    try:
        root.mkdir(parents=True, exist_ok=True)
        if not (root / _MARKER).exists() and any(root.iterdir()):
            raise InputError(f"{root} was not made by a build, and a build needs that name. Move it.")
        marker = (root / _MARKER).open("a")
    except OSError as error:
        raise _unwritable(destination, error) from None
    with marker:
        try:
            fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another build is writing {destination}. Wait for it, or name another map."
            ) from None
        try:
            yield root
            clear(root)
        finally:
            if [entry.name for entry in root.iterdir()] == [_MARKER]:  # there is nothing to resume
                (root / _MARKER).unlink()
                with suppress(OSError):
                    for folder in made or [root]:
                        folder.rmdir()


@contextmanager
def scratch_for(destination: Path, fingerprint: str) -> Iterator[Scratch]:
    """Keeps what a build of the same input left, and removes everything once the block succeeds."""
    with claimed(destination) as root:
        folder = root / f"work-{fingerprint}"
        try:
            clear(root, folder.name)
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise _unwritable(destination, error) from None
        yield Scratch(folder)


def clear(root: Path, *kept: str) -> None:
    """Empties a folder that `claimed` has given."""
    for entry in root.iterdir():
        if entry.name not in (_MARKER, *kept):
            shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink()


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"{folder} cannot be written: {error.strerror}. "
        "Any map there is unchanged, and the same command resumes."
    )
