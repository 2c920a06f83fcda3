"""A furnished room that needs no data, and photos of it with exact poses. Metres, z up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import cv2
import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.pose_files import write_text_model
from splathloc.demo.furniture import Workshop
from splathloc.demo.lighting import DAY, Light, lit
from splathloc.demo.raycast import Face, cast
from splathloc.demo.textures import Painter
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose, from_step

SIDE, HEIGHT = 4.6, 2.7
DOOR = -2.0, -0.8  # along y
_FOCAL = 0.82  # image widths


@dataclass(frozen=True, eq=False)
class Room:
    faces: Sequence[Face]

    @classmethod
    def from_seed(
        cls,
        seed: int,
        *,
        light: Light = DAY,
        table_moved: bool = False,
        table_seed: int | None = None,
        doors: tuple[bool, bool] = (False, False),
    ) -> Self:
        """The seed decides every texture and colour, and which of two floor plans is used.

        With `table_seed`, the table and its rug are others: the room is a twin that differs in them alone.
        `doors` are in the walls at the low and the high end of x.
        """
        random = np.random.default_rng(seed)
        shop = Workshop(random)
        shop.floor_and_ceiling(SIDE, SIDE, HEIGHT)
        walls = [_turned(turns) @ from_step([0, SIDE / 2, 0, 0, 0, 0]) for turns in range(4)]
        openings = None, DOOR if doors[0] else None, None, (-DOOR[1], -DOOR[0]) if doors[1] else None
        for shop.world_from_piece, door in zip(walls, openings, strict=True):
            shop.wall_with_door(SIDE, HEIGHT, door) if door else shop.wall(SIDE, HEIGHT)

        back, left, _, right = walls
        facing = [
            [(shop.sideboard, back, 0.1), (shop.lamp, back, -1.2), (shop.bookcase, back, 1.6)],
            [(shop.sofa, back, 0.55), (shop.lamp, back, 1.95), (shop.bookcase, back, -1.3)],
        ]
        sides = [
            [(shop.sofa, left, 0.8), (shop.sideboard, right, -0.3)],
            [(shop.sideboard, left, 0.9), (shop.bookcase, right, -0.7)],
        ]
        for make, wall, along in facing[seed % 2] + sides[seed % 2]:
            shop.world_from_piece = wall @ from_step([along + random.uniform(-0.08, 0.08), 0, 0, 0, 0, 0])
            make()
        shop.world_from_piece = from_step([0.3 if seed % 2 else -0.3, 0.7, 0, 0, 0, 0]) @ _turned(seed + 1)
        if table_moved:
            shop.world_from_piece = shop.world_from_piece @ from_step([0.35, -0.2, 0, 0, 0, 0.3])
        if table_seed is not None:
            shop.painter = Painter(np.random.default_rng(table_seed))
        shop.table_on_rug()
        return cls(lit(shop.faces, np.array(shop.solids), light))

    def beside(self, other: "Room", offset: np.ndarray) -> "Room":
        """Both in one world, with `other` moved by `offset`."""
        return Room([*self.faces, *(replace(face, corner=face.corner + offset) for face in other.faces)])

    def look(self, camera_from_world: Pose, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """The (H, W, 3) uint8 RGB image and (H, W) depth that a pinhole camera sees."""
        return cast(self.faces, camera_from_world, camera.pinhole)

    def photograph(self, poses: Sequence[Pose], camera: Camera, folder: Path) -> tuple[PosedPhoto, ...]:
        """Writes a JPEG for each `camera_from_world` into `folder`/images."""
        photos = tuple(
            self.shoot(pose, camera, folder, photo_name(index)) for index, pose in enumerate(poses)
        )
        write_text_model(photos, folder)
        return photos

    def shoot(self, camera_from_world: Pose, camera: Camera, folder: Path, name: str) -> PosedPhoto:
        path, (pixels, _) = folder / "images" / name, self.look(camera_from_world, camera)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(cv2.imencode(".jpg", pixels[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 95])[1])
        return PosedPhoto(name, path, camera, camera_from_world)


def photo_name(index: int) -> str:
    return f"frame-{index:03d}.jpg"


def room_camera(width: int) -> Camera:
    height = width * 3 // 4
    return Camera("PINHOLE", width, height, (_FOCAL * width, _FOCAL * width, width / 2, height / 2))


def mapping_poses(count: int) -> list[Pose]:
    """`camera_from_world` of someone who crosses the room, with photos from high and low, near and far."""
    poses = []
    for index, along in enumerate(np.linspace(-1, 1, count)):
        # Steps that share no period, so that neighbouring photos differ in every way.
        stride, stoop, glance, nod = np.sin(index * np.array([2.4, 1.7, 2.9, 1.1]))
        eye = [1.3 * along, -1.1 + 0.4 * along**2 + 0.45 * stride, 1.4 + 0.3 * stoop]
        poses.append(looking(eye, [-1.3 * along + 0.6 * glance, 1.8, 0.85 + 0.3 * nod]))
    return poses


def query_poses(count: int) -> list[Pose]:
    """`camera_from_world` of a hand-held video that glides between the mapping photos."""
    return [
        looking(
            [0.7 * along, -1.0 + 0.2 * np.sin(2.5 * along), 1.4 + 0.1 * np.cos(3 * along)],
            [-0.8 * along, 1.8, 0.9 + 0.1 * np.sin(2 * along)],
            roll=0.04 * np.sin(3 * along),
        )
        for along in np.linspace(-1, 1, count)
    ]


def looking(eye: Sequence[float], target: Sequence[float], roll: float = 0.0) -> Pose:
    forward = np.subtract(target, eye)
    right = np.cross(forward, [0, 0, 1])
    axes = np.column_stack([right, np.cross(forward, right), forward])
    world_from_camera = Pose(axes / np.linalg.norm(axes, axis=0), np.array(eye))
    return from_step([0, 0, 0, 0, 0, roll]) @ world_from_camera.inverse()


def _turned(quarters: int) -> Pose:
    return from_step([0, 0, 0, 0, 0, quarters * np.pi / 2])
