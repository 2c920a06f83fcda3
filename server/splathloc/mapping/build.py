"""From a capture to a map folder: one block, or several under an index."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from splathloc import progress
from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.errors import InputError
from splathloc.mapping.block import BlockJob, build_block
from splathloc.mapping.scratch import Scratch, scratch_for
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.site.assembly import NewBlock, site_index, site_info
from splathloc.mapping.site.partition import partition
from splathloc.mapping.site.places import fit_vocabulary
from splathloc.mapping.site.ray_tasks import build_on_ray
from splathloc.mapping.site.survey import survey
from splathloc.networks.stack import Networks, load_networks, networks_of_map
from splathloc.scenes.manifest import MANIFEST, Manifest
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.scenes.store import move_map, open_map, publish_site, read_manifest
from splathloc.scenes.versions import check_destination
from splathloc.splats.gaussians import Gaussians


def build_map(
    capture: Capture,
    destination: Path,
    settings: BuildSettings,
    *,
    device: torch.device,
    weights: Path | None = None,
    splats: Gaussians | None = None,
    ray_address: str | None = None,
    name: str = "",
) -> Manifest:
    """With `splats`, Gaussians in the capture's world frame, the map is one block of those."""
    check_destination(destination)
    job = BlockJob(capture, settings, device, weights, splats=splats, name=name)
    if (splats is not None or len(capture.photos) <= settings.block_photos) and not ray_address:
        return build_block(job, destination)
    networks = load_networks(settings.encoder, settings.place, device, weights)
    with scratch_for(destination, f"site-{job.fingerprint}") as scratch:
        parts = _parts(job, networks, scratch)
        if len(parts) == 1:
            return move_map(_built(job, parts, scratch, ray_address)[0].folder, destination)
        if not scratch.has("vocabulary"):
            words = fit_vocabulary(capture, networks, settings, device)
            scratch.save("vocabulary", {"words": words.cpu().numpy()})
        job = replace(job, vocabulary=torch.from_numpy(scratch.load("vocabulary")["words"]))
        new = _built(job, parts, scratch, ray_address)
        blocks = [(block.record, block.folder) for block in new]
        info = site_info([block for block, _ in blocks], None)
        return publish_site(info, site_index(info, None, new, blocks, networks, job), blocks, destination)


def extend_map(
    source: Path,
    capture: Capture,
    destination: Path,
    settings: BuildSettings,
    sigma_of: Callable[[Sequence[PosedPhoto]], tuple[float, float]],
    *,
    device: torch.device,
    weights: Path | None = None,
    ray_address: str | None = None,
    name: str = "",
    same_capture: bool = False,
) -> Manifest:
    """Writes the map of `source` with blocks of `capture` added, which is in that map's frame.

    `sigma_of` says how well some of its photos were registered there. With `same_capture`, they belong
    to the map's latest capture.
    """
    check_destination(destination)
    old, kept = open_map(source), read_manifest(source).all_blocks()
    check_extensible(old, settings)
    networks = networks_of_map(old.info.networks, device, weights)
    job = BlockJob(capture, settings, device, weights, old.vocabulary, name=name)
    number = kept[-1].capture + (not same_capture)
    with scratch_for(destination, f"{old.version}-{job.fingerprint}") as scratch:
        new = _built(job, _parts(job, networks, scratch), scratch, ray_address)
        blocks = [(block, source) for block in kept]
        for block in new:
            labels = {"capture": number, "registration_sigma": sigma_of(block.photos)}
            blocks.append((block.record.model_copy(update=labels), block.folder))
        info = site_info([block for block, _ in blocks], old.info)
        info = info.model_copy(update={"up": info.up or capture.up, "earth": info.earth or capture.earth})
        return publish_site(info, site_index(info, old, new, blocks, networks, job), blocks, destination)


def check_extensible(old: Map, settings: BuildSettings) -> None:
    networks = old.info.networks
    if not (isinstance(old, SiteMap) or old.landmarks):
        raise InputError(
            "the map has no landmarks, because it was imported, and an extension needs them. "
            "Build it from its photos first."
        )
    if (settings.encoder, settings.place) != (networks.encoder, networks.place):
        raise InputError(
            f"the map was built with {networks.encoder} and {networks.place}, which an extension must use "
            "too. Leave encoder and place out of the settings."
        )


def _parts(job: BlockJob, networks: Networks, scratch: Scratch) -> list[np.ndarray]:
    """The indices of each block's photos."""
    capture, settings = job.capture, job.settings
    if job.splats is not None or len(capture.photos) <= settings.block_photos:
        return [np.arange(len(capture.photos))]
    if not scratch.has("partition"):
        found = survey(capture, networks.encoder, settings, job.device, scratch)
        parts = partition(found, settings.block_photos)
        scratch.save("partition", {str(number): part for number, part in enumerate(parts)})
    stored = scratch.load("partition")
    return [stored[str(number)] for number in range(len(stored))]


def _built(
    job: BlockJob, parts: Sequence[np.ndarray], scratch: Scratch, ray_address: str | None
) -> list[NewBlock]:
    """Blocks that an interrupted build has finished are not built again."""
    jobs = [
        (replace(job, capture=_part_of(job.capture, part)), scratch.folder / f"block-{number}")
        for number, part in enumerate(parts)
    ]
    waiting = [(each, folder) for each, folder in jobs if not (folder / MANIFEST).exists()]
    if ray_address and waiting:
        list(progress.track(build_on_ray(ray_address, waiting), "Building blocks", len(waiting)))
    else:
        for each, folder in progress.track(waiting, "Building blocks"):
            with progress.transient():
                build_block(each, folder)
    return [
        NewBlock(read_manifest(folder).all_blocks()[0], folder, each.capture.photos) for each, folder in jobs
    ]


def _part_of(capture: Capture, indices: np.ndarray) -> Capture:
    """With only the points that those photos see."""
    photos = [capture.photos[index] for index in indices]
    seen = np.unique(np.concatenate([photo.seen_points for photo in photos])).astype(int)
    photos = [replace(photo, seen_points=np.searchsorted(seen, photo.seen_points)) for photo in photos]
    return replace(capture, photos=tuple(photos), points=capture.points[seen], notes=())
