"""How `build`, `extend` and `import` replace a map, and what they say of the new one."""

import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from splathloc.captures import placement
from splathloc.captures.capture import Capture
from splathloc.captures.files import some
from splathloc.errors import InputError
from splathloc.evaluation.metrics import summarise
from splathloc.evaluation.wording import pose_error
from splathloc.localization.site.pipeline import MapPipeline
from splathloc.mapping.scratch import Scratch, claimed
from splathloc.mapping.site.assembly import overall_quality
from splathloc.mapping.training.schedule import GAUSSIAN_LIMIT
from splathloc.publishing.frames import Fixed, Succession, succeed
from splathloc.publishing.gate import (
    Published,
    Rejected,
    candidate_of,
    photos_to_check,
    publish_checked,
    working_map,
)
from splathloc.publishing.registration import NotRegistered, Sightings, sight
from splathloc.scenes.manifest import Block, Manifest
from splathloc.scenes.site_map import Map
from splathloc.scenes.store import read_manifest
from splathloc.scenes.versions import check_destination, version_in

_NEARLY = 0.8
_WEAK = 0.2  # of the error that makes a pose wrong: 2% of the scene's depth, or 2 degrees


@dataclass(frozen=True)
class Replacement:
    """One command's work on a map's folder. Each step that is done is noted, so a second run skips it."""

    destination: Path
    work: Scratch
    open_pipeline: Callable[[Map], MapPipeline]
    made_from: str  # the version that was live at the start, and the only one that may be replaced

    def in_frame(self, capture: Capture, fixed: Fixed, fingerprint: str) -> Succession:
        """Says before the long work what becomes of the old map's frame."""
        if (old := working_map(self.destination)) is None:
            return Succession(capture, "", "")
        succession = succeed(old, capture, fixed, lambda: self._sightings(old, capture, fingerprint))
        if not succession.frame_id:
            warn(succession.account)
        return succession

    def make(self, fingerprint: str, write: Callable[[Path], Manifest]) -> None:
        """`write` builds into the folder that it is given."""
        candidate = candidate_of(self.destination)
        if (kept := working_map(candidate)) and self.work.has(f"built-{fingerprint}-{kept.version}"):
            print(f"The map in {candidate} is of this input, so it is not built again.", file=sys.stderr)
        else:
            self.work.save(f"built-{fingerprint}-{write(candidate).version}", {})

    def publish(self, succession: Succession, force: bool, *, check: bool = True) -> Published:
        blocks = latest_blocks(read_manifest(candidate_of(self.destination)))
        photos = photos_to_check(succession.capture, blocks) if check else []
        try:
            published = publish_checked(
                self.destination,
                photos,
                self.open_pipeline,
                frame_id=succession.frame_id,
                force=force,
                made_from=self.made_from,
            )
        except Rejected as error:
            raise Rejected(
                f"{error} The new map is kept in {candidate_of(self.destination)}, where `info` and `eval` "
                "can read it. The same command with --force publishes it without building again."
            ) from None
        if published.fault:
            warn(f"The map is published, but {published.fault}.")
        if succession.account and not succession.frame_id:
            warn(
                f"THE FRAME HAS CHANGED, to {published.manifest.scene.frame_id}. {succession.account} "
                "Positions that were recorded in the old map do not hold in it. "
                f"To go back: splathloc rollback {shlex.quote(str(self.destination))}"
            )
        return published

    def _sightings(self, old: Map, capture: Capture, fingerprint: str) -> Sightings:
        """Kept, because a build resumes only if its poses are the same to the last bit."""
        name = f"sightings-{fingerprint}-{old.version}"
        if not self.work.has(name):
            try:
                found = sight(self.open_pipeline(old), capture)
            except InputError as error:
                raise NotRegistered(f"that map cannot be used here ({str(error).rstrip('.')})") from None
            self.work.save(
                name, {"poses": np.array([found.in_capture, found.in_map]), "tried": np.array([found.tried])}
            )
        kept = self.work.load(name)
        return Sightings(kept["poses"][0], kept["poses"][1], int(kept["tried"][0]), old.info.scale)


@contextmanager
def replacing(destination: Path, open_pipeline: Callable[[Map], MapPipeline]) -> Iterator[Replacement]:
    """Takes the map's folder for this command alone."""
    try:
        check_destination(destination)
        check_destination(candidate_of(destination))
        with claimed(destination) as folder:
            yield Replacement(destination, Scratch(folder), open_pipeline, version_in(destination))
    except OSError as error:
        raise InputError(
            f"{error.filename or destination}: {error.strerror}. Any map in {destination} is still whole."
        ) from None


def latest_blocks(manifest: Manifest) -> list[Block]:
    """Those of the capture that came last."""
    blocks = manifest.all_blocks()
    return [block for block in blocks if block.capture == blocks[-1].capture]


def _at_limit(block: Block) -> bool:
    """Pruning leaves a block somewhat under the number that it grew to."""
    return not block.scene.build.get("max_gaussians") and block.gaussians > _NEARLY * GAUSSIAN_LIMIT


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def quality(published: Published, capture: Capture) -> dict[str, str]:
    manifest, info = published.manifest, published.manifest.scene
    blocks = latest_blocks(manifest)
    used = {name for block in blocks for name in block.views}
    lines = {
        "Views used": f"{len(used)} of {capture.brought or len(capture.photos)}",
        "Gaussians": f"{manifest.gaussians:,} ({manifest.size / 1e6:.1f} MB)",
        **({"Blocks": f"{len(manifest.blocks)}, of which {len(blocks)} new"} if manifest.blocks else {}),
        "Unit": info.unit or "unknown",
        "Frame": info.frame_id,
        **placement.summary(info.up, info.earth),
    }
    if rendered := overall_quality(blocks):
        lines["PSNR"] = f"{rendered.psnr:.1f} dB"
        lines["Poorly rendered"] = some(rendered.weak_views) or "none"
    if limited := sum(map(_at_limit, blocks)):
        lines["Detail"] = (
            f"{limited} of {len(blocks)} blocks are at or near the limit of {GAUSSIAN_LIMIT:,} Gaussians; "
            "lower block_photos, or set max_gaussians"
        )
    if published.ambiguous:
        lines["Look-alikes"] = f"{some(published.ambiguous)}; a query there needs a track or a rough position"
    if not published.outcomes:
        return lines | {"Self-localization": "not run"}
    result = summarise(published.outcomes, info.unit, info.scale)
    error = pose_error(result.median_translation, result.median_rotation_deg, info.unit)
    weak = [outcome.photo.name for outcome in published.outcomes if outcome.badness(info.scale) > _WEAK]
    return lines | {
        "Self-localization": f"{result.localized} of {result.queries} mapping photos, median error {error}",
        "Poorly localized": f"{some(weak)}; take more photos around there" if weak else "none",
    }
