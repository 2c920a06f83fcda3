"""Finds the files of a capture's photos, and decides what a missing or damaged one costs, before any work."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from splathloc.captures.capture import Capture
from splathloc.captures.control_points import ControlPoints, check_left_out
from splathloc.captures.files import Faults, Finder, attempt, fault_note, image_folders, left_out, some
from splathloc.captures.images.panorama import PANORAMA
from splathloc.captures.images.photos import Header, check_overlay, check_pixels, fit_grid, read_header
from splathloc.errors import InputError
from splathloc.progress import track

_MIN_PHOTOS = 2


@dataclass(frozen=True)
class PhotoFiles:
    name: str
    path: Path
    mask: Path | None = None
    sky: Path | None = None


class Screened(NamedTuple):
    photos: dict[str, PhotoFiles]  # those to use, by name, in the order given and with their usable masks
    headers: Mapping[str, Header]
    left_out: Faults
    notes: list[str]


def screen(photos: Sequence[PhotoFiles], folder: Path, *, least: int, decode: bool) -> Screened:
    """`folder` holds masks/ and sky/. Goes by the files' headers, unless told to `decode` them.

    Faults may cost half of the photos, and must leave `least`. A photo with an unusable mask counts as one,
    since what the mask was meant to hide would be baked into the map.
    """
    least = max(least, (len(photos) + 1) // 2)
    given, headers, damaged, notes = _readable(photos, least, decode)
    listed = {name: photo.mask for name, photo in given.items()}
    masks, bad_masks, mask_notes = _masks(folder / "masks", listed, headers, decode)
    if bad_masks and len(masks) < least:
        raise InputError(
            f"the masks of {len(bad_masks)} of the {len(photos)} photos cannot be used ({some(bad_masks)}). "
            f"{next(iter(bad_masks.values()))} Mend the masks, or remove them to map the whole photos."
        )
    skies, bad_skies, sky_notes = _masks(folder / "sky", dict.fromkeys(masks), headers, decode)
    notes += fault_note("Left out, because their masks cannot be used", bad_masks)
    notes += fault_note("Used without their sky masks", bad_skies) + mask_notes + sky_notes
    kept = {name: replace(given[name], mask=mask, sky=skies.get(name)) for name, mask in masks.items()}
    return Screened(kept, headers, damaged | bad_masks, notes)


def _readable(photos: Sequence[PhotoFiles], least: int, decode: bool) -> Screened:
    given, read = {photo.name: photo for photo in photos}, check_pixels if decode else read_header
    headers, damaged = attempt(lambda name: read(given[name].path), track(list(given), "Checking photos"))
    if damaged and len(headers) < least:
        raise InputError(
            f"{len(damaged)} of the {len(photos)} photos cannot be read ({some(damaged)}), and {least} are "
            f"needed. {next(iter(damaged.values()))}"
        )
    notes = fault_note("Left out, because they cannot be read", damaged)
    return Screened({name: given[name] for name in headers}, headers, damaged, notes)


def _masks(
    root: Path, listed: Mapping[str, Path | None], headers: Mapping[str, Header], decode: bool
) -> tuple[dict[str, Path | None], Faults, list[str]]:
    """Each photo's usable mask, as `listed` or else in `root`."""
    finder, check = Finder(root), cache(_check_mask_pixels)

    def mask(name: str) -> Path | None:
        named = (f"{stem}.png" for stem in (name, name.rpartition(".")[0]))  # COLMAP's a.jpg.png, or a.png
        if path := listed[name] or next(filter(None, map(finder.find, named)), None):
            check_overlay(path, name, *headers[name][:2])
        return check(path) if path and decode else path

    masks, faults = attempt(mask, listed)
    if root.is_dir() and listed and not (any(masks.values()) or faults):
        return masks, {}, [f"Nothing in {root} is named like a photo ({next(iter(listed))}.png): not used."]
    return masks, faults, []


def _check_mask_pixels(path: Path) -> Path:
    """Training decodes masks with OpenCV, which reads fewer formats than a photo may have."""
    check_pixels(path)
    if cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_GRAYSCALE) is None:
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
    Queries need no masks, so none is looked for or checked.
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
    if queries:
        screened = _readable(files, len(files), decode)
    else:
        screened = screen(files, folder, least=_MIN_PHOTOS, decode=decode)
    check_left_out(control_points, list(screened.photos), screened.left_out, posed=True)
    photos = []
    for name, file in sorted(screened.photos.items()):
        _, camera = fit_grid(screened.headers[name], found[name].camera, str(file.path))
        camera = PANORAMA if found[name].camera == PANORAMA else camera
        photos.append(replace(found[name], name=name, camera=camera, mask=file.mask, sky=file.sky))
    notes = left_out(f"they are not in {finder.root}", missing) + finder.notes + screened.notes
    capture = listed.with_photos(photos).noted(*notes)
    # Points that no photo is known to see say nothing of its depth; the build then triangulates its own.
    return capture if any(len(photo.seen_points) for photo in photos) else capture.without_points()
