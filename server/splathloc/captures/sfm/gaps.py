"""Says which stretches of a capture are not in the map, and why."""

from collections import Counter
from collections.abc import Collection, Sequence
from enum import StrEnum
from itertools import groupby, pairwise
from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.capture import Capture, Piece, Seam
from splathloc.captures.files import some
from splathloc.captures.images.photos import read_photo, shrunk
from splathloc.captures.sfm.pairs import Pair, clips_of
from splathloc.captures.sfm.pictures import ADVICE, Pictures
from splathloc.captures.sfm.selection import PREVIEW_SIDE, is_blank, sharpness
from splathloc.captures.sfm.staging import Staged

_BLURRED = 0.2  # of the mapped photos' median sharpness
_SAMPLE = 20  # photos that give that median
_MIN_DOUBTED = 3  # links
_BRIEF = 4  # photos, or seconds of a video: too short for a ride in a lift
_LISTED = 10  # stretches


class Cause(StrEnum):
    BLANK = "shows a blank wall or the like, with too little texture to match"
    BLURRED = "is blurred"
    LOOK_ALIKE = "looks like a mapped part, but matches it too weakly to be taken for the same place"
    CUT = "begins or ends with a cut to a place that only looks like it"
    APART = "holds together, but shares too little view with the mapped part"
    MISFIT = "has matches that contradict one another, as on a pattern that repeats: take smaller steps"
    LOOSE = "matches other views, but too few points are seen from three places"
    UNMATCHED = "matches no other view"


def find_causes(
    staged: Sequence[Staged],
    work: Path,
    groups: Sequence[set[int]],
    links: Collection[Pair],
    doubted: Collection[Pair],
    misfits: Collection[int] = (),
) -> list[Cause | None]:
    """For each photo. `groups` are the photos of each model, and the first is the largest."""

    def preview(photo: int) -> np.ndarray:
        pixels = read_photo(work / "images" / staged[photo].file).pixels
        return cv2.cvtColor(shrunk(pixels, PREVIEW_SIDE), cv2.COLOR_RGB2GRAY)

    mapped = groups[0] if groups else set()
    causes: dict[int, Cause | None] = dict.fromkeys(misfits, Cause.MISFIT)
    causes |= dict.fromkeys(mapped)
    for group in groups[1:]:
        steps = [b - a for a, b in doubted if {a, b} & mapped and {a, b} & group]
        alike = Cause.CUT if 1 in steps else Cause.LOOK_ALIKE
        causes |= dict.fromkeys(group, alike if len(steps) >= _MIN_DOUBTED else Cause.APART)
    sample = sorted(mapped)[:: 1 + len(mapped) // _SAMPLE]
    usual = np.median([sharpness(preview(photo)) for photo in sample]) if sample else 0
    linked = {photo for link in links for photo in link}
    for photo in set(range(len(staged))) - causes.keys():
        if is_blank(grey := preview(photo)):
            causes[photo] = Cause.BLANK
        elif sharpness(grey) < _BLURRED * usual:
            causes[photo] = Cause.BLURRED
        else:
            causes[photo] = Cause.LOOSE if photo in linked else Cause.UNMATCHED
    return [causes[photo] for photo in range(len(staged))]


def sfm_notes(
    pictures: Pictures, staged: Sequence[Staged], causes: Sequence[Cause | None], pieces: int = 0
) -> list[str]:
    """Notes that count against all that the user brought. A picked frame stands for those nearest to it.

    They name no photo of the smaller `pieces`, which may yet be joined.
    """
    largest, whole = causes.count(None), (Cause.LOOK_ALIKE, Cause.CUT, Cause.APART)
    causes = [None if cause in whole else cause for cause in causes]
    missing = [photo.name for photo, cause in zip(staged, causes, strict=True) if cause]
    sizes = np.diff(_starts(pictures, staged))
    share = sum(size for size, cause in zip(sizes, causes, strict=True) if not cause) / pictures.count
    note = f"SfM registered {len(staged) - len(missing)} of {pictures.count} {pictures.noun}"
    if pieces:
        note += f" in {pieces + 1} pieces, {largest} in the largest"
    if len(staged) < pictures.count:
        covers = "the pieces cover" if pieces else "the map covers"
        note += f". It tried the {len(staged)} sharpest, spread over the motion, and {covers} "
        note += f"{int(100 * share)}% of the {'photos' if pictures.names else 'video'}."
    else:
        note += f", but not {some(missing)}." if missing else "."
    if share < 0.5:
        note += f" The map holds only that part. {ADVICE}"
    return [note, *(f"Not mapped: {each}." for each in stretches(pictures, staged, causes))]


def as_piece(
    capture: Capture, pictures: Pictures, staged: Sequence[Staged], causes: Sequence[Cause | None]
) -> Piece:
    """Its break is where it comes nearest to the largest in the order of capture."""
    names = {photo.name for photo in capture.photos}
    own = [cause if photo.name in names else None for photo, cause in zip(staged, causes, strict=True)]
    mapped, members = np.flatnonzero([not cause for cause in causes]), np.flatnonzero(list(map(bool, own)))
    row, column = divmod(np.abs(mapped[:, None] - members).argmin(), len(members))
    ends = sorted([int(mapped[row]), int(members[column])])
    first, last, cause = staged[ends[0]], staged[ends[1]], own[members[0]]
    there, here = (end.name if pictures.names else _clock(int(end.time or 0)) for end in (first, last))
    note = (
        f"Not mapped: {some(_span(pictures, staged, span) for span, _ in _runs(pictures, staged, own))} "
        f"{cause}. To bridge the break between {there} and {here}, film the way between them without a cut."
    )
    if cause is not Cause.APART:
        note += " If it is the same place, add it with `splathloc extend`."
    brief = (
        last.index - first.index <= _BRIEF
        if pictures.names
        else (last.time or 0) - (first.time or 0) <= _BRIEF
    )
    one_clip = len(set(clips_of([photo.name for photo in staged])[ends])) == 1
    seam = Seam((first.name, last.name), ends[1] - ends[0])
    return Piece(capture, note, seam if brief and one_clip and cause is not Cause.CUT else None)


def stretches(pictures: Pictures, staged: Sequence[Staged], causes: Sequence[Cause | None]) -> list[str]:
    """The longest ones that are left out, in order, each as a clause."""
    runs = sorted(_runs(pictures, staged, _smoothed(causes)), key=lambda run: -len(run[0]))
    longest = sorted(runs[:_LISTED], key=lambda run: run[0].start)
    clauses = [f"{_span(pictures, staged, span)} {cause}" for span, cause in longest]
    if rest := sum(len(span) for span, _ in runs[_LISTED:]):
        clauses.append(f"{rest} more {pictures.noun}, in shorter stretches")
    return clauses


def _runs(
    pictures: Pictures, staged: Sequence[Staged], causes: Sequence[Cause | None]
) -> list[tuple[range, Cause]]:
    """Of the user's pictures that have one cause."""
    starts = _starts(pictures, staged)
    runs = ((cause, list(photos)) for cause, photos in groupby(range(len(staged)), key=causes.__getitem__))
    return [(range(starts[photos[0]], starts[photos[-1] + 1]), cause) for cause, photos in runs if cause]


def _starts(pictures: Pictures, staged: Sequence[Staged]) -> list[int]:
    """The first of the user's pictures that each staged one stands for, and then their number."""
    middles = [(a.index + b.index) // 2 + 1 for a, b in pairwise(staged)]
    return [0, *middles, max(pictures.count, staged[-1].index + 1)]


def _smoothed(causes: Sequence[Cause | None]) -> list[Cause | None]:
    """Neighbouring photos that are in no model, and not blank, take their commonest cause."""
    alike, smoothed = (Cause.BLURRED, Cause.LOOSE, Cause.UNMATCHED), []
    for merged, members in groupby(causes, key=alike.__contains__):
        run = list(members)
        smoothed += [Counter(run).most_common(1)[0][0]] * len(run) if merged else run
    return smoothed


def _span(pictures: Pictures, staged: Sequence[Staged], span: range) -> str:
    first, last = span[0], span[-1]
    if names := pictures.names:
        return names[first] if first == last else f"{names[first]} to {names[last]} ({len(span)} photos)"
    indices, times = [photo.index for photo in staged], [photo.time or 0.0 for photo in staged]
    period = (times[-1] - times[0]) / max(1, indices[-1] - indices[0])
    start, end = (
        np.interp(index, indices, times) + period * (index - np.clip(index, indices[0], indices[-1]))
        for index in (first, last)
    )
    return f"{_clock(max(0, int(start)))} to {_clock(max(int(start) + 1, int(np.ceil(end))))}"


def _clock(seconds: int) -> str:
    return f"{seconds // 60}:{seconds % 60:02d}"
