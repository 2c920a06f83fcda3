"""A building of ray-cast rooms: floors of rooms in a row, with a door from each to the next."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.demo.furniture import WALL_THICKNESS
from splathloc.demo.raycast import Face
from splathloc.demo.room import (
    DOOR,
    HEIGHT,
    SIDE,
    Room,
    looking,
    mapping_poses,
    query_poses,
    write_text_model,
)
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

ROOMS_ON_A_FLOOR = 8
_PITCH = np.array([SIDE + WALL_THICKNESS, 0, HEIGHT + 0.3])
_ALIKE = 2, 5  # the places on each floor whose rooms repeat, within the floor and from floor to floor
_FACING, _WALKING = 24, 14  # mapping photos in each room
_QUERIES = 3  # in each room, and one more on the way out of it


@dataclass(frozen=True)
class Building:
    rooms: int

    def origin(self, room: int) -> np.ndarray:
        floor, place = divmod(room, ROOMS_ON_A_FLOOR)
        return _PITCH * (place, 0, floor)

    def room_at(self, position: np.ndarray) -> int:
        floor = int(position[2] // _PITCH[2])
        return floor * ROOMS_ON_A_FLOOR + round(position[0] / _PITCH[0])

    def is_alike(self, room: int) -> bool:
        """Such rooms differ only in their table and its rug, and in what shows through their doors."""
        return room % ROOMS_ON_A_FLOOR in _ALIKE

    def photograph(self, camera: Camera, mapping: Path, queries: Path) -> None:
        """Writes two captures, with their poses as COLMAP text models. One floor is in memory at a time."""
        photos: dict[Path, list[PosedPhoto]] = {mapping: [], queries: []}
        for first in range(0, self.rooms, ROOMS_ON_A_FLOOR):
            numbers = range(first, min(self.rooms, first + ROOMS_ON_A_FLOOR))
            floor = _Floor([self._furnished(room, numbers) for room in numbers], self.origin(first))
            for room in numbers:
                for folder, poses in ((mapping, _mapping_poses), (queries, _query_poses)):
                    photos[folder] += self._photos(floor, room, poses, camera, folder)
        for folder, taken in photos.items():
            write_text_model(taken, folder)

    def _photos(
        self, floor: "_Floor", room: int, poses: Callable[[], list[Pose]], camera: Camera, folder: Path
    ) -> Iterator[PosedPhoto]:
        for index, camera_from_room in enumerate(poses()):
            pose = camera_from_room @ Pose(np.eye(3), -self.origin(room))
            seen = Room(floor.visible(room % ROOMS_ON_A_FLOOR, pose, camera))
            yield seen.shoot(pose, camera, folder, f"room-{room:03d}-{index:02d}.jpg")

    def _furnished(self, room: int, floor: range) -> Room:
        seed, table = (1, 100 + room) if self.is_alike(room) else (10 + room, None)
        alone = Room.from_seed(seed, table_seed=table, doors=(room > floor[0], room < floor[-1]))
        return Room([]).beside(alone, self.origin(room))


@dataclass(frozen=True, eq=False)
class _Floor:
    rooms: Sequence[Room]
    origin: np.ndarray  # of its first room

    @cached_property
    def _corners(self) -> list[np.ndarray]:
        """For each room, (F, 4, 3)."""
        return [
            np.array(
                [
                    [f.corner, f.corner + f.across, f.corner + f.down, f.corner + f.across + f.down]
                    for f in room.faces
                ]
            )
            for room in self.rooms
        ]

    def visible(self, place: int, camera_from_world: Pose, camera: Camera) -> list[Face]:
        """Portal culling: another room is drawn only where it shows through the doors on the way to it."""
        lens = camera.pinhole
        whole = lens.slopes(np.array([[0, 0], [lens.width, lens.height]]))
        faces = self._within(place, whole, camera_from_world)
        for step in (-1, 1):
            window, other = whole, place + step
            while 0 <= other < len(self.rooms):
                x = (other - step / 2) * _PITCH[0]
                door = camera_from_world.apply(
                    self.origin + np.array([[x, y, z] for y in DOOR for z in (0, HEIGHT)])
                )
                if (door[:, 2] > 0).all():
                    slopes = door[:, :2] / door[:, 2:]
                    window = np.array(
                        [np.maximum(window[0], slopes.min(0)), np.minimum(window[1], slopes.max(0))]
                    )
                if (window[0] >= window[1]).any() or not _reaches(door[None], window)[0]:
                    break
                faces += self._within(other, window, camera_from_world)
                other += step
        return faces

    def _within(self, place: int, window: np.ndarray, camera_from_world: Pose) -> list[Face]:
        inside = _reaches(camera_from_world.apply(self._corners[place]), window)
        return [self.rooms[place].faces[index] for index in np.flatnonzero(inside).tolist()]


def _reaches(corners: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Which (F, 4, 3) faces in the camera's frame may reach into a window: its lowest and highest slopes."""
    xy, z = corners[..., :2], corners[..., 2:]
    return ((xy > window[0] * z).any(1) & (xy < window[1] * z).any(1)).all(1) & (z > 0).any((1, 2))


def _mapping_poses() -> list[Pose]:
    return [
        *mapping_poses(_FACING),
        *(_walking(along, index) for index, along in enumerate(np.linspace(0, 1, _WALKING))),
    ]


def _query_poses() -> list[Pose]:
    return [*query_poses(2 * _QUERIES + 1)[1::2], _walking(0.72, 0.5)]


def _walking(along: float, sway: float) -> Pose:
    """From the door behind to the door ahead, looking into the room at first and then the way of the walk."""
    stride, stoop = np.sin(sway * np.array([2.4, 1.7]))
    eye = np.array([-2.2 + 3.6 * along, np.mean(DOOR) + 0.25 * stride, 1.45 + 0.2 * stoop])
    heading = np.radians(55 - 45 * along)
    return looking(eye.tolist(), (eye + np.array([np.cos(heading), np.sin(heading), -0.15])).tolist())
