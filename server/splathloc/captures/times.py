"""Timestamps in whatever unit a tool wrote them, and the ones in photos' names."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

TICKS = (1.0, 1e3, 1e6, 1e9)  # in a second

_UNIX_TIMES = (0.9e9, 4e9)  # seconds: the years 1998 to 2096
_NUMBER = re.compile(r"\d{10}[_-]\d{9}(?!\d)|\d+(?:\.\d+)?")  # the first is seconds, then nanoseconds


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Unix times show their unit by their size, and other clocks by their step. Frame numbers stay."""
    known = np.unique(times[np.isfinite(times)])
    if not len(known):
        return times
    step = np.median(np.diff(known)) if len(known) > 1 else 0.0
    for ticks in TICKS:
        if _UNIX_TIMES[0] < known[len(known) // 2] / ticks < _UNIX_TIMES[1] and step / ticks < 1000:
            return times / ticks
    if step >= 2000:
        return times / (1e9 if step >= 2e6 else 1e6)
    # Every fifth frame's number has such steps too, but starts near 0.
    return times / 1e3 if step >= 5 and known[0] >= 1e4 else times


def numbers_in(names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each name's timestamp or frame number (NaN if it has none), and the name with # in its place.

    Of a name's several numbers, that is the one which differs most among the names.
    """
    paths = [PurePosixPath(name) for name in names]
    found = [list(_NUMBER.finditer(path.stem))[::-1] for path in paths]

    def column(place: int) -> list[float]:
        return [float(re.sub("[_-]", ".", each[place][0])) if place < len(each) else np.nan for each in found]

    def merit(place: int) -> tuple[int, bool]:
        values = {value for value in column(place) if np.isfinite(value)}
        return len(values), any(value >= 1e9 or value % 1 for value in values)

    place = max(range(max(map(len, found), default=0)), key=merit, default=0)
    patterns = [
        f"{path.parent}/{path.stem[: each[place].start()]}#{path.stem[each[place].end() :]}"
        if place < len(each)
        else str(path)
        for path, each in zip(paths, found, strict=True)
    ]
    return np.array(column(place), float), [pattern.removeprefix("./") for pattern in patterns]
