"""Pieces of furniture, in metres. Each stands on z = 0 around x = 0, with its back to a wall at y = 0."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from splathloc.demo.raycast import Face
from splathloc.demo.textures import CHARCOAL, CREAM, Painter, Size
from splathloc.geometry.pose import Pose

Span = tuple[float, float]
Paint = Callable[[Size], np.ndarray]

WALL_THICKNESS = 0.1

_DOOR_HEIGHT = 2.1
_X, _Y, _Z = np.eye(3)
_SHADOWING_AREA = 0.12  # square metres; a box with no face this large casts no shadow


class Workshop:
    """Collects the faces, and the boxes that cast shadows, of pieces placed by `world_from_piece`."""

    def __init__(self, random: np.random.Generator) -> None:
        self.faces: list[Face] = []
        self.solids: list[np.ndarray] = []
        self.world_from_piece = Pose.identity()
        self.painter = Painter(random)
        self._random = random
        self._dark = partial(self.painter.plain, colour=CHARCOAL)
        self._pale = partial(self.painter.plain, colour=CREAM)

    def wall(self, width: float, height: float) -> None:
        self._box((-width / 2, width / 2), (0, 0.02), (0, 0.12), self._pale)
        self._face(np.array([-width / 2, 0, height]), width * _X, -height * _Z, self.painter.wallpaper)
        self._shadow((-width / 2, width / 2), (0, 0.1), (0, height))

    def wall_with_door(self, width: float, height: float, door: Span) -> None:
        """It draws on the painter as a plain wall does, so a door changes nothing else in its room."""
        first = len(self.faces)
        self.wall(width, height)
        paper = self.faces[-1].texture
        del self.faces[first:]
        (left, right), top = door, _DOOR_HEIGHT
        for x, z in (
            ((-width / 2, left), (0, height)),
            ((right, width / 2), (0, height)),
            (door, (top, height)),
        ):
            columns = slice(*(round((side / width + 0.5) * paper.shape[1]) for side in x))
            texture = paper[: round((1 - z[0] / height) * len(paper)), columns].copy()
            self._add(Face(np.array([x[0], 0, height]), (x[1] - x[0]) * _X, (z[0] - height) * _Z, texture))
        wood = Painter(np.random.default_rng(0)).wood
        jambs = ((left, left + 0.05), (0, top)), ((right - 0.05, right), (0, top))
        for x, z in (*jambs, (door, (top - 0.05, top)), (door, (0, 0.01))):
            self._box(x, (-0.02, WALL_THICKNESS / 2), z, wood)

    def floor_and_ceiling(self, width: float, length: float, height: float) -> None:
        corner = np.array([-width / 2, length / 2, 0])
        self._face(corner, width * _X, -length * _Y, self.painter.planks)
        self._face(corner + height * _Z, -length * _Y, width * _X, self._pale)
        self._shadow((-width / 2, width / 2), (-length / 2, length / 2), (-0.1, 0))

    def sofa(self) -> None:
        cloth = partial(self.painter.plain, colour=self.painter.accent)
        self._legs((-0.9, 0.9), (-0.8, -0.1), 0.14)
        self._box((-0.85, 0.85), (-0.84, -0.05), (0.14, 0.3), cloth)
        for left in (-0.84, -0.275, 0.29):
            self._box((left, left + 0.55), (-0.88, -0.25), (0.3, 0.45), cloth)
            self._box((left, left + 0.55), (-0.25, -0.05), (0.3, 0.9), cloth)
        for side in (-1, 1):
            self._box((side * 0.85, side), (-0.86, -0.05), (0.14, 0.64), cloth)
            cushion = partial(self.painter.flecked, ground=self.painter.colour(), spacing=0.07)
            self._box((side * 0.38, side * 0.78), (-0.39, -0.25), (0.45, 0.82), cushion)
        self._picture((-0.85, 0.2), (1.2, 1.95), self.painter.landscape)
        self._picture((0.35, 0.85), (1.2, 1.95), partial(self.painter.tiles, side=0.14))

    def bookcase(self) -> None:
        for side in (-1, 1):
            self._box((side * 0.55, side * 0.58), (-0.34, -0.02), (0, 1.99), self.painter.wood)
        self._box((-0.55, 0.55), (-0.04, -0.02), (0, 1.99), self.painter.wood)
        for level in np.linspace(0.06, 1.96, 6):
            self._box((-0.55, 0.55), (-0.34, -0.04), (level, level + 0.03), self.painter.wood)
        for level in np.linspace(0.09, 1.61, 5):
            left = -0.54
            while left < 0.46:
                width, front, height = self._random.uniform((0.04, -0.33, 0.2), (0.085, -0.28, 0.33))
                if self._random.random() < 0.85:
                    self._box(
                        (left, left + width), (front, -0.1), (level, level + height), self.painter.spine
                    )
                left += width

    def sideboard(self) -> None:
        self._legs((-0.65, 0.65), (-0.4, -0.08), 0.2)
        self._box((-0.72, 0.72), (-0.45, -0.03), (0.2, 0.82), self.painter.wood)
        for left in (-0.69, -0.22, 0.25):
            self._box(
                (left, left + 0.44), (-0.46, -0.45), (0.24, 0.78), partial(self.painter.tiles, side=0.14)
            )
        self._vase(-0.45, -0.25, (0.82, 1.16))
        self._vase(-0.22, -0.3, (0.82, 1.02))
        self._picture((-0.1, 0.6), (1.05, 2.05), partial(self.painter.flecked, ground=CHARCOAL, spacing=0.13))

    def lamp(self) -> None:
        self._drum(0, -0.3, 0.15, (0, 0.03), self._dark)
        self._drum(0, -0.3, 0.018, (0.03, 1.4), self._dark)
        self._drum(0, -0.3, 0.21, (1.4, 1.72), partial(self.painter.plain, colour=(255, 226, 160)))

    def table_on_rug(self) -> None:
        """Stands free, around the origin."""
        self._face(np.array([-1.1, 0.75, 0.005]), 2.2 * _X, -1.5 * _Y, partial(self.painter.tiles, side=0.19))
        self._legs((-0.45, 0.45), (-0.23, 0.23), 0.38)
        top = partial(self.painter.flecked, ground=CREAM, spacing=0.09)
        self._box((-0.52, 0.52), (-0.3, 0.3), (0.38, 0.43), top)
        self._box((0.1, 0.38), (-0.18, 0.04), (0.43, 0.48), self.painter.landscape)
        self._vase(-0.22, 0.05, (0.43, 0.66))

    def _legs(self, x: Span, y: Span, height: float) -> None:
        for at_x, at_y in product(x, y):
            self._box((at_x - 0.02, at_x + 0.02), (at_y - 0.02, at_y + 0.02), (0, height), self._dark)

    def _vase(self, x: float, y: float, z: Span) -> None:
        self._drum(x, y, 0.075, z, partial(self.painter.flecked, ground=self.painter.colour(), spacing=0.05))

    def _picture(self, x: Span, z: Span, paint: Paint) -> None:
        for inset, front, layer in (
            (0, -0.03, self._dark),
            (0.025, -0.031, self._pale),
            (0.07, -0.032, paint),
        ):
            corner = np.array([x[0] + inset, front, z[1] - inset])
            self._face(corner, (x[1] - x[0] - 2 * inset) * _X, (z[0] - z[1] + 2 * inset) * _Z, layer)
        self._box(x, (-0.029, 0), z, self._dark)

    def _box(self, x: Span, y: Span, z: Span, paint: Paint) -> None:
        low, high = np.sort([x, y, z]).T
        across, back, up = np.diag(high - low)
        self._face(low + up, across, -up, paint)
        self._face(low + up + back, -back, -up, paint)
        self._face(low + up + across, back, -up, paint)
        self._face(high, -across, -up, paint)
        self._face(low + up + back, across, -back, paint)
        self._face(low, across, back, paint)
        if np.sort(high - low)[1:].prod() > _SHADOWING_AREA:
            self._shadow(x, y, z)

    def _drum(self, x: float, y: float, radius: float, z: Span, paint: Paint) -> None:
        angles = np.linspace(0, 2 * np.pi, 17)
        rim = np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles), np.full(17, z[1])])
        strips = np.array_split(paint((max(0.2, 2 * np.pi * radius), z[1] - z[0])), 16, axis=1)
        for start, end, strip in zip(rim[:-1], rim[1:], strips, strict=True):
            self._add(Face(start, end - start, (z[0] - z[1]) * _Z, strip.copy()))
        corner, side = np.array([x - radius, y + radius, z[1]]), 2 * radius
        self._add(Face(corner, side * _X, -side * _Y, self._dark((side, side)), round=True))

    def _face(self, corner: np.ndarray, across: np.ndarray, down: np.ndarray, paint: Paint) -> None:
        size = float(np.linalg.norm(across)), float(np.linalg.norm(down))
        self._add(Face(corner, across, down, paint(size)))

    def _add(self, face: Face) -> None:
        turn, corner = self.world_from_piece.rotation, self.world_from_piece.apply(face.corner)
        self.faces.append(replace(face, corner=corner, across=turn @ face.across, down=turn @ face.down))

    def _shadow(self, x: Span, y: Span, z: Span) -> None:
        self.solids.append(np.sort(self.world_from_piece.apply(np.array([x, y, z]).T), axis=0))
