"""How `build`, `extend` and `import` replace a map."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.errors import InputError
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.scratch import Scratch, claimed
from splathloc.progress import say
from splathloc.publishing.frames import Fixed, FramedCapture, inherit_frame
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


@dataclass(frozen=True)
class Replacement:
    """One command's work on a map's folder. Each step that is done is noted, so a second run skips it."""

    destination: Path
    work: Scratch
    open_pipeline: Callable[[Map], Pipeline]
    made_from: str  # the version that was live at the start, and the only one that may be replaced
    warnings: list[str] = field(default_factory=list)

    def in_frame(self, capture: Capture, fixed: Fixed, fingerprint: str) -> FramedCapture:
        """Says before the long work what becomes of the old map's frame."""
        if (old := working_map(self.destination)) is None:
            return FramedCapture(capture, "", "")
        framed = inherit_frame(old, capture, fixed, lambda: self._sightings(old, capture, fingerprint))
        if framed.frame_changed:
            say(f"warning: {framed.account}")
        return framed

    def make(self, fingerprint: str, write: Callable[[Path], Manifest]) -> None:
        """`write` builds into the folder that it is given."""
        candidate = candidate_of(self.destination)
        if (kept := working_map(candidate)) and self.work.has(f"built-{fingerprint}-{kept.version}"):
            say(f"The map in {candidate} is of this input, so it is not built again.")
        else:
            self.work.save(f"built-{fingerprint}-{write(candidate).version}", {})

    def publish(
        self, framed: FramedCapture, force: bool, *, check: bool = True, worked: Sequence[PosedPhoto] = ()
    ) -> Published:
        blocks = latest_blocks(read_manifest(candidate_of(self.destination)))
        photos = photos_to_check(framed.capture, blocks) if check else []
        try:
            published = publish_checked(
                self.destination,
                photos,
                self.open_pipeline,
                frame_id=framed.frame_id,
                force=force,
                made_from=self.made_from,
                worked=worked,
            )
        except Rejected as error:
            raise Rejected(
                f"{error} The new map is kept in {candidate_of(self.destination)}, where `info` and `eval` "
                "can read it. The same command with --force publishes it without building again."
            ) from None
        if published.fault:
            self._warn(f"The map is published, but {published.fault}.")
        if framed.frame_changed:
            self._warn(
                f"THE FRAME HAS CHANGED, to {published.manifest.scene.frame_id}. {framed.account} "
                "Positions that were recorded in the old map do not hold in it. "
                f"To go back: splathloc rollback {shlex.quote(str(self.destination))}"
            )
        return published

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        say(f"warning: {text}")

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
def replacing(
    destination: Path, open_pipeline: Callable[[Map], Pipeline], version: str = ""
) -> Iterator[Replacement]:
    """Takes the map's folder for this build alone. It replaces `version`, or else the live one."""
    try:
        check_destination(destination)
        check_destination(candidate_of(destination))
        with claimed(destination) as folder:
            yield Replacement(destination, Scratch(folder), open_pipeline, version or version_in(destination))
    except OSError as error:
        raise InputError(
            f"{error.filename or destination}: {error.strerror}. Any map in {destination} is still whole."
        ) from None


def latest_blocks(manifest: Manifest) -> list[Block]:
    """Those of the capture that came last."""
    blocks = manifest.all_blocks()
    return [block for block in blocks if block.capture == blocks[-1].capture]
