"""Finds the files that a capture names, however the machine that wrote it spelled them."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import accumulate, takewhile
from pathlib import Path
from typing import TypeVar

from splathloc.captures.images.photos import SUFFIXES
from splathloc.errors import InputError

Faults = dict[str, InputError]  # by the photo's name
Result = TypeVar("Result")

_SYSTEM_FOLDERS = ("__macosx", "@eadir")


def spelling(name: str) -> str:
    """The same for names that differ only in case, slashes, the encoding of accents, or an image suffix."""
    folded = _folded("/".join(_parts(name)))
    stem, dot, suffix = folded.rpartition(".")
    return stem if dot + suffix in SUFFIXES else folded


def plain_name(name: str) -> str:
    """Printable, with forward slashes, and with nothing that could lead out of a folder."""
    return re.sub("[\0-\x1f\ud800-\udfff]", "\ufffd", "/".join(part for part in _parts(name) if part != ".."))


def natural_order(name: str) -> list[tuple[str, float]]:
    """A sort key that puts frame2 before frame10, and 9.75.png before 10.5.png."""
    pieces = re.findall(r"(\D*)(\d+(?:\.\d+)?)?", name)
    return [(text, float(number or -1)) for text, number in pieces]


def list_images(folder: Path) -> list[str]:
    """The names of the images in and below `folder`, in natural order."""
    names = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [f for f in folders if not (f.startswith(".") or f.lower() in _SYSTEM_FOLDERS)]
        images = (Path(parent, file) for file in files if _has_suffix(file, SUFFIXES))
        names += [image.relative_to(folder).as_posix() for image in images]
    return sorted(names, key=lambda name: (natural_order(name), name))


def photos_of(folder: Path) -> list[str]:
    """`list_images`, for a folder that must have some."""
    if not (names := list_images(folder)):
        raise InputError(f"{folder} holds no photos.")
    return names


def files_below(folder: Path) -> Iterator[Path]:
    """Also in linked folders, each of which is entered once."""
    seen = set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
        else:
            seen.add(real)
            yield from (Path(parent, file) for file in files)


def list_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _has_suffix(path.name, suffixes) and path.is_file())


def image_folders(folder: Path) -> list[Path]:
    """Where a capture may keep its photos, best first: full size, then ever smaller copies."""
    named = [
        path
        for pattern in ("images?", "rgb", "colou?r", "frames", r"images_\d+")
        for path in sorted(folder.iterdir(), key=lambda path: natural_order(path.name))
        if re.fullmatch(pattern, path.name.lower()) and path.is_dir()
    ]
    return [*named, folder]


def some(names: Iterable[object], most: int = 3) -> str:
    """The first few, for a message."""
    listed = [str(name) for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def left_out(cause: str, names: Collection[object], most: int = 3) -> list[str]:
    """A note, if there are any."""
    return [f"Left out, because {cause}: {some(names, most)}."] if names else []


def attempt(step: Callable[[str], Result], names: Iterable[str]) -> tuple[dict[str, Result], Faults]:
    """What `step` gives for each photo, or else why not."""
    results, faults = {}, {}
    for name in names:
        try:
            results[name] = step(name)
        except InputError as error:
            faults[name] = error
    return results, faults


def fault_note(outcome: str, faults: Faults) -> list[str]:
    return [f"{outcome}: {some(faults, 20)}. {next(iter(faults.values()))}"] if faults else []


class Names:
    """Finds a name in a list that gives it with more of its folders, or with fewer."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_stem: dict[str, dict[str, str]] = {}
        for name in names:
            self._by_stem.setdefault(spelling(name).rpartition("/")[2], {})[f"/{spelling(name)}"] = name

    def find(self, name: str) -> str | None:
        own = f"/{spelling(name)}"
        alike = self._by_stem.get(own.rpartition("/")[2], {})
        if tails := [each for each in alike if own.endswith(each)]:
            return alike[max(tails, key=len)]
        fuller = [each for each in alike if each.endswith(own)]
        return alike[fuller[0]] if len(fuller) == 1 else None


def namesakes(listed: Sequence[str], photos: Iterable[str]) -> dict[str, str]:
    """The photo that each listed name means, where that leaves no doubt either way."""
    in_list, among_photos = Names(listed), Names(photos)
    found = {name: among_photos.find(name) for name in listed}
    return {name: photo for name, photo in found.items() if photo and in_list.find(photo) == name}


class Finder:
    """Looks names up under one folder, and lists each subfolder at most once."""

    def __init__(self, root: Path, names: Sequence[str] = ()) -> None:
        """`names` may have been written from another working folder. They then lose what leads from there."""
        self.root, self.prefix = root, ""
        self._listings: dict[Path, dict[str, list[Path]]] = {}
        levels = zip(*(_parts(name)[:-1] for name in names), strict=False)
        shared = [f"{level[0]}/" for level in takewhile(lambda level: len(set(level)) == 1, levels)]
        for prefix in ("", *accumulate(shared), ""):
            self.prefix = prefix
            if any(map(self.find, names[:: max(1, len(names) // 20)])):
                break
        note = f"The photos are listed under {self.prefix}, which is taken to mean {root}."
        self.notes = [note] if self.prefix else []

    def relative(self, name: str) -> str:
        tidy = "/".join(_parts(name))
        return tidy.removeprefix(self.prefix) if self.prefix and tidy.startswith(self.prefix) else name

    def find(self, name: str) -> Path | None:
        parts = _parts(name := self.relative(name))
        if not re.match(r"[/\\]|[A-Za-z]:[/\\]", name):
            return self._walk(parts)
        # An absolute path is usually another machine's: the capture holds its tail.
        found = next(filter(None, (self._walk(parts[start:]) for start in range(len(parts)))), None)
        return found or (Path(name) if os.path.isfile(name) else None)  # noqa: PTH113  (never raises)

    def name_of(self, path: Path) -> str:
        return plain_name(str(path.relative_to(self.root) if path.is_relative_to(self.root) else path))

    def _walk(self, parts: list[str]) -> Path | None:
        path: Path | None = self.root
        for index, part in enumerate(parts, 1):
            path = path and self._entry(path, part, is_file=index == len(parts))
        return path if parts else None

    def _entry(self, folder: Path, name: str, is_file: bool) -> Path | None:
        exists = os.path.isfile if is_file else os.path.isdir
        if exists(folder / name):
            return folder / name
        if folder not in self._listings:
            self._listings[folder] = {}
            for path in sorted(folder.iterdir()) if folder.is_dir() else ():
                self._listings[folder].setdefault(spelling(path.name), []).append(path)
        alike = [path for path in self._listings[folder].get(spelling(name), []) if exists(path)]
        alike = [path for path in alike if _folded(path.name) == _folded(name)] or alike
        if len(alike) > 1:
            raise InputError(f"{folder / name} could mean any of {some(alike)}. Give its exact name.")
        return alike[0] if alike else None


def _parts(name: str) -> list[str]:
    return [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _has_suffix(name: str, suffixes: Collection[str]) -> bool:
    return not name.startswith(".") and Path(name).suffix.lower() in suffixes
