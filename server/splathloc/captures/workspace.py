"""A place for what must be unpacked or converted before it can be read. The capture itself stays as it is."""

import atexit
import hashlib
import json
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path, PureWindowsPath

import cv2
import numpy as np

from splathloc.errors import InputError
from splathloc.progress import track

ARCHIVE_SUFFIXES = frozenset({".zip", ".r3d"})
MAX_FILES = 200_000
MAX_BYTES = 50 * 10**9  # unpacked


class Workspace:
    def __init__(self, scratch: Path | None = None) -> None:
        """Without `scratch`, a temporary folder is made on first use, and lasts as long as the process."""
        self._scratch = scratch

    @cached_property
    def _root(self) -> Path:
        if self._scratch:
            return self._scratch
        folder = tempfile.mkdtemp(prefix="splathloc-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    def folder(self, job: str, inputs: Iterable[Path], *options: object) -> Path:
        """The same while the input files and the options are, so that work resumes. It may not exist yet."""
        files = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in inputs]
        folder = self._root / job / hashlib.sha256(json.dumps([files, options]).encode()).hexdigest()[:16]
        if not folder.exists():
            shutil.rmtree(folder.parent, ignore_errors=True)
        return folder


def write_image(path: Path, pixels: np.ndarray) -> None:
    """RGB or grey, whole or not at all."""
    options = [cv2.IMWRITE_JPEG_QUALITY, 97] if path.suffix == ".jpg" else []
    bgr = pixels[..., ::-1] if pixels.ndim == 3 else pixels
    write_whole(path, cv2.imencode(path.suffix, bgr, options)[1].data)


def write_whole(path: Path, content: bytes | memoryview) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    partial.replace(path)


def is_archive(path: Path) -> bool:
    return path.suffix.lower() in ARCHIVE_SUFFIXES and path.is_file()


def unpack(path: Path, workspace: Workspace) -> Path:
    """The folder of the zip's files. zipfile writes links as plain files, and no more than is declared."""
    work = workspace.folder("unpacked", [path])
    folder = work / path.name
    if folder.exists():
        return folder
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.filename.endswith(("/", "\\"))]
            _check(path, members, work)
            for member in track(members, "Unpacking"):
                member.filename = member.filename.replace("\\", "/")  # as some Windows tools write it
                archive.extract(member, work / "partial")
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeError) as error:
        raise InputError(f"{path} is damaged, cut short or no zip file ({error}). Copy it again.") from None
    except (NotImplementedError, RuntimeError):
        raise InputError(f"{path} is encrypted, or packed by a rare method. Unpack it yourself.") from None
    return (work / "partial").replace(folder)


def _check(path: Path, members: list[zipfile.ZipInfo], work: Path) -> None:
    if not members:
        raise InputError(f"{path} holds no files.")
    for name in (PureWindowsPath(member.filename) for member in members):
        if name.anchor or ".." in name.parts:
            raise InputError(
                f"{path} holds {name.as_posix()!r}, which leads out of its folder. Pack it anew."
            )
    size = sum(member.file_size for member in members)
    if len(members) > MAX_FILES or size > MAX_BYTES:
        raise InputError(
            f"{path} holds {len(members):,} files and {size / 1e9:.1f} GB, and the limit is "
            f"{MAX_FILES:,} files and {MAX_BYTES / 1e9:g} GB. Unpack it yourself, and name the folder."
        )
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    if shutil.disk_usage(work).free < size:
        raise InputError(f"unpacking {path} needs {size / 1e6:.0f} MB free in {work}. Make room.")
