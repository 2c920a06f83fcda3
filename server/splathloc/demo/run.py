"""The whole product on a ray-cast room: photograph it, map it, serve it, and follow a camera through it."""

import itertools
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.demo.room import Room, mapping_poses, photo_name, query_poses, room_camera
from splathloc.demo.streaming import stream
from splathloc.errors import InputError, MapError
from splathloc.evaluation.metrics import Outcome
from splathloc.evaluation.overlay import as_jpeg, overlay
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.build import build_map
from splathloc.mapping.settings import BuildSettings
from splathloc.publishing.frames import shares_poses
from splathloc.scenes.manifest import MANIFEST, Manifest
from splathloc.scenes.store import load_map
from splathloc.scenes.versions import check_destination
from splathloc.service.process import running_server
from splathloc_client import Client

SCENE = "demo"
CAMERA = room_camera(480)
MAPPING_PHOTOS, FRAMES = 30, 60
_MARKER = "made-by-splathloc"  # a file among the photos
_SIGNATURE = b"drawn by splathloc demo"  # after the end of the picture, where no decoder looks


@dataclass(frozen=True)
class DemoRun:
    store: Path
    device: torch.device
    weights: Path | None

    @property
    def map(self) -> Path:
        return self.store / SCENE

    @property
    def photos(self) -> Path:
        """Holds mapping/ and queries/. A server passes over hidden folders."""
        return self.store / f".{SCENE}-photos"

    @property
    def picture(self) -> Path:
        """demo.jpg, unless the demo did not draw that one."""
        names = (f"{SCENE}{f'-{number}' if number > 1 else ''}.jpg" for number in itertools.count(1))
        paths = (self.store / name for name in names)
        return next(
            p for p in paths if not p.exists() or (p.is_file() and p.read_bytes().endswith(_SIGNATURE))
        )

    def photograph(self) -> tuple[PosedPhoto, ...]:
        """Writes both sets of photos, and returns the frames that the map will not see."""
        own_map = self._has_own_map()
        if (self.map / MANIFEST).exists() and not own_map:
            raise _foreign(self.map)
        if self.photos.exists() and not (own_map or (self.photos / _MARKER).exists()):
            raise _foreign(self.photos)
        check_destination(self.map)
        room = Room.from_seed(1)
        try:
            self.photos.mkdir(parents=True, exist_ok=True)
            (self.photos / _MARKER).touch()
            room.photograph(mapping_poses(MAPPING_PHOTOS), CAMERA, self.photos / "mapping")
            return room.photograph(query_poses(FRAMES), CAMERA, self.photos / "queries")
        except OSError as error:
            raise InputError(
                f"{self.store} cannot be written: {error.strerror}. Name another folder with --maps."
            ) from None

    def build(self) -> Manifest:
        capture = replace(read_capture(self.photos / "mapping"), unit="m")
        return build_map(capture, self.map, BuildSettings(), device=self.device, weights=self.weights)

    def follow(self, frames: Sequence[PosedPhoto]) -> list[Outcome]:
        flags = ["--device", str(self.device), *(["--weights", str(self.weights)] if self.weights else [])]
        with tempfile.TemporaryDirectory() as alone:  # so that the store's other maps are not loaded
            shutil.copytree(self.map, Path(alone, SCENE), ignore=shutil.ignore_patterns(".*"))
            with running_server(Path(alone), *flags) as server, Client(server.address) as client:
                return stream(client, SCENE, frames)

    def draw(self, outcomes: Sequence[Outcome]) -> None:
        """Saves an early and a late frame, each against the map's render from its pose."""
        render = Pipeline(load_map(self.map), device=self.device, weights=self.weights).render
        found = [(o.photo, o.world_from_camera) for o in outcomes if o.world_from_camera]
        early, late = (overlay(*found[len(found) * sixths // 6], render) for sixths in (1, 5))
        self.picture.write_bytes(
            as_jpeg(np.hstack([early, np.full_like(early[:, :6], 255), late])) + _SIGNATURE
        )

    def _has_own_map(self) -> bool:
        """It is known by its photos' names and poses, which an earlier release's has too."""
        try:
            scene = load_map(self.map)
        except MapError:
            return False
        photos = [
            PosedPhoto(photo_name(index), self.photos, CAMERA, pose)
            for index, pose in enumerate(mapping_poses(MAPPING_PHOTOS))
        ]
        return len(scene.views) == len(photos) and shares_poses(scene, photos)


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and the demo did not make it. Move it, or name another folder with --maps."
    )
