"""Posed photos: what every reader returns, and what mapping and evaluation take."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from splathloc.geometry.camera import Camera
from splathloc.geometry.earth import EarthLink, Up
from splathloc.geometry.pose import Pose


@dataclass(frozen=True)
class DepthImage:
    """A 16-bit image of z, registered to the photo's pixel grid. 0 and 65535 mean no reading."""

    path: Path
    unit: float  # world units for each count
    # As a reader lists it, it may still need a confidence map applied, or `decode` to read both files.
    confidence: Path | None = None
    decode: Callable[[Path], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class PosedPhoto:
    name: str  # relative to the capture's image folder, with forward slashes
    path: Path
    camera: Camera
    camera_from_world: Pose
    depth: DepthImage | None = None
    mask: Path | None = None  # an image that is black over things to ignore, such as people and cars
    sky: Path | None = None  # an image that is white over the sky
    # (M,) indices of the capture's points that this photo sees
    seen_points: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    time: float | None = None  # seconds, if the pose is from a trajectory


@dataclass(frozen=True, eq=False)
class Capture:
    photos: tuple[PosedPhoto, ...]  # sorted by name
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))  # (P, 3) in the world
    unit: str | None = None  # "m" when the capture is known to be in metres
    notes: tuple[str, ...] = ()  # what the user should hear: photos left out, an arbitrary scale
    brought: int = 0  # the photos or frames that the user gave, if known
    up: Up | None = None
    earth: EarthLink | None = None
    pieces: tuple["Piece", ...] = ()

    def noted(self, *notes: str) -> "Capture":
        return replace(self, notes=(*self.notes, *notes))

    def with_photos(self, photos: Iterable[PosedPhoto]) -> "Capture":
        return replace(self, photos=tuple(photos))

    def without_points(self) -> "Capture":
        photos = (replace(photo, seen_points=photo.seen_points[:0]) for photo in self.photos)
        return replace(self, photos=tuple(photos), points=self.points[:0])

    def moved(self, scale: float, motion: Pose, unit: str | None) -> "Capture":
        """In another world frame: x_new = motion @ (scale * x_old)."""

        def move(photo: PosedPhoto) -> PosedPhoto:
            pose, depth = photo.camera_from_world, photo.depth
            pose = Pose(pose.rotation, scale * pose.translation) @ motion.inverse()
            return replace(
                photo, camera_from_world=pose, depth=depth and replace(depth, unit=scale * depth.unit)
            )

        return replace(
            self,
            photos=tuple(map(move, self.photos)),
            points=motion.apply(scale * self.points),
            unit=unit,
            up=self.up and self.up.turned(motion.rotation),
            earth=self.earth and self.earth.moved(scale, motion),
        )

    def sample(self, count: int) -> list[PosedPhoto]:
        """At most `count` photos, evenly spread."""
        chosen = np.unique(np.linspace(0, len(self.photos) - 1, count).round().astype(int))
        return [self.photos[index] for index in chosen]


class Seam(NamedTuple):
    """A brief break in one walk."""

    names: tuple[str, str]  # of the photos on its two sides
    steps: int  # between them, in photos


@dataclass(frozen=True, eq=False)
class Piece:
    """Photos that SfM has posed in a frame of their own, since it could not join them to the capture's."""

    capture: Capture
    note: str  # for the user, if it stays out of the map
    seam: Seam | None = None
