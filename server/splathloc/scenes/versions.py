"""A map folder's live version, and the one before it.

Tensor files are named after their content, so one rename of the manifest publishes a version. That rename
also decides what the previous version is: `_PUBLISHED` is a copy of the manifest that was last seen live,
and once the live one differs, the copy is the previous version. This holds too where a user does the rename.

`settle` then tidies up, without changing either version. It can be cut off anywhere and run again. The only
tensor files that are ever deleted are those that a valid manifest names.
"""

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from splathloc.errors import DamagedMap, InputError, MapError
from splathloc.scenes.files import put, remove_abandoned, rename
from splathloc.scenes.manifest import MANIFEST, TENSOR_FILE, Manifest, TensorFile
from splathloc.scenes.manifest_file import manifest_bytes, parse_manifest, read_manifest
from splathloc.scenes.tensor_files import HeldFile

PREVIOUS = ".previous"  # a map folder inside the map's own
_PUBLISHED = ".published.json"
_PENDING = ".pending.json"  # the next manifest. Written first, it names what a crash leaves behind


def version_in(folder: Path) -> str:
    """Empty if there is no manifest, or a damaged one."""
    live = _valid(folder)
    return live.version if live else ""


def previous_manifest(folder: Path) -> Manifest | None:
    """Of the version that a rollback restores."""
    previous = _replaced(folder) or _valid(folder / PREVIOUS)
    return previous if previous and previous.version != version_in(folder) else None


def check_destination(folder: Path) -> None:
    """Refuses a folder that holds anything but a map, so that a slip of the arguments harms nothing."""
    if (folder / PREVIOUS).is_symlink():
        raise InputError(f"{folder / PREVIOUS} is a link, and a map needs that name for a folder. Remove it.")
    for each in (folder, folder / PREVIOUS):
        if not each.exists():
            return
        if not each.is_dir():
            raise InputError(f"{each} is a file. A map is a folder: name a new one.")
        names = sorted(entry.name for entry in each.iterdir() if not entry.name.startswith("."))
        # A tensor file's name marks a map whose manifest is damaged, or was never written.
        if names and not (_valid(each) or any(re.match(TENSOR_FILE, name) for name in names)):
            raise InputError(f"{each} holds {names[0]} and is not a map. Name a new or an empty folder.")


def install(folder: Path, manifest: bytes | Path, files: Mapping[str, bytes | Path]) -> Manifest:
    """Makes `manifest` the live one. The caller is `writing(folder)`."""
    check_destination(folder)
    text = manifest if isinstance(manifest, bytes) else manifest_bytes(manifest)
    new = parse_manifest(text, folder / MANIFEST)
    settle(folder)
    held = {file.name: file for file in live.files} if (live := _valid(folder)) else {}
    if clashes := [file.name for file in new.files if held.get(file.name, file) != file]:
        raise DamagedMap(f"the new map has another content for {clashes[0]} than the map in {folder}.")
    try:
        put(folder / _PENDING, manifest)
        for name, content in files.items():
            put(folder / name, content)
        _set_aside(folder)
        rename(folder / _PENDING, folder / MANIFEST)
    finally:
        with suppress(OSError, MapError):  # the outcome stands, and the next writer tidies up
            settle(folder)
    return new


def settle(folder: Path) -> None:
    """Moves a replaced version to PREVIOUS, and removes what an interrupted writer has left."""
    live, previous = _valid(folder), folder / PREVIOUS
    remove_abandoned(folder)
    if replaced := _replaced(folder):
        previous.mkdir(exist_ok=True)
        _remove_tensors(previous, _valid(previous), keep=replaced)
        for file in replaced.files:
            put(previous / file.name, folder / file.name)
        _set_aside(previous)
        put(previous / MANIFEST, folder / _PUBLISHED)
    # A manifest that cannot be read may name any of the files.
    if live or not os.path.lexists(folder / MANIFEST):
        for name in (_PENDING, _PUBLISHED):
            _remove_tensors(folder, _valid(folder, name), keep=live)
    (folder / _PENDING).unlink(missing_ok=True)
    if not live:
        (folder / _PUBLISHED).unlink(missing_ok=True)
    elif _valid(folder, _PUBLISHED) != live:
        try:  # a copy outlasts a manifest that someone overwrites in place
            put(folder / _PUBLISHED, manifest_bytes(folder / MANIFEST))
        except OSError:  # a link needs no room
            put(folder / _PUBLISHED, folder / MANIFEST)


def remove(folder: Path) -> None:
    """Both versions, and the folder if it holds nothing else."""
    for each in (folder / PREVIOUS, folder):
        if manifest := _valid(each):
            _remove_tensors(each, manifest, keep=None)
            (each / _PUBLISHED).unlink(missing_ok=True)
            (each / MANIFEST).unlink()
        with suppress(OSError):
            each.rmdir()


def _replaced(folder: Path) -> Manifest | None:
    """The version that was live when the folder was last settled, if it no longer is, and is whole."""
    last, live = _valid(folder, _PUBLISHED), _valid(folder)
    if last is None or (live and live.version == last.version):
        return None
    return last if all(_is_whole(folder, file) for file in _only_in(last, live)) else None


def _valid(folder: Path, name: str = MANIFEST) -> Manifest | None:
    """An error in reading is raised, since the manifest may well be good."""
    with suppress(DamagedMap):
        return read_manifest(folder, name) if os.path.lexists(folder / name) else None
    return None


def _only_in(manifest: Manifest, other: Manifest | None) -> list[TensorFile]:
    shared = {file.name for file in other.files} if other else ()
    return [file for file in manifest.files if file.name not in shared]


def _is_whole(folder: Path, file: TensorFile) -> bool:
    with suppress(DamagedMap):
        if os.path.lexists(folder / file.name):
            HeldFile(folder, file).check()
            return True
    return False


def _set_aside(folder: Path) -> None:
    """Keeps a copy of a manifest that this release cannot read: it may be newer, or someone else's."""
    with suppress(FileNotFoundError, DamagedMap):  # only a plain file has a content to keep
        if not _valid(folder):
            content = manifest_bytes(folder / MANIFEST)
            put(folder / f"manifest-replaced-{hashlib.sha256(content).hexdigest()[:12]}.json", content)


def _remove_tensors(folder: Path, manifest: Manifest | None, keep: Manifest | None) -> None:
    for file in _only_in(manifest, keep) if manifest else ():
        (folder / file.name).unlink(missing_ok=True)
