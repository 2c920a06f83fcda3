"""For formats that describe each frame on its own: one that is damaged costs only its photo."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from splathloc.captures.files import some
from splathloc.errors import InputError

TRIED = 3  # frames' files by which a format is recognised, in case the first is damaged

Entry = TypeVar("Entry")
Frame = TypeVar("Frame")


def read_each(
    entries: Mapping[str, Entry], read: Callable[[Entry], Frame]
) -> tuple[dict[str, Frame], list[str]]:
    """By the photos' names, and a note. If most cannot be read, the format is at fault, and is refused."""
    frames, faults = {}, {}
    for name, entry in entries.items():
        try:
            frames[name] = read(entry)
        except InputError as error:
            faults[name] = error
    if not faults:
        return frames, []
    first = next(iter(faults.values()))
    if len(faults) > len(frames):
        raise first
    return frames, [f"Left out, because their poses or cameras cannot be read: {some(faults)}. {first}"]
