"""Whatever changes a map writes the new one to `candidate_of(folder)`, and calls `publish_checked`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.files import some
from splathloc.errors import DamagedMap, InputError
from splathloc.evaluation.metrics import Outcome
from splathloc.evaluation.run import localize_all, localize_one
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.results import Reason
from splathloc.scenes.manifest import MANIFEST, Block, Manifest
from splathloc.scenes.site_map import Map
from splathloc.scenes.store import move_map, open_map, read_manifest

_CHECKED_PHOTOS = 20
_PER_BLOCK = 3  # photos, at least
_MAY_BE_LOST = 0.1  # of the queries that worked. A borderline one comes and goes with any change


class Rejected(InputError):
    """The candidate failed its check. It is kept, and the working map is unchanged."""


@dataclass(frozen=True)
class Published:
    manifest: Manifest
    outcomes: list[Outcome]  # of the check
    fault: str | None  # why it failed the check, as a clause
    ambiguous: tuple[str, ...] = ()  # photos that look like another place, and were tried with a track


def photos_to_check(capture: Capture, blocks: Sequence[Block]) -> list[PosedPhoto]:
    """From each of the `blocks` that were built of it, so the check costs by those and not by the map."""
    if len(blocks) == 1:
        return capture.sample(_CHECKED_PHOTOS)
    count = max(_PER_BLOCK, _CHECKED_PHOTOS // len(blocks))
    names = {block.views[int((k + 0.5) * len(block.views) / count)] for block in blocks for k in range(count)}
    return [photo for photo in capture.photos if photo.name in names]


def candidate_of(folder: Path) -> Path:
    """A map folder inside the map's own, where a server does not look."""
    return folder / ".candidate"


def working_map(folder: Path) -> Map | None:
    """The map in `folder`, unless there is none or it is damaged. A mere read error is raised."""
    with suppress(DamagedMap):
        files = read_manifest(folder).files if (folder / MANIFEST).exists() else ()
        if files and all((folder / file.name).exists() for file in files):
            return open_map(folder)
    return None


def publish_checked(
    folder: Path,
    photos: Sequence[PosedPhoto],
    open_pipeline: Callable[[Map], Pipeline],
    *,
    frame_id: str = "",
    force: bool = False,
    made_from: str | None = None,
    worked: Sequence[PosedPhoto] = (),
) -> Published:
    """The candidate must load, run, and give most of `photos` their poses, if it replaces a working map.

    `photos` are in the candidate's world frame. `frame_id` is the id of a frame that it is known to share,
    and `made_from` the version that it replaces. A photo that is `ambiguous` is tried again with a track,
    since a place that looks like another is no fault of the map's. `worked` are queries that the working map
    localizes, nearly all of which the candidate must get right too.
    """
    candidate, outcomes, ambiguous, fault = candidate_of(folder), [], [], None
    scene = open_map(candidate)
    try:
        pipeline = open_pipeline(scene)
        pipeline.warm_up()
        outcomes = localize_all(pipeline, photos)
        for index, photo in enumerate(photos):
            if outcomes[index].reason == Reason.AMBIGUOUS:
                outcomes[index] = localize_one(pipeline, photo, photo.camera_from_world.inverse())
                ambiguous.append(photo.name)
        lost = [
            each.photo.name for each in localize_all(pipeline, worked) if each.badness(scene.info.scale) > 1
        ]
        if len(lost) > _MAY_BE_LOST * len(worked):
            fault = f"it loses {len(lost)} of {len(worked)} queries that the old one localizes ({some(lost)})"
    except InputError as error:
        fault = f"its check could not run ({str(error).rstrip('.')})"
    right = sum(outcome.badness(scene.info.scale) <= 1 for outcome in outcomes)
    if outcomes and 2 * right <= len(outcomes):
        fault = f"it gives the right pose for only {right} of {len(outcomes)} of its own photos"
    if fault and not force and working_map(folder):
        raise Rejected(f"the new map was not published, because {fault}. {folder} is unchanged.")
    return Published(
        move_map(candidate, folder, frame_id, made_from=made_from), outcomes, fault, tuple(ambiguous)
    )
