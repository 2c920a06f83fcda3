"""Finds the image topic of each of a rig's cameras."""

from collections.abc import Sequence
from pathlib import Path

from splathloc.captures.bags.bag import frame_name
from splathloc.captures.rigs.files import Rig, RigCamera
from splathloc.captures.rigs.instants import group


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
