"""Matches the photos that a capture lists with the files that it holds, and checks them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from splathloc.captures.capture import Capture
from splathloc.captures.control_points import ControlPoints, check_left_out
from splathloc.captures.files import Finder, image_folders, prefix_notes, some, without_prefix
from splathloc.captures.images.panorama import PANORAMA
from splathloc.captures.images.photos import fit_grid
from splathloc.captures.screening import PhotoFiles, screen
from splathloc.errors import InputError

_MIN_PHOTOS = 2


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
    notes = [f"Left out, because they are not in {finder.root}: {some(missing)}."] if missing else []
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
