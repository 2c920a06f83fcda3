"""Decides what a damaged photo or an unusable mask costs a capture, before any long work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from splathloc.captures.files import Finder, some
from splathloc.captures.images.masks import check_mask_pixels, check_overlay, find_mask
from splathloc.captures.images.photos import Header, check_pixels, read_header
from splathloc.errors import InputError
from splathloc.progress import track

_NAMED = 20  # photos in a note

Faults = dict[str, InputError]  # by the photo's name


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
            if path := listed.get(name) or find_mask(finder, name):
                check_overlay(path, name, header.width, header.height)
                if decode and path not in decoded:
                    check_mask_pixels(path)
                    decoded.add(path)
                masks[name] = path
        except InputError as error:
            faults[name] = error
    if root.is_dir() and headers and not (masks or faults):
        return {}, {}, [f"Nothing in {root} is named like a photo ({next(iter(headers))}.png): not used."]
    return masks, faults, []


def _note(outcome: str, faults: Faults) -> list[str]:
    return [f"{outcome}: {some(faults, _NAMED)}. {next(iter(faults.values()))}"] if faults else []
