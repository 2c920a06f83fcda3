"""From points that a user marks in a map to the frame that they define."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.errors import InputError
from splathloc.geometry.earth import Up
from splathloc.geometry.pose import MAX_LENGTH, Pose
from splathloc.publishing.registration import Similarity
from splathloc.scenes.site_map import Map

_POINT_SIGMA = 0.01  # scene depths, of a point on a splat surface
_MIN_SPAN = 5 * _POINT_SIGMA  # between marks; any less gives no usable length or slope
_FLOOR_SIGMA = math.radians(1)  # of a built floor's own slope
_MIN_FACTOR = 1e-9  # no two units in use differ by more


@dataclass(frozen=True, eq=False)
class NewFrame:
    new_from_old: Similarity
    unit: str | None
    up: Up | None  # in the new frame
    levelled: bool  # whether a floor was marked

    @property
    def matrix(self) -> np.ndarray:
        """(4, 4) from points of the old world to points of the new."""
        return self.new_from_old.motion.matrix * np.r_[np.repeat(self.new_from_old.scale, 3), 1]

    def sentences(self) -> list[str]:
        """What changes, for the user."""
        scale, lines = self.new_from_old.scale, []
        if scale != 1:
            lines.append(f"Lengths are multiplied by {scale:.6g}, and are in {self.unit}.")
        if self.levelled and self.up:
            lines.append("The floor is z = 0.")
            if self.up.source != "floor":
                slope = math.degrees(math.acos(np.clip(self.up.direction[2], -1, 1)))
                lines.append(
                    f"It slopes by {slope:.1f} degrees against the map's up direction, which is kept."
                )
        return lines


@dataclass(frozen=True, eq=False)
class Marks:
    """Points in the map's present world. What is not marked stays as it is."""

    ends: np.ndarray | None = None  # (2, 3)
    length: float = 1.0  # between the ends, in `unit`
    unit: str = "m"
    origin: np.ndarray | None = None  # (3,)
    floor: np.ndarray | None = None  # (3, 3)

    def __post_init__(self) -> None:
        given = [points for points in (self.ends, self.origin, self.floor) if points is not None]
        if not given:
            raise InputError("nothing would change. Give a distance, an origin or a floor.")
        if not all((np.abs(points) < MAX_LENGTH).all() for points in given):
            raise InputError(f"a point must be three finite numbers, each under {MAX_LENGTH:g}.")

    def frame_in(self, scene: Map) -> NewFrame:
        """The floor becomes z = 0 by the smallest turn, and the origin drops onto it."""
        info, rotation = scene.info, np.eye(3)
        origin = np.zeros(3) if self.origin is None else self.origin
        up = info.up
        if self.floor is not None:
            normal = _floor_normal(self.floor, scene)
            direction = np.array(normal.direction)
            rotation = Rotation.align_vectors([0, 0, 1], direction)[0].as_matrix()
            origin = origin - direction * (direction @ (origin - self.floor[0]))
            up = up or normal  # a floor may slope, so it does not overrule a measured direction
        scale = self._scale(info.scale)
        if (reach := scale * np.linalg.norm([origin, info.origin - origin], axis=1).max()) >= MAX_LENGTH:
            raise InputError(
                f"the new origin would be {reach:.3g} from the map or its old origin. Check the marks."
            )
        return NewFrame(
            Similarity(scale, Pose(rotation, -scale * rotation @ origin)),
            info.unit if self.ends is None else self.unit,
            up and up.turned(rotation),
            levelled=self.floor is not None,
        )

    def _scale(self, scene_depth: float) -> float:
        if self.ends is None:
            return 1.0
        apart = float(np.linalg.norm(self.ends[1] - self.ends[0]))
        if apart < _MIN_SPAN * scene_depth:
            raise InputError("the two points of the distance are too close together. Choose two far apart.")
        if not 0 < self.length < math.inf:
            raise InputError("the distance between the two points must be a positive number.")
        if not _MIN_FACTOR < self.length / apart < 1 / _MIN_FACTOR:
            raise InputError(f"the distance would scale the map by {self.length / apart:.3g}. Check it.")
        return self.length / apart


def _floor_normal(corners: np.ndarray, scene: Map) -> Up:
    """It points to the side on which most photos were taken."""
    sides = np.roll(corners, 1, axis=0) - corners
    normal = np.cross(sides[0], sides[1])
    area, longest = float(np.linalg.norm(normal)), float(np.linalg.norm(sides, axis=1).max())
    if area <= _MIN_SPAN * scene.info.scale * longest:
        raise InputError("the three points of the floor lie nearly on one line. Choose a wide triangle.")
    heights = (scene.info.frame.points_to_world(scene.views.centres) - corners[0]) @ normal
    direction = math.copysign(1 / area, np.median(heights)) * normal
    sigma = math.hypot(_FLOOR_SIGMA, _POINT_SIGMA * scene.info.scale * longest / area)
    return Up(direction=direction.tolist(), sigma=sigma, source="floor")
