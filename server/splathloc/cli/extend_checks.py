"""How `extend` finds a capture's place in a map, or refuses it."""

from collections import Counter
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.images.photos import read_photo, same_shape
from splathloc.cli.build_checks import Replacement
from splathloc.cli.capture_input import CaptureInput
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose
from splathloc.mapping.block import fingerprint
from splathloc.mapping.scratch import clear
from splathloc.mapping.settings import BuildSettings
from splathloc.publishing.adjustment import adjusted
from splathloc.publishing.extension import Registered, posed_by_map, register_capture
from splathloc.publishing.overlap import Overlap, find_overlap
from splathloc.publishing.registration import NotRegistered
from splathloc.scenes.site_map import Map

_CLEARLY_MORE = 1.25  # photos that the map localizes, for each that SfM has joined


def registered_in(
    old: Map,
    found: CaptureInput,
    replacement: Replacement,
    settings: BuildSettings,
    device: torch.device,
    weights: Path | None,
) -> Registered:
    work, pipeline = replacement.work, replacement.open_pipeline(old)

    def overlap_of(capture: Capture, every_photo: bool) -> Overlap:
        """Kept, because a build resumes only if its poses are the same to the last bit."""
        name = f"overlap-{old.version}-{fingerprint(capture, settings)}-{every_photo}"
        if not work.has(name):
            work.save(name, vars(find_overlap(pipeline, capture, every_photo=every_photo)))
        return Overlap(**work.load(name))

    capture = found.capture(settings.seed)
    whole = cache(lambda: replace(capture, photos=(*capture.photos, *_left_by_sfm(found, capture))))
    overlap, enough = overlap_of(capture, every_photo=False), _CLEARLY_MORE * len(capture.photos)
    try:
        try:
            registered = register_capture(capture, overlap, old.info)
            # A contradiction may be a moved object, but SfM that has lost many photos is the likelier cause.
            suspect = len(registered.anchors) < len(overlap.photos) and len(whole().photos) > enough
            if not (suspect and len(overlap_of(whole(), every_photo=True).photos) > enough):
                return registered
        except NotRegistered:
            if not overlap.is_most:
                raise
        adjust = partial(adjusted, info=old.info, device=device, weights=weights)
        return posed_by_map(whole(), overlap_of(whole(), every_photo=True), old.info, adjust)
    except NotRegistered as cause:
        clear(work.folder)
        raise InputError(
            f"the capture cannot be added to {replacement.destination}: {cause}. It has to show some of the "
            "mapped place, from a few different spots. The map is unchanged."
        ) from None


def _left_by_sfm(found: CaptureInput, capture: Capture) -> list[PosedPhoto]:
    """The photos of a folder that got no pose, where all come from one camera and need no masks."""
    pictures = found.opened.content
    if isinstance(pictures, Capture):
        return []
    camera, count = Counter(photo.camera for photo in capture.photos).most_common(1)[0]
    posed, left = {photo.name for photo in capture.photos}, []
    if count < len(posed) or any(photo.mask for photo in capture.photos):
        return []
    for name in (name for name in pictures.names if name not in posed):
        photo = read_photo(pictures.root / name)
        if same_shape(photo.width, photo.height, camera.width, camera.height):
            left.append(PosedPhoto(name, pictures.root / name, camera, Pose.identity()))
    return left
