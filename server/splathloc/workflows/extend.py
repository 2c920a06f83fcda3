"""Adds a capture to a map: finds its place there, or refuses it."""

import dataclasses
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.images.photos import fit_grid, read_header
from splathloc.captures.kept import kept_images
from splathloc.config import Settings, load_settings
from splathloc.devices import resolve_device
from splathloc.errors import InputError
from splathloc.geometry.camera import CameraLike
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.mapping.block import fingerprint
from splathloc.mapping.build import check_extensible, extend_map
from splathloc.mapping.scratch import clear
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.site.ray_tasks import check_ray
from splathloc.networks.stack import networks_of_map
from splathloc.progress import say, showing
from splathloc.publishing.adjustment import adjusted
from splathloc.publishing.extension import Adjust, Registered, posed_by_map, register_capture
from splathloc.publishing.frames import FramedCapture
from splathloc.publishing.gate import candidate_of
from splathloc.publishing.overlap import Overlap, find_overlap
from splathloc.publishing.pieces import join_pieces
from splathloc.publishing.registration import NotRegistered
from splathloc.publishing.removal import publish_without
from splathloc.publishing.superseding import superseded
from splathloc.scenes.manifest import Manifest
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.scenes.store import open_map
from splathloc.workflows.arguments import AnyPath, Source, name_of, path_of, text_of
from splathloc.workflows.build_report import BuildReport, report_of
from splathloc.workflows.capture_input import CaptureInput, CaptureOptions, read_input
from splathloc.workflows.kept_frames import leaving_no_copies, registered_frames
from splathloc.workflows.replacement import Replacement, replacing

_CLEARLY_MORE = 1.25  # photos that the map localizes, for each that SfM has joined


def extend(
    map_folder: AnyPath,
    capture: Source,
    *,
    preset: str | None = None,
    settings: Settings | None = None,
    config: AnyPath | None = None,
    seed: int | None = None,
    device: str = "auto",
    weights: AnyPath | None = None,
    camera: CameraLike | Path | None = None,
    unit: str | None = None,
    depth_scale: float | None = None,
    topics: Sequence[str] | None = None,
    replace: bool = False,
    force: bool = False,
    ray: str | None = None,
    progress: bool = True,
) -> BuildReport:
    """Adds a later capture to a map, whose frame stays as it is. The arguments are those of `build`.

    With `replace`, what the capture has seen again is removed from the earlier ones.
    """
    started, folder, files, name = time.monotonic(), Path(map_folder), path_of(weights), name_of(capture)
    options = CaptureOptions(
        text_of(camera), unit=unit, depth_scale=depth_scale, retrain=True, topics=topics or None
    )
    old = open_map(folder)
    networks = old.info.networks
    of_map = {"preset": old.info.preset, "encoder": networks.encoder, "place": networks.place}
    how = load_settings(BuildSettings, config, "build", settings, of_map, preset=preset, seed=seed)
    localization = load_settings(LocalizationSettings, config, "localization")
    check_extensible(old, how)
    if ray:
        check_ray()
    where = resolve_device(device)
    networks_of_map(networks, where, files)

    open_pipeline = partial(Pipeline, settings=localization, device=where, weights=files)
    adjust = partial(adjusted, info=old.info, device=where, weights=files)
    with (
        replacing(folder, open_pipeline, old.version) as replacement,
        showing(progress),
        ExitStack() as stack,
    ):
        scratch, worked = replacement.work.folder / "capture", list[PosedPhoto]()
        try:
            if isinstance(capture, str | PathLike) and kept_images(Path(capture)):
                if options != CaptureOptions(retrain=True):
                    raise InputError(f"{capture} holds kept frames, which take no option about the capture.")
                stack.enter_context(leaving_no_copies(scratch, candidate_of(folder)))
                registered, worked = registered_frames(
                    Path(capture), open_pipeline(old), scratch, how.seed, adjust
                )
            else:
                found = read_input(capture, options, scratch, where)
                registered = registered_in(old, found, replacement, how, adjust)
        except NotRegistered as cause:
            clear(replacement.work.folder)
            raise InputError(
                f"the capture cannot be added to {folder}: {cause}. The map is unchanged."
            ) from None
        posed = registered.capture
        say(*posed.notes, registered.account)

        common: dict[str, Any] = {"device": where, "weights": files, "ray_address": ray, "name": name}

        def write(into: Path) -> Manifest:
            extend_map(folder, posed, into, how, registered.sigma_of, **common)
            made = join_pieces(posed, into, how, open_pipeline, **common)
            if replace and isinstance(site := open_map(into), SiteMap):
                return publish_without(site, into, superseded(site, where), made.version) or made
            return made

        replacement.make(fingerprint(posed, how, old.version, name, replace), write)
        framed = FramedCapture(posed, old.info.frame_id, registered.account)
        published = replacement.publish(framed, force, worked=worked)
    return report_of("Extended", replacement, framed, published, time.monotonic() - started)


def registered_in(
    old: Map, found: CaptureInput, replacement: Replacement, settings: BuildSettings, adjust: Adjust
) -> Registered:
    work, pipeline = replacement.work, replacement.open_pipeline(old)

    def overlap_of(capture: Capture, every_photo: bool) -> Overlap:
        """Kept, because a build resumes only if its poses are the same to the last bit."""
        name = f"overlap-{old.version}-{fingerprint(capture, settings)}-{every_photo}"
        if not work.has(name):
            work.save(name, vars(find_overlap(pipeline, capture, every_photo=every_photo)))
        return Overlap(**work.load(name))

    capture = found.capture(settings.seed)
    whole = cache(
        lambda: dataclasses.replace(
            capture, photos=(*capture.photos, *_left_by_sfm(found, capture)), notes=found.opened.content.notes
        )
    )
    overlap, enough = overlap_of(capture, every_photo=False), _CLEARLY_MORE * len(capture.photos)
    try:
        registered = register_capture(capture, overlap, old.info)
        # A contradiction may be a moved object, but SfM that has lost many photos is the likelier cause.
        suspect = len(registered.anchors) < len(overlap.photos) and len(whole().photos) > enough
        if not (suspect and len(overlap_of(whole(), every_photo=True).photos) > enough):
            return registered
    except NotRegistered as cause:
        if not overlap.is_most:
            advice = "It has to show some of the mapped place, from a few different spots"
            raise NotRegistered(f"{cause}. {advice}") from None
    return posed_by_map(whole(), overlap_of(whole(), every_photo=True), old.info, adjust)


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
        with suppress(InputError):  # it has another shape
            fit_grid(read_header(pictures.root / name), camera)
            left.append(PosedPhoto(name, pictures.root / name, camera, Pose.identity()))
    return left
