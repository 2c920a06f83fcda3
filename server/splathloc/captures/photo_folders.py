"""Tells a folder's photos from the depth images, masks, thumbnails and second cameras that lie among them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from splathloc.captures.files import image_folders, list_images, natural_order, some
from splathloc.captures.images.depth import read_values
from splathloc.captures.images.photos import open_image
from splathloc.captures.trajectory import numbers_in
from splathloc.errors import InputError

_WORDS = {
    "depth images": "depths?|disparity",
    "confidence maps": "confidences?|conf",
    "masks": "masks?|segmentations?",
    "normal maps": "normals",
    "thumbnails": "thumbnails?|thumbs?|previews?",
}
_QUALIFIERS = r"maps?|images?|\d+|raw|vi[sz]|colou?r(ed|i[sz]ed|map)?|registered|filtered|to_(colou?r|rgb)"
_OWN_FOLDERS = ("masks", "sky")  # that the build reads for what they are
_CAMERA = re.compile(r"(?i)cam(era)?[-_]?\d|left|right|image_0?\d/|infra\d")
_PREFERRED = re.compile(r"(?i)left|rgb|colou?r")
_MASK_LEVELS = 4
_SMOOTH = 0.004  # a depth image's median second difference over its range; a photo's noise alone is more
_THUMBNAIL_SIDE = 400  # pixels, and at most a third of the photos'


class PhotoFolder(NamedTuple):
    root: Path
    names: list[str]  # in natural order
    notes: list[str]


def find_photos(folder: Path, *, by_content: bool = True) -> PhotoFolder:
    """The best of a capture's image folders that holds photos. Without `by_content`, names alone decide."""
    for root in image_folders(folder):
        if (found := photos_in(root, by_content=by_content)).names:
            break
    if root == folder:
        return found
    read = {root.name.lower(), "depth", *_OWN_FOLDERS}
    others = [name for name in list_images(folder) if name.partition("/")[0].lower() not in read]
    if places := some(dict.fromkeys(re.sub("/.*", "/", name) for name in others)):
        found.notes.append(
            f"The photos are those in {root.name}/. Not used: {places} ({len(others)} images)."
        )
    return found


def photos_in(root: Path, *, by_content: bool = True) -> PhotoFolder:
    names = [name for name in list_images(root) if name.partition("/")[0].lower() not in _OWN_FOLDERS]
    plain = {_photo_stem(name) for name in names if not _kind_by_name(name, twinned=True)}
    kinds = {name: kind for name in names if (kind := _kind_by_name(name, _photo_stem(name) in plain))}
    series = defaultdict(list)
    for name in (name for name in names if name not in kinds):
        series[re.sub(r"[^\W_]*\d[^\W_]*(?=[^/]*$)", "#", name)].append(name)
    if by_content and len(series) > 1:
        kinds |= _kinds_by_content(root, list(series.values()))
    notes = [
        f"Not taken for photos, because they are {kind}: {some(n for n in names if kinds.get(n) == kind)}."
        for kind in dict.fromkeys(kinds.values())
    ]
    return PhotoFolder(root, [name for name in names if name not in kinds], notes)


def first_camera(photos: PhotoFolder, *, named_only: bool = False) -> PhotoFolder:
    """Without the series of photos that run alongside the first: one calibration describes one camera.

    With `named_only`, that is those in which the names say so, such as cam1/ or right/.
    """
    values, patterns = numbers_in(photos.names)
    series = defaultdict(list)
    for value, pattern in zip(values, patterns, strict=True):
        series[pattern].append(value)
    runs = [p for p, run in series.items() if len(run) > 1 and (_CAMERA.search(p) or not named_only)]
    kept: list[str] = []
    others = set()
    for pattern in sorted(runs, key=lambda pattern: (not _PREFERRED.search(pattern), natural_order(pattern))):
        if any(_alongside(series, pattern, first) for first in kept):
            others.add(pattern)
        else:
            kept.append(pattern)
    if not others:
        return photos
    names = [name for name, pattern in zip(photos.names, patterns, strict=True) if pattern not in others]
    note = (
        f"Only {some(kept)} is used. Left out as another camera's: "
        f"{some(sorted(others))} ({len(photos.names) - len(names)} images)."
    )
    return PhotoFolder(photos.root, names, [*photos.notes, note])


def camera_notes(used: Path, others: Sequence[Path]) -> list[str]:
    """For layouts with a folder for each camera."""
    names = some(other.name for other in others)
    return [f"Only {used.name} is used. Left out as another camera's: {names}."] if others else []


def _alongside(series: Mapping[str, Sequence[float]], first: str, second: str) -> bool:
    return min(series[first]) < max(series[second]) and min(series[second]) < max(series[first])


def _photo_stem(name: str) -> str:
    """The same for a photo and for what was made from it, such as 7_rgb.jpg and 7_depth.jpg."""
    return re.sub(r"(?i)\.[a-z]+$|[-_.](rgb|colou?r)|[-_.](" + "|".join(_WORDS.values()) + ")", "", name)


def _kind_by_name(name: str, twinned: bool) -> str | None:
    """A JPEG may be a photo of a mask or a conference, unless it is `twinned` with a photo of its name."""
    path = PurePosixPath(name.lower())
    lossy = path.suffix in (".jpg", ".jpeg", ".heic") and not twinned
    for kind, words in _WORDS.items():
        ending = rf"(.*[-_. ])?({words})([-_ ]?({_QUALIFIERS}))?"
        if any(re.fullmatch(ending, part) for part in path.parts[:-1]):
            return kind
        if re.fullmatch(ending, path.stem) and (kind == "thumbnails" or not lossy):
            return kind
    return None


def _kinds_by_content(root: Path, series: Sequence[Sequence[str]]) -> dict[str, str]:
    """Each series is judged by one image, and only beside another that holds photos."""
    from_middle = ([*names[len(names) // 2 :], *names[: len(names) // 2]] for names in series)
    looks = [_look(root / name for name in names) for names in from_middle]
    sides = [(len(names), side) for names, (kind, side) in zip(series, looks, strict=True) if not kind]
    if not sides:
        return {}
    small = min(_THUMBNAIL_SIDE, max(sides)[1] / 3)
    return {
        name: kind or "thumbnails"
        for names, (kind, side) in zip(series, looks, strict=True)
        if kind or 0 < side <= small
        for name in names
    }


def _look(images: Iterable[Path]) -> tuple[str | None, int]:
    """Of the first that is not damaged: what it is if it is no photo, and its longer side."""
    for path in images:
        with suppress(InputError):  # whoever reads it as a photo will say what is wrong
            with open_image(path) as image:
                side, mode = max(image.size), image.mode
            if mode == "F":
                return "depth images", side
            lossless = path.suffix.lower() in (".png", ".pgm", ".bmp", ".tif", ".tiff")
            return _kind_by_values(read_values(path)) if lossless and image.width > 2 else None, side
    return None, 0


def _kind_by_values(grey: np.ndarray) -> str | None:
    levels = np.unique(grey)
    if grey.dtype == np.uint16:
        roughness = np.median(np.abs(np.diff(grey.astype(float), 2)))
        return "depth images" if roughness <= _SMOOTH * float(levels[-1]) else None
    flat = len(levels) <= _MASK_LEVELS and (len(levels) > 1 or levels[0] in (0, 1, 2, 255))
    return "masks or confidence maps" if flat else None
