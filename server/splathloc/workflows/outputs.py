"""Keeps a command from writing over its own inputs, or one output over another."""

import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from splathloc.errors import InputError

_WEIGHTS = ("*.pt", "*.pth", "*.ckpt", "*.safetensors")


def refuse_overwriting(outputs: Iterable[tuple[str, Path | None]], inputs: Iterable[Path | None]) -> None:
    """Each output comes with its flag. `inputs` is gone through only if an output exists."""
    named = [(flag, path) for flag, path in outputs if path]
    _refuse_sharing(named)
    existing = {key: (flag, path) for flag, path in named if (key := _identity(path))}
    for source in inputs if existing else ():
        if (key := _identity(source)) in existing:
            flag, path = existing[key]
            victim = "one of" if path == source else f"{source}, one of"
            raise InputError(f"{flag} would write {path} over {victim} this run's inputs. Name another path.")


def map_files(folder: Path, weights: Path | None = None) -> Iterator[Path]:
    """Those of the map, of the version that `rollback` restores, and of the networks' weights."""
    from splathloc.scenes.manifest import MANIFEST
    from splathloc.scenes.versions import PREVIOUS

    for version in (folder, folder / PREVIOUS):
        yield version / MANIFEST
        yield from version.glob("*.safetensors")
    if weights:
        yield from (file for pattern in _WEIGHTS for file in weights.glob(pattern))


def _refuse_sharing(outputs: Iterable[tuple[str, Path]]) -> None:
    flags: dict[object, str] = {}
    for flag, path in outputs:
        exists = os.path.exists(path)  # noqa: PTH110 (Path.exists raises in a folder that cannot be read)
        key = _identity(path) if exists else os.path.realpath(path)
        if key and (other := flags.setdefault(key, flag)) != flag:
            raise InputError(f"{other} and {flag} would both write {path}. Name another path for one.")


def _identity(path: Path | None) -> tuple[int, int] | None:
    """The same through any link or spelling. None unless it is a file: a terminal or a pipe loses nothing."""
    if path is None:
        return None
    try:
        status = Path(os.path.realpath(path)).stat()  # new/../a.txt is a.txt, once --overlay has made new
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
