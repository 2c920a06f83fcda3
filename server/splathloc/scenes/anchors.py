"""anchors.json: named poses that outlive the versions of a map.

An anchor stays in the frame that it was made in. Each reframing adds the change between two frames, and the
anchor is moved along those as it is read. So publishing and rolling back never have to touch this file.
"""

import os
import time
from collections.abc import Callable, Container, Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, field_validator

from splathloc.errors import InputError
from splathloc.geometry.pose import MAX_LENGTH, Pose
from splathloc.scenes.files import put, writing
from splathloc.scenes.manifest import Record
from splathloc.scenes.manifest_file import first_problem, read_manifest
from splathloc.scenes.tensor_files import open_plain

ANCHORS = "anchors.json"
MAX_ANCHORS = 4096
_MAX_BYTES = 16 << 20

FrameId = Annotated[str, Field(pattern=r"^[0-9a-f]{12}$")]
Coordinate = Annotated[float, Field(gt=-MAX_LENGTH, lt=MAX_LENGTH)]


class _Posed(Record):
    position: tuple[Coordinate, Coordinate, Coordinate]
    wxyz: tuple[float, float, float, float]

    @field_validator("wxyz")
    @classmethod
    def _unit(cls, wxyz: tuple[float, ...]) -> tuple[float, ...]:
        if not 0.98 < sum(each * each for each in wxyz) < 1.02:
            raise ValueError("it is not of unit length")
        return wxyz

    @property
    def pose(self) -> Pose:
        return Pose.from_quaternion(self.wxyz, self.position)


class Anchor(_Posed):
    """Its pose is world_from_anchor."""

    name: Annotated[str, Field(min_length=1, max_length=128)]
    frame_id: FrameId
    data: Annotated[str, Field(max_length=1024)] = ""
    changed: Annotated[int, Field(ge=0, lt=2**62)] = 0  # microseconds since 1970; the later of two wins
    deleted: bool = False  # it is remembered, or the next push of an older copy would bring it back

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError("it holds a character that is not printable")
        return name

    @classmethod
    def at(cls, world_from_anchor: Pose, frame_id: str, name: str, data: str = "") -> Self:
        try:
            return cls.model_validate(
                _fields(world_from_anchor) | {"name": name, "frame_id": frame_id, "data": data}
            )
        except ValidationError as error:
            raise InputError(f"anchor {name[:40]!r}: {first_problem(error)}.") from None


class FrameChange(_Posed):
    """x_new = pose @ (scale * x_old)."""

    old: FrameId
    new: FrameId
    scale: Annotated[float, Field(gt=1 / MAX_LENGTH, lt=MAX_LENGTH)]


class Anchors(Record):
    """Of every frame that a scene has had."""

    format_version: Literal[1] = 1
    anchors: Annotated[tuple[Anchor, ...], Field(max_length=2 * MAX_ANCHORS, fail_fast=True)] = ()
    changes: Annotated[tuple[FrameChange, ...], Field(max_length=MAX_ANCHORS, fail_fast=True)] = ()

    def frames(self, frame_id: str) -> dict[str, tuple[float, Pose]]:
        """The scale and the motion that lead to this frame from each that it is linked with."""
        links: dict[str, list[tuple[str, float, Pose]]] = {}
        for change in self.changes:
            back = change.pose.inverse()
            links.setdefault(change.new, []).append((change.old, change.scale, change.pose))
            undone = Pose(back.rotation, back.translation / change.scale)
            links.setdefault(change.old, []).append((change.new, 1 / change.scale, undone))
        found, reached = {frame_id: (1.0, Pose.identity())}, [frame_id]
        for known in reached:
            for other, scale, motion in links.get(known, ()):
                if other not in found:
                    found[other] = found[known][0] * scale, _moved(motion, *found[known])
                    reached.append(other)
        return found

    def in_frame(self, frame_id: str) -> list[Anchor]:
        """By name. None that was made in an unrelated frame is among them."""
        frames, anchors = self.frames(frame_id), []
        for anchor in sorted(self._latest(frames).values(), key=lambda anchor: anchor.name):
            if anchor.frame_id != frame_id:
                moved = _fields(_moved(anchor.pose, *frames[anchor.frame_id]))
                anchor = anchor.model_copy(update=moved | {"frame_id": frame_id})
            anchors += [] if anchor.deleted else [anchor]
        return anchors

    def with_set(self, anchors: Iterable[Anchor]) -> "Anchors":
        now = max([time.time_ns() // 1000, *(anchor.changed + 1 for anchor in self.anchors)])
        return self.merged(
            Anchors(anchors=tuple(each.model_copy(update={"changed": now}) for each in anchors))
        )

    def without(self, names: Iterable[str]) -> "Anchors":
        """In whichever frame."""
        gone, blank = set(names), _fields(Pose.identity()) | {"data": "", "deleted": True}
        return self.with_set(each.model_copy(update=blank) for each in self.anchors if each.name in gone)

    def merged(self, other: "Anchors") -> "Anchors":
        ordered = sorted((*self.anchors, *other.anchors), key=lambda anchor: anchor.changed)
        latest = {(anchor.name, anchor.frame_id): anchor for anchor in ordered}.values()
        kept, deleted = (
            [each for each in latest if not each.deleted],
            [each for each in latest if each.deleted],
        )
        changes = {(change.old, change.new): change for change in (*other.changes, *self.changes)}
        if max(len(kept), len(changes)) > MAX_ANCHORS:
            raise InputError(
                f"the scene would have more than the limit of {MAX_ANCHORS} anchors. Delete some."
            )
        deleted.sort(key=lambda anchor: anchor.changed)
        return Anchors(anchors=(*kept, *deleted[-MAX_ANCHORS:]), changes=tuple(changes.values()))

    def _latest(self, frames: Container[str]) -> dict[str, Anchor]:
        ordered = sorted(self.anchors, key=lambda anchor: anchor.changed)
        return {anchor.name: anchor for anchor in ordered if anchor.frame_id in frames}


def anchors_bytes(folder: Path) -> bytes:
    """Empty if the map has no such file."""
    try:
        with os.fdopen(open_plain(folder / ANCHORS), "rb") as file:
            return file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise InputError(f"{folder / ANCHORS} cannot be read: {error.strerror}.") from None


def parse_anchors(text: bytes, path: Path | str = ANCHORS) -> Anchors:
    """`path` is what an error names."""
    if len(text) > _MAX_BYTES:
        raise InputError(f"{path} has more than the limit of {_MAX_BYTES >> 20} MB.")
    try:
        return Anchors.model_validate_json(text) if text else Anchors()
    except ValidationError as error:
        raise InputError(f"{path} is damaged, or of a later release: {first_problem(error)}.") from None


def read_anchors(folder: Path) -> Anchors:
    return parse_anchors(anchors_bytes(folder), folder / ANCHORS)


def change_anchors(folder: Path, change: Callable[[Anchors], Anchors]) -> None:
    """Of a map that exists."""
    read_manifest(folder)  # before the lock, which would make the folder
    with writing(folder):
        read_manifest(folder)
        before = read_anchors(folder)
        if (after := change(before)) != before:
            text = after.model_dump_json(indent=1).encode()
            parse_anchors(text)
            put(folder / ANCHORS, text)


def link_frames(folder: Path, old: str, new: str, scale: float, motion: Pose) -> None:
    """Call it before the new frame is published. It does no harm if that then fails."""
    change = FrameChange.model_validate(_fields(motion) | {"old": old, "new": new, "scale": scale})
    change_anchors(folder, lambda anchors: anchors.merged(Anchors(changes=(change,))))


def _moved(pose: Pose, scale: float, motion: Pose) -> Pose:
    return motion @ Pose(pose.rotation, scale * pose.translation)


def _fields(pose: Pose) -> dict[str, object]:
    return {"position": tuple(np.ravel(pose.translation).tolist()), "wxyz": tuple(pose.wxyz.tolist())}
