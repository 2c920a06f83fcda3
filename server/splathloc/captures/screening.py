"""Finds the files of a capture's photos, and decides what a missing or damaged one costs, before any work."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.capture import Capture
from splathloc.captures.control_points import ControlPoints, check_left_out
from splathloc.captures.files import Faults, Finder, attempt, fault_note, image_folders, left_out, some
from splathloc.captures.images.panorama import PANORAMA
from splathloc.captures.images.photos import (
    Header,
    check_overlay,
    check_pixels,
    fit_grid,
    read_file,
    read_header,
)
from splathloc.errors import InputError
from splathloc.progress import track

_MIN_PHOTOS = 2


@dataclass(frozen=True)
class PhotoFiles:
    name: str
    path: Path
    mask: Path | None = None
    sky: Path | None = None


@dataclass(frozen=True)
class Screened:
    photos: dict[str, PhotoFiles]  # those to use, by name, in the order given and with their usable masks
    headers: Mapping[str, Header]
    left_out: Faults
    notes: list[str]


def screen(
    photos: Sequence[PhotoFiles], folder: Path, *, least: int, decode: bool, queries: bool = False
) -> Screened:
    """`folder` holds masks/ and sky/. Goes by the files' headers, unless told to `decode` them.

    Faults may cost half of the photos, and must leave `least`. A photo with an unusable mask counts as one,
    since what the mask was meant to hide would be baked into the map. `queries` need no masks.
    """
    given = {photo.name: photo for photo in photos}
    read = check_pixels if decode else read_header
    headers, damaged = attempt(lambda name: read(given[name].path), track(list(given), "Checking photos"))
    least = max(least, (len(photos) + 1) // 2)
    if damaged and len(headers) < least:
        raise InputError(
            f"{len(damaged)} of the {len(photos)} photos cannot be read ({some(damaged)}), and {least} are "
            f"needed. {next(iter(damaged.values()))}"
        )
    listed = {name: photo.mask for name, photo in given.items()}
    masks, bad_masks, mask_notes = _masks(folder / "masks", listed, headers, decode)
    skies, bad_skies, sky_notes = _masks(folder / "sky", {}, headers, decode)
    bad_masks = {} if queries else bad_masks
    if bad_masks and len(headers) - len(bad_masks) < least:
        raise InputError(
            f"the masks of {len(bad_masks)} of the {len(photos)} photos cannot be used ({some(bad_masks)}). "
            f"{next(iter(bad_masks.values()))} Mend the masks, or remove them to map the whole photos."
        )
    notes = [
        *fault_note("Left out, because they cannot be read", damaged),
        *fault_note("Left out, because their masks cannot be used", bad_masks),
        *fault_note(
            "Used without their sky masks", {n: e for n, e in bad_skies.items() if n not in bad_masks}
        ),
    ]
    kept = {n: replace(given[n], mask=masks.get(n), sky=skies.get(n)) for n in headers if n not in bad_masks}
    return Screened(kept, headers, damaged | bad_masks, [*notes, *mask_notes, *sky_notes])


def _masks(
    root: Path, listed: Mapping[str, Path | None], headers: Mapping[str, Header], decode: bool
) -> tuple[dict[str, Path | None], Faults, list[str]]:
    """Each photo's usable mask, as `listed` or else in `root`."""
    finder, check = Finder(root), cache(_check_mask_pixels)

    def mask(name: str) -> Path | None:
        named = (f"{stem}.png" for stem in (name, name.rpartition(".")[0]))  # COLMAP's a.jpg.png, or a.png
        if path := listed.get(name) or next(filter(None, map(finder.find, named)), None):
            check_overlay(path, name, *headers[name][:2])
        return check(path) if path and decode else path

    masks, faults = attempt(mask, headers)
    if root.is_dir() and headers and not (any(masks.values()) or faults):
        return {}, {}, [f"Nothing in {root} is named like a photo ({next(iter(headers))}.png): not used."]
    return masks, faults, []


def _check_mask_pixels(path: Path) -> Path:
    """Training decodes masks with OpenCV, which reads fewer formats than a photo may have."""
    check_pixels(path)
    if cv2.imdecode(np.frombuffer(read_file(path), np.uint8), cv2.IMREAD_GRAYSCALE) is None:
        raise InputError(f"{path} cannot be decoded. Save it as a PNG.")
    return path


def with_files(
    listed: Capture,
    folder: Path,
    root: Path | None,
    control_points: ControlPoints | None,
    *,
    decode: bool,
    queries: bool,
) -> Capture:
    """`listed`, with real paths, masks, and cameras at their photos' sizes.

    Missing photos are left out. So are damaged ones, unless they are `queries`: that would flatter a score.
    """
    names = [photo.name for photo in listed.photos]

    def merit(finder: Finder) -> tuple[bool, int]:
        count = sum(bool(finder.find(name)) for name in names)
        return bool(count) and not finder.prefix, count

    finder = max((Finder(each, names) for each in ([root] if root else image_folders(folder))), key=merit)
    paths = [finder.find(name) for name in names]
    missing = [name for name, path in zip(names, paths, strict=True) if not path]
    if len(missing) > len(paths) / 2:
        raise InputError(
            f"{len(missing)} of the {len(paths)} photos that have poses are not in {finder.root} "
            f"({some(missing)}). Put them in {root or folder / 'images'}."
        )
    if twice := [path for path, count in Counter(filter(None, paths)).items() if count > 1]:
        raise InputError(f"{folder} gives more than one pose for {some(twice)}.")
    found = {
        finder.name_of(path): replace(photo, path=path)
        for photo, path in zip(listed.photos, paths, strict=True)
        if path
    }
    files = [PhotoFiles(name, photo.path, photo.mask) for name, photo in found.items()]
    screened = screen(
        files, folder, least=len(files) if queries else _MIN_PHOTOS, decode=decode, queries=queries
    )
    check_left_out(control_points, list(screened.photos), screened.left_out, posed=True)
    photos = []
    for name, file in sorted(screened.photos.items()):
        _, camera = fit_grid(screened.headers[name], found[name].camera, str(file.path))
        camera = PANORAMA if found[name].camera == PANORAMA else camera
        photos.append(replace(found[name], name=name, camera=camera, mask=file.mask, sky=file.sky))
    notes = left_out(f"they are not in {finder.root}", missing) + finder.notes + screened.notes
    # Points that no photo is known to see say nothing of its depth; the build then triangulates its own.
    points = listed.points if any(len(photo.seen_points) for photo in photos) else np.zeros((0, 3))
    return Capture(tuple(photos), points, listed.unit, (*listed.notes, *notes))
