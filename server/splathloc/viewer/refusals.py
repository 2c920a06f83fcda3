"""Answered frames on the page: why some were refused, and about where those were taken."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.localization.results import Reason
from splathloc.service.rpc.advice import ADVICE
from splathloc.viewer import markup

MEANINGS = {
    Reason.NO_TEXTURE: "The photo is black, blank or washed out.",
    Reason.NO_SIMILAR_VIEW: "Nothing in the map looks like the photo.",
    Reason.WEAK_MATCHES: "Too little of the photo matches the map to fix a pose.",
    Reason.RENDER_DISAGREES: "Seen from the best pose, the map does not look like the photo.",
    Reason.UNSTABLE: "The photo resembles the map, but its pose did not settle.",
    Reason.FOCAL_MISMATCH: "The photo fits the map, but not with this focal length.",
    Reason.OUT_OF_TIME: "No pose was found in time.",
    Reason.AMBIGUOUS: "Two places in the map explain the photo about equally well.",
    Reason.OUTSIDE_RADIUS: "No place near the rough position fits the photo.",
    Reason.GRAVITY_MISMATCH: "The photo fits the map, but not with this direction of down.",
    Reason.RIG_MISMATCH: "The images fit the map one by one, but not together.",
}


@dataclass(frozen=True, eq=False)
class Answered:
    name: str
    world_from_camera: Pose | None = None
    reason: str | None = None
    nearest_view: str | None = None
    odometry_from_camera: Pose | None = None
    world_from_odometry: Pose | None = None  # while the server trusts the odometry
    error: str | None = None  # if the image could not be used


def explained(reason: str) -> str:
    """With the advice that a caller gets. A later server may have reasons of its own."""
    return f"{MEANINGS[Reason(reason)]} {ADVICE[Reason(reason)]}" if reason in MEANINGS else ""


def by_reason(frames: Iterable[Answered]) -> markup.Html:
    refused = [frame for frame in frames if frame.reason]
    first = {frame.reason: frame.name for frame in reversed(refused)}
    counts = Counter(str(frame.reason) for frame in refused).most_common()
    lines = (f"{count} refused as {why}, first {first[why]}. {explained(why)}" for why, count in counts)
    return markup.Html("".join(map(markup.paragraph, lines)))


def positions(frames: Sequence[Answered], views: Mapping[str, np.ndarray]) -> np.ndarray:
    """(N, 3) in the world, of one camera's frames in their order. NaN where nothing says.

    A refused frame is put where its odometry says. Without that it is between the localized frames around it,
    or at the nearest of them. Failing those too, it is at the one of the mapping `views` that it resembles.
    """
    found = np.full((len(frames), 3), np.nan)
    transforms = [frame.world_from_odometry for frame in frames]
    start = next((number for number, each in enumerate(transforms) if each), 0)
    if transforms and all(transforms[start:]):  # it has held, so it also stands for the frames before it
        transforms[:start] = [transforms[start]] * start
    for number, (frame, transform) in enumerate(zip(frames, transforms, strict=True)):
        if frame.world_from_camera:
            found[number] = frame.world_from_camera.translation
        elif transform and frame.odometry_from_camera:
            found[number] = transform.apply(frame.odometry_from_camera.translation)
    if len(known := np.flatnonzero(np.isfinite(found[:, 0]))):
        return np.stack([np.interp(range(len(frames)), known, axis) for axis in found[known].T], 1)
    for number, frame in enumerate(frames):
        if frame.reason != Reason.NO_SIMILAR_VIEW:  # a photo of anywhere has some view that is nearest
            found[number] = views.get(frame.nearest_view or "", np.nan)
    return found
