"""Keeps a rebuilt map in the coordinate frame of the one that it replaces, or says that it is not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.placement import EAST_NORTH_UP
from splathloc.captures.read import ARBITRARY_FRAME
from splathloc.evaluation.wording import pose_error
from splathloc.geometry.pose import Pose, separation
from splathloc.publishing.registration import NotRegistered, Sightings, Similarity, check_enough, register
from splathloc.scenes.site_map import Map

# What the user has fixed of a capture's frame: by poses or --positions, by --distance, or nothing.
Fixed = Literal["frame", "scale", "nothing"]

_IDENTITY = Similarity(1.0, Pose.identity())
_SAME_FRAME = 0.02  # the median error, in scene depths or radians; a map's own is a few times less
_SAME_POSE = 1e-4  # scene depths; only rounding
_MIN_SHARED = 3


@dataclass(frozen=True)
class FramedCapture:
    capture: Capture  # in the frame to build in
    frame_id: str  # the old map's, or empty if the frame is a new one
    account: str  # a sentence for the user; empty if there was no old map

    @property
    def frame_changed(self) -> bool:
        return bool(self.account and not self.frame_id)


def inherit_frame(old: Map, capture: Capture, fixed: Fixed, sight: Callable[[], Sightings]) -> FramedCapture:
    """A frame that the user has fixed is never moved. `sight` localizes the capture in the old map."""
    framed = _framed(old, capture, fixed, sight)
    if not framed.frame_id:
        return framed
    new = framed.capture  # what the old map knew of its frame still holds
    known = replace(new, up=new.up or old.info.up, earth=new.earth or old.info.earth)
    return replace(framed, capture=known)


def _framed(old: Map, capture: Capture, fixed: Fixed, sight: Callable[[], Sightings]) -> FramedCapture:
    frame_id, unit = old.info.frame_id, old.info.unit
    kept = f"The frame is still {frame_id}"
    if fixed == "frame" and shares_poses(old, capture.photos):
        return FramedCapture(capture, frame_id, f"{kept}: the photos in both maps have the same poses.")
    try:
        sightings = sight()
        check_enough(sightings)
        similarity = _IDENTITY if fixed == "frame" else register(sightings, keep_scale=fixed == "scale")
        distances, angles = sightings.offsets(similarity)
        error = pose_error(float(np.median(distances)), float(np.degrees(np.median(angles))), unit)
        if fixed == "frame" and np.median(sightings.errors(similarity)) > _SAME_FRAME:
            raise NotRegistered(f"that map puts the photos a median of {error} from their given poses")
    except NotRegistered as cause:
        return FramedCapture(capture, "", f"The old map's frame could not be kept: {cause}.")
    evidence = f"the old map localizes {len(sightings)} of {sightings.tried} photos, at a median of {error}"
    if fixed == "frame":
        return FramedCapture(capture, frame_id, f"{kept}: {evidence} from their given poses.")
    rescaled = capture.earth and fixed == "nothing"  # so its lengths are no longer GPS's metres
    moved = moved_into(capture, similarity, unit or (None if rescaled else capture.unit))
    account = f"{kept}: the capture was moved into it, and {evidence} from their new poses."
    return FramedCapture(moved, frame_id, account)


def moved_into(capture: Capture, similarity: Similarity, unit: str | None) -> Capture:
    """Without the notes on the frame that it had."""
    notes = tuple(note for note in capture.notes if note not in (ARBITRARY_FRAME, EAST_NORTH_UP))
    return replace(capture.moved(similarity.scale, similarity.motion, unit), notes=notes)


def shares_poses(scene: Map, photos: Sequence[PosedPhoto]) -> bool:
    """Whether the map was built from some of these photos, by name, with exactly these poses."""
    views = {name: index for index, name in enumerate(scene.views.names)}
    gaps = [
        separation(
            scene.info.frame.camera_from_map(photo.camera_from_world.inverse()), scene.views.pose(index)
        )
        for photo in photos
        if (index := views.get(photo.name)) is not None
    ]
    same = sum(max(distance, np.radians(degrees)) < _SAME_POSE for distance, degrees in gaps)
    return same >= _MIN_SHARED and 2 * same > len(gaps)
