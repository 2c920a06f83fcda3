"""The frame that the page draws in: centred on the map, with z up, and of one size for every map."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.geometry.pose import MapFrame, Pose
from splathloc.geometry.upright import UpPrior
from splathloc.scenes.site_map import Map

# The scene depth in the page's unit. At 1, small splats would underflow the browser's float16 covariances.
DEPTH = 10.0
_ALONG_AXIS = math.cos(math.radians(5))  # an up direction this near to a world axis is drawn as that axis


@dataclass(frozen=True, eq=False)
class PageFrame:
    """x_page = rotation @ (x_world - centre) / unit."""

    centre: np.ndarray  # (3,)
    unit: float
    rotation: np.ndarray  # (3, 3)

    @classmethod
    def of(cls, scene: Map) -> Self:
        up = up_direction(scene)
        if np.abs(up).max() > _ALONG_AXIS:
            up = up.round()
        rotation = Rotation.align_vectors([0, 0, 1], up)[0].as_matrix()
        return cls(np.array(scene.info.origin), scene.info.scale / DEPTH, rotation)

    def from_world(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ self.rotation.T / self.unit

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return self.centre + self.unit * points @ self.rotation

    def from_block(self, frame: MapFrame, points: np.ndarray) -> np.ndarray:
        return self.from_world(frame.points_to_world(points))

    def coordinates(self, in_world: np.ndarray, separator: str = ", ") -> str:
        """To about a ten-thousandth of the scene depth."""
        decimals = max(0, 4 - math.floor(math.log10(self.unit * DEPTH)))
        return separator.join(f"{value:z.{decimals}f}" for value in in_world)

    def pose(self, world_from_camera: Pose) -> Pose:
        return Pose(
            self.rotation @ world_from_camera.rotation, self.from_world(world_from_camera.translation)
        )


def up_direction(scene: Map) -> np.ndarray:
    """(3,) in the world: the map's own, or else a guess from how its cameras were held."""
    if scene.info.up:
        return np.array(scene.info.up.direction)
    rotations = scene.views.camera_from_map[..., :3]
    guess = UpPrior.from_cameras(rotations) or UpPrior.from_survey(rotations, scene.views.centres)
    return guess.direction if guess else -rotations[len(rotations) // 2, 1]
