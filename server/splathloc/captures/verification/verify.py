"""Holds a capture's poses to its photos: corrects their convention, drops wrong ones, or refuses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.files import left_out, natural_order
from splathloc.captures.trajectory import as_pose
from splathloc.captures.verification.conventions import OPENGL, OPTICAL, Origin
from splathloc.captures.verification.matches import match_photos
from splathloc.captures.verification.residuals import find_strays, motion, residuals
from splathloc.captures.verification.search import MIN_PAIRS, Given, best_reading
from splathloc.errors import InputError

_MAX_PHOTOS = 300
_RUN = 10  # photos in a row, in a larger capture
_MIN_MOTION = 1.5  # degrees; any pose fits two photos that are nearly the same
_LOOSE = 0.5  # degrees


def verified(capture: Capture, origin: Origin) -> Capture:
    photos = sorted(capture.photos, key=lambda photo: (photo.time or 0, natural_order(photo.name)))
    given = Given(
        origin,
        np.array([photo.camera_from_world.inverse().matrix for photo in photos]),
        np.array([photo.time for photo in photos], float),
    )
    tested = _sample(given.world_from_camera)
    pairs = match_photos([photos[index] for index in tested])
    telling = pairs[motion(pairs) > _MIN_MOTION]
    if len(telling) < MIN_PAIRS:
        return capture.noted(
            "The poses are not tested: too few photos match each other from different places."
        )

    among_tested = replace(
        given, world_from_camera=given.world_from_camera[tested], times=given.times[tested]
    )
    try:
        reading = best_reading(among_tested, telling)
    except InputError as error:  # a bag's notes say which topics were taken, and how to choose others
        raise InputError(" ".join([str(error), *(n for n in capture.notes if "--topic" in n)])) from None
    poses = given.read(reading.convention, reading.offset)
    strays = tested[find_strays(pairs, residuals(pairs, poses[tested]))]
    notes = [
        f"The poses fit the matches to {reading.median:.2f} degrees. "
        f"{len(np.unique(pairs.photos))} of the {len(photos)} photos were tested."
    ]
    if reading.median > _LOOSE:
        notes[0] += " That is loose, and the map will be less accurate. Check the calibration and the poses."
    unposed: list[str] = []
    if difference := reading.describe(origin):
        notes.insert(0, f"The poses fit the photos only with {difference}, so they are read that way.")
        if isinstance(axes := reading.convention.axes, tuple) and axes not in (OPTICAL, OPENGL):
            notes[0] += (
                " If they are a body's, the camera's offset from it is still missing: apply it to them."
            )
        photos, unposed = _moved(photos, poses)
        notes += left_out("the offset leaves them without a pose", unposed)
        if len(capture.points):
            notes.append("The capture's 3D points go with the poses as they were written, and are not used.")
        capture = replace(capture, points=np.zeros((0, 3)))
    wrong = [photos[index].name for index in strays]
    notes += left_out("the other photos contradict their poses", wrong, 20)
    dropped = {*wrong, *unposed}
    kept = sorted((photo for photo in photos if photo.name not in dropped), key=lambda photo: photo.name)
    return replace(capture, photos=tuple(kept)).noted(*notes)


def _sample(world_from_camera: np.ndarray) -> np.ndarray:
    """All photos, or else evenly spread runs, and one around each of the largest jumps in the path."""
    count = len(world_from_camera)
    if count <= _MAX_PHOTOS:
        return np.arange(count)
    runs = _MAX_PHOTOS // _RUN
    starts = [*np.linspace(0, count - _RUN, runs - 6).astype(int)]
    for part in (world_from_camera[:, :3, 3], world_from_camera[:, :3, :3].reshape(-1, 9)):
        steps = np.linalg.norm(np.diff(part, axis=0), axis=1)
        starts += [*np.argsort(-np.minimum(steps[:-1], steps[1:]))[:3] - _RUN // 2]  # away, and back
    return np.unique((np.array(starts)[:, None] + np.arange(_RUN)).clip(0, count - 1))


def _moved(photos: Sequence[PosedPhoto], world_from_camera: np.ndarray) -> tuple[list[PosedPhoto], list[str]]:
    """The photos at new poses and without their points, and the names of those that have no new pose."""
    moved, unposed = [], []
    for photo, pose in zip(photos, map(as_pose, world_from_camera), strict=True):
        if pose is None:
            unposed.append(photo.name)
        camera_from_world = pose.inverse() if pose else photo.camera_from_world
        moved.append(replace(photo, camera_from_world=camera_from_world, seen_points=photo.seen_points[:0]))
    return moved, unposed
