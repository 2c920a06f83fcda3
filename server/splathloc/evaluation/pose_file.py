"""Another method's answers, from a pose file in hloc's format."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.files import some, spelling
from splathloc.captures.text import numbers, read_lines, unit_pose
from splathloc.errors import InputError
from splathloc.evaluation.metrics import Outcome
from splathloc.geometry.pose import Pose


def outcomes_in(path: Path, photos: Sequence[PosedPhoto]) -> tuple[list[Outcome], list[str]]:
    """One for each photo, and notes. A name may lack folders, as hloc's do, or have more."""
    whole = {spelling(photo.name): photo for photo in photos}
    ending_in: dict[str, list[PosedPhoto]] = defaultdict(list)
    for name, photo in whole.items():
        for ending in _endings(name):
            ending_in[ending].append(photo)
    answers: dict[str, Pose] = {}
    others = []
    for line in read_lines(path):
        with line.expecting("name qw qx qy qz tx ty tz"):
            name, *fields = line.text.rsplit(maxsplit=7)
            values, key = numbers(fields, 7), spelling(name)
            world_from_camera = unit_pose(values[:4], values[4:]).inverse()
            longer = [whole[ending] for ending in _endings(key) if ending in whole][:1]
            named = longer if key in whole else ending_in.get(key, longer)
            if len(named) > 1:
                raise InputError(f"{name} may be {some(p.name for p in named)}. Write it with its folder.")
            if not named:
                others.append(name)
            elif answers.setdefault(named[0].name, world_from_camera) is not world_from_camera:
                raise InputError(f"it gives {named[0].name} a second pose.")
    if others and not answers:
        raise InputError(f"{path} names {some(others)}, but the queries are {some(p.name for p in photos)}.")
    outcomes = [
        Outcome(photo, answers.get(photo.name), None, None if photo.name in answers else "not_in_file")
        for photo in photos
    ]
    return outcomes, [f"{path} also names {some(others)}, which no query is called."] if others else []


def _endings(name: str) -> list[str]:
    """The longest first."""
    parts = name.split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]
