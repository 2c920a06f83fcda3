"""Finds from their names which images or topics are of which camera of a rig, and of which instant."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from splathloc.captures.bags.bag import frame_name
from splathloc.captures.files import natural_order, some
from splathloc.cli.rigs.files import Rig, RigCamera

# The part of a name, without its suffix, that says which camera it is. The last match counts.
_LABELS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?<![a-z])cam(?:era)?[-_ ]?(\d{1,2})(?!\d)",
        r"(?<![a-z])(left|right)(?![a-z])",
        r"(?<!\d)(\d{1,2})(?=/)",
        r"[-_](\d{1,2})$",
        r"(?<![^/])(\d{1,2})[-_](?=[^/]*$)",
    )
]
_SIDES = {"left": 0, "right": 1}

Instant = dict[RigCamera, Path]  # in the rig's order
_Labelled = dict[Path, tuple[RigCamera, str]]  # each image's camera, and its name without the camera's part


@dataclass(frozen=True)
class Grouping:
    rig: Rig
    instants: dict[str, Instant]  # in natural order, by the name that their images share


def group(images: Sequence[Path], rig: Rig) -> Grouping | None:
    """None unless every image is one camera's, and some of them are of the same instant."""
    full = {image: os.path.abspath(image.with_suffix("")) for image in images}  # noqa: PTH100  (keeps links)
    for labelled in (_by_prefix(full, rig), *_by_label(_relative(full), rig)):
        found: dict[str, Instant] = defaultdict(dict)
        for image, (camera, key) in sorted(labelled.items(), key=lambda item: rig.index(item[1][0])):
            found[key][camera] = image
        if sum(map(len, found.values())) == len(full) > len(found):
            return Grouping(rig, {key: found[key] for key in sorted(found, key=natural_order)})
    return None


def naming_advice(rigs: Sequence[Rig]) -> str:
    cameras = some((camera.prefix or camera.name for rig in rigs for camera in rig), 8)
    return (
        f"Its cameras are {cameras}. Every image must be of one of them, and the names of one instant must "
        "differ only in the camera: cam0/T.png and cam1/T.png, or T_0.png and T_1.png."
    )


def _relative(names: dict[Path, str]) -> dict[Path, str]:
    shared = os.path.commonprefix(list(names.values())).rfind("/") + 1  # noqa: RUF071
    return {image: name[shared:] for image, name in names.items()}


def _by_prefix(names: dict[Path, str], rig: Rig) -> _Labelled:
    """A prefix may start at any folder, since the images may have been named from inside it."""
    longest_first = sorted((each for each in rig if each.prefix), key=lambda each: -len(each.prefix))
    labelled = {}
    for image, name in names.items():
        for camera in longest_first:
            before, found, after = name.rpartition("/" + camera.prefix.replace("\\", "/"))
            if found:
                labelled[image] = camera, f"{before}/{after}"
                break
    return labelled


def _by_label(names: dict[Path, str], rig: Rig) -> Iterator[_Labelled]:
    for pattern in _LABELS:
        matches = {
            image: found[-1] for image, name in names.items() if (found := list(pattern.finditer(name)))
        }
        cameras = _cameras({match[1].lower() for match in matches.values()}, rig)
        yield {
            image: (cameras[match[1].lower()], match.string[: match.start()] + match.string[match.end() :])
            for image, match in matches.items()
            if cameras
        }


def _cameras(labels: set[str], rig: Rig) -> dict[str, RigCamera]:
    """By the cameras' own numbers, or else in their order: COLMAP counts from 1 where others count from 0."""
    numbered = {camera.number: camera for camera in rig if camera.number is not None}
    numbers = {label: _SIDES[label] if label in _SIDES else int(label) for label in labels}
    if len(numbered) < len(rig) or (labels & _SIDES.keys() and len(rig) > 2):
        return {}
    if set(numbers.values()) <= numbered.keys():
        return {label: numbered[number] for label, number in numbers.items()}
    if len(labels) != len(rig):
        return {}
    in_order = (numbered[number] for number in sorted(numbered))
    return dict(zip(sorted(labels, key=numbers.__getitem__), in_order, strict=True))


def topics_of(rig: Rig, topics: Sequence[str]) -> dict[RigCamera, str]:
    """By the topics that the rig's file names, or else as for folders: cam0 and cam1, or left and right.

    It is empty unless two cameras or more are found.
    """
    by_name = {frame_name(topic): topic for topic in topics}
    named = {
        camera: by_name[name]
        for camera in rig
        for name in (f"{frame_name(camera.topic)}/compressed", frame_name(camera.topic))  # the last wins
        if name in by_name
    }
    if named:
        return named if len(named) > 1 else {}
    as_files = {Path("/", frame_name(topic), "image.png"): topic for topic in topics}
    grouping = group(list(as_files), rig) if as_files else None
    if grouping is None or len(grouping.instants) > 1:
        return {}
    (instant,) = grouping.instants.values()
    return {camera: as_files[file] for camera, file in instant.items()}
