"""Finds the files of a capture's photos, and decides what a missing or damaged one costs, before any work."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.capture import Capture
from splathloc.captures.control_points import ControlPoints, check_left_out
from splathloc.captures.files import (
    Finder,
    image_folders,
    left_out,
    prefix_notes,
    some,
    without_prefix,
)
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

_NAMED = 20  # photos in a note

Faults = dict[str, InputError]  # by the photo's name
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


def screen(photos: Sequence[PhotoFiles], folder: Path, *, least: int, decode: bool) -> Screened:
    """`folder` holds masks/ and sky/. Goes by the files' headers, unless told to `decode` them.

    Faults may cost half of the photos, and must leave `least`. Beyond that, damaged photos are refused,
    and photos with unusable masks are used unmasked.
    """
    headers, damaged = _readable(photos, decode)
    least = max(least, (len(photos) + 1) // 2)
    if damaged and len(headers) < least:
        raise InputError(
            f"{len(damaged)} of the {len(photos)} photos cannot be read ({some(damaged)}), and {least} are "
            f"needed. {next(iter(damaged.values()))}"
        )
    paths = {photo.name: photo for photo in photos if photo.name in headers}
    listed = {name: photo.mask for name, photo in paths.items() if photo.mask}
    masks, bad_masks, mask_notes = _masks(folder / "masks", listed, headers, decode)
    skies, bad_skies, sky_notes = _masks(folder / "sky", {}, headers, decode)
    # What a mask was meant to hide would be baked into the map, so its photo goes if it can be spared.
    spared = bad_masks if len(headers) - len(bad_masks) >= least else {}
    unmasked = "Used without their masks, which cannot be used"
    notes = [
        *_note("Left out, because they cannot be read", damaged),
        *_note("Left out, because their masks cannot be used" if spared else unmasked, bad_masks),
        *_note("Used without their sky masks", {n: e for n, e in bad_skies.items() if n not in spared}),
    ]
    kept = {
        name: replace(photo, mask=masks.get(name), sky=skies.get(name))
        for name, photo in paths.items()
        if name not in spared
    }
    return Screened(kept, headers, damaged | spared, [*notes, *mask_notes, *sky_notes])


def _readable(photos: Sequence[PhotoFiles], decode: bool) -> tuple[dict[str, Header], Faults]:
    headers, faults = {}, {}
    for photo in track(photos, "Checking photos"):
        try:
            if decode:
                check_pixels(photo.path)
            headers[photo.name] = read_header(photo.path)
        except InputError as error:
            faults[photo.name] = error
    return headers, faults


def _masks(
    root: Path, listed: Mapping[str, Path], headers: Mapping[str, Header], decode: bool
) -> tuple[dict[str, Path], Faults, list[str]]:
    """Each photo's usable mask, as `listed` or else in `root`."""
    finder, masks, faults, decoded = Finder(root), {}, {}, set()
    for name, header in headers.items():
        try:
            named = (
                f"{stem}.png" for stem in (name, name.rpartition(".")[0])
            )  # COLMAP's a.jpg.png, or a.png
            if path := listed.get(name) or next(filter(None, map(finder.find, named)), None):
                check_overlay(path, name, header.width, header.height)
                if decode and path not in decoded:
                    _check_mask_pixels(path)
                    decoded.add(path)
                masks[name] = path
        except InputError as error:
            faults[name] = error
    if root.is_dir() and headers and not (masks or faults):
        return {}, {}, [f"Nothing in {root} is named like a photo ({next(iter(headers))}.png): not used."]
    return masks, faults, []


def _note(outcome: str, faults: Faults) -> list[str]:
    return [f"{outcome}: {some(faults, _NAMED)}. {next(iter(faults.values()))}"] if faults else []


def _check_mask_pixels(path: Path) -> None:
    """Training decodes masks with OpenCV, which reads fewer formats than a photo may have."""
    check_pixels(path)
    if cv2.imdecode(np.frombuffer(read_file(path), np.uint8), cv2.IMREAD_GRAYSCALE) is None:
        raise InputError(f"{path} cannot be decoded. Save it as a PNG.")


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
    finder, paths, prefix = _best_folder(
        [root] if root else image_folders(folder), [photo.name for photo in listed.photos]
    )
    missing = [photo.name for photo, path in zip(listed.photos, paths, strict=True) if not path]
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
    screened = screen(files, folder, least=len(files) if queries else _MIN_PHOTOS, decode=decode)
    check_left_out(control_points, list(screened.photos), screened.left_out)
    photos = []
    for name, file in sorted(screened.photos.items()):
        _, camera = fit_grid(screened.headers[name], found[name].camera, str(file.path))
        camera = PANORAMA if found[name].camera == PANORAMA else camera
        photos.append(replace(found[name], name=name, camera=camera, mask=file.mask, sky=file.sky))
    notes = left_out(f"they are not in {finder.root}", missing)
    notes += prefix_notes(prefix, finder.root) + screened.notes
    # Points that no photo is known to see say nothing of its depth; the build then triangulates its own.
    points = listed.points if any(len(photo.seen_points) for photo in photos) else np.zeros((0, 3))
    return Capture(tuple(photos), points, listed.unit, (*listed.notes, *notes))


def _best_folder(folders: Sequence[Path], names: Sequence[str]) -> tuple[Finder, list[Path | None], str]:
    """Where most photos are, their paths, and what had to be taken off their names to find any."""
    searched = []
    for finder in map(Finder, folders):
        searched.append((finder, [finder.find(name) for name in names]))
        if all(searched[-1][1]):
            break
    if not any(any(paths) for _, paths in searched):
        for finder in map(Finder, folders):
            if prefix := finder.foreign_prefix(names):
                return finder, [finder.find(without_prefix(name, prefix)) for name in names], prefix
    return *min(searched, key=lambda found: found[1].count(None)), ""
