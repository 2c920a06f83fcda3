"""From the frames that a server has kept to a capture in their map's frame.

Only what the map still refuses is worth adding. SfM joins such frames to the localized ones of their clip,
and those place the whole in the map. What is not firmly joined to them, such as another place, stays out.
SfM often fails in the dark. The localized frames then still teach the map how the place looks in that light.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.files import some
from splathloc.captures.images.photos import check_pixels
from splathloc.captures.kept import RECORD, KeptFrame, kept_images, record_of
from splathloc.captures.readers.reader import Unposed
from splathloc.captures.sfm.pictures import find_pictures
from splathloc.captures.workspace import Workspace
from splathloc.errors import InputError, MapError
from splathloc.evaluation.metrics import Outcome
from splathloc.evaluation.run import localize_one
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.scratch import SCRATCH
from splathloc.progress import say, track, transient
from splathloc.publishing.extension import Adjust, Registered, posed_by_map, register_capture
from splathloc.publishing.overlap import Overlap
from splathloc.publishing.registration import MIN_INLIERS, NotRegistered
from splathloc.scenes.manifest import SceneInfo

_RECHECKED = 32  # frames that the old map localizes
_SURE, _UNFAMILIAR = 0.97, 0.75  # a confidence; a confirmed share, under which the map lacks a frame's look


@dataclass(frozen=True, eq=False)
class _Clip:
    camera: Camera | None
    outcomes: dict[str, Outcome]  # in the map as it is now, by name


@contextmanager
def leaving_no_copies(scratch: Path, candidate: Path) -> Iterator[None]:
    """What a build would keep in order to resume holds people's photos, and no server would age them out."""
    try:
        yield
    finally:
        for folder in (scratch, candidate / SCRATCH):
            shutil.rmtree(folder, ignore_errors=True)


def registered_frames(
    folder: Path, pipeline: Pipeline, scratch: Path, seed: int, adjust: Adjust
) -> tuple[Registered, list[PosedPhoto]]:
    """Also some frames that the map localizes, with their poses. The next version must still do so."""
    clips = list(_clips(folder, pipeline, scratch / "frames"))
    outcomes = {name: outcome for clip in clips for name, outcome in clip.outcomes.items()}
    refused = [name for name, outcome in outcomes.items() if outcome.world_from_camera is None]
    if not refused:
        raise NotRegistered(f"that map localizes all {len(outcomes)} kept frames, so they add nothing")
    pieces: list[Registered] = []
    for number, clip in enumerate(clips):
        localized = sum(bool(each.world_from_camera) for each in clip.outcomes.values())
        if MIN_INLIERS <= localized < len(clip.outcomes):
            joined = _pieces(clip, pipeline, scratch / f"clip-{number}", seed)
            pieces += joined + _unfamiliar(clip, joined, pipeline.scene.info, adjust)
    if not pieces:
        raise NotRegistered(f"none of the {len(refused)} refused frames is tied to it by localized ones")
    capture = replace(_joined([piece.capture for piece in pieces]), brought=len(outcomes))
    added = {photo.name: photo.camera_from_world for photo in capture.photos}
    left_out = [name for name in refused if name not in added]
    account = (
        f"Of the {len(refused)} kept frames that the map refused, {len(refused) - len(left_out)} were added, "
        f"with {len(added) - len(refused) + len(left_out)} localized ones from beside them."
    )
    if left_out:
        account += f" Left out, because they show another place or nothing ties them: {some(left_out)}."
    # Where SfM has posed a frame, that counts: the old map may have followed something that was moved.
    worked = tuple(
        replace(outcome.photo, camera_from_world=added.get(name) or outcome.world_from_camera.inverse())
        for name, outcome in outcomes.items()
        if outcome.world_from_camera
    )
    sigma = np.max([piece.sigma for piece in pieces], axis=0).tolist()
    anchors = np.concatenate([piece.anchors for piece in pieces])
    return Registered(capture, account, anchors, tuple(sigma)), Capture(worked).sample(_RECHECKED)


def _clips(folder: Path, pipeline: Pipeline, copies: Path) -> Iterator[_Clip]:
    """Of copies, since the server goes on. A frame that has gone, or is damaged, is passed over."""
    images, frames = kept_images(folder), []
    shutil.rmtree(copies, ignore_errors=True)
    for image in track(images, "Localizing kept frames"):
        name = f"{image.parent.name}/{image.name}"
        try:
            text = KeptFrame.model_validate_json(record_of(image).read_bytes()).camera
            (copies / name).parent.mkdir(parents=True, exist_ok=True)
            check_pixels(image)
            copy = Path(shutil.copy2(image, copies / name))
            camera = Camera.from_string(text) if text else None
            photo = PosedPhoto(name, copy, camera, Pose.identity())  # type: ignore[arg-type]
            frames.append(localize_one(pipeline, photo))
        except MapError:
            raise
        except (FileNotFoundError, ValidationError, InputError):
            continue
    if not frames:
        raise NotRegistered(f"none of the {len(images)} kept frames can be read, with its {RECORD}")
    for _, members in groupby(frames, lambda outcome: outcome.photo.path.parent):
        outcomes = {outcome.photo.name: outcome for outcome in members}
        cameras = [outcome.photo.camera for outcome in outcomes.values()]
        # A phone's calibration wavers with its focus.
        typical = (
            sorted(cameras, key=lambda each: each.pinhole.fx)[len(cameras) // 2] if all(cameras) else None
        )
        yield _Clip(typical, outcomes)


def _pieces(clip: _Clip, pipeline: Pipeline, scratch: Path, seed: int) -> list[Registered]:
    """Each piece that SfM makes of a clip is placed by its own localized frames."""
    from splathloc.captures.sfm.unposed import read_unposed  # only SfM needs pycolmap

    outcomes, pieces = {each.photo.path.name: each for each in clip.outcomes.values()}, []
    folder = next(iter(outcomes.values())).photo.path.parent
    try:
        with transient():
            whole = read_unposed(
                find_pictures(Unposed(folder, clip.camera), None), Workspace(scratch), (), seed
            )
    except InputError as error:
        say(str(error))
        return []
    for piece in (whole, *(each.capture for each in whole.pieces)):
        own = [outcomes[photo.name] for photo in piece.photos]
        photos = (replace(photo, name=outcomes[photo.name].photo.name) for photo in piece.photos)
        if not all(each.world_from_camera for each in own):
            with suppress(NotRegistered):
                capture, overlap = Capture(tuple(photos), piece.points), Overlap.of(dict(enumerate(own)))
                pieces.append(register_capture(capture, overlap, pipeline.scene.info))
    return pieces


def _unfamiliar(
    clip: _Clip, joined: Sequence[Registered], info: SceneInfo, adjust: Adjust
) -> list[Registered]:
    """The localized frames that SfM has left out and that the renders are unlike, at the map's poses."""
    posed = {photo.name for piece in joined for photo in piece.capture.photos}
    own = [
        each
        for name, each in clip.outcomes.items()
        if name not in posed and each.confidence >= _SURE and each.confirmed_share < _UNFAMILIAR
    ]
    if not clip.camera or len(own) < MIN_INLIERS:
        return []
    capture = Capture(tuple(each.photo for each in own))
    return [posed_by_map(capture, Overlap.of(dict(enumerate(own))), info, adjust)]


def _joined(captures: Sequence[Capture]) -> Capture:
    starts = np.cumsum([0, *(len(capture.points) for capture in captures)])
    photos = [
        replace(photo, seen_points=photo.seen_points + start)
        for capture, start in zip(captures, starts, strict=False)
        for photo in capture.photos
    ]
    points = np.concatenate([capture.points for capture in captures])
    return Capture(tuple(sorted(photos, key=lambda photo: photo.name)), points, captures[0].unit)
