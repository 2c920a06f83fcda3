"""The first viewpoint, and what orients it: the world's axes, the up direction and a scale bar."""

import math

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.viewer import drawing
from splathloc.viewer.display import MapDisplay
from splathloc.viewer.page_frame import DEPTH, up_direction
from splathloc.viewer.panel import Context

_INK = 233, 236, 239
_ELEVATION, _ASIDE = math.radians(45), math.radians(20)  # from straight behind, two axes would coincide


def overview(display: MapDisplay) -> tuple[np.ndarray, np.ndarray]:
    """An eye and its target, from behind and above the mapping cameras."""
    centres = np.array([pose.translation for pose in display.poses])
    forwards = np.array([pose.rotation[:, 2] for pose in display.poses])
    points = np.r_[centres, centres + DEPTH * forwards]
    target = (points.min(0) + points.max(0)) / 2
    heading = math.atan2(*forwards.mean(0)[1::-1]) + _ASIDE
    back = np.r_[
        -math.cos(_ELEVATION) * np.array([math.cos(heading), math.sin(heading)]), math.sin(_ELEVATION)
    ]
    return target + 3 * np.linalg.norm(points - target, axis=1).max() * back, target


def draw_bearings(context: Context, display: MapDisplay, eye: np.ndarray, target: np.ndarray) -> None:
    """The arrow and the bar stand on the ground, between the map and the (3,) eye of its `overview`."""
    scene, frame, info = context.web.scene, context.frame, context.scene.info
    reach = float(np.linalg.norm(eye - target))
    origin, caption = frame.from_world(np.zeros(3)), "origin"
    if np.linalg.norm(origin - target) > reach:
        origin, caption = target, f"{frame.coordinates(frame.to_world(target))}, far from the origin"
    drawing.axes(scene, "/axes", Pose(frame.rotation, origin), 0.12 * reach, caption)

    towards = np.r_[(eye - target)[:2], 0] / (reach * math.cos(_ELEVATION))
    right = np.cross([0, 0, 1], towards)
    middle = np.r_[(target + 0.33 * reach * towards)[:2], max(display.box[0, 2], target[2] - 0.1 * reach)]
    length = round_length(0.25 * reach * frame.unit)
    ends = middle + np.outer([-0.5, 0.5], right) * length / frame.unit
    ticks = ends[:, None] + np.outer([-0.01, 0.01], towards) * reach
    drawing.lines(scene, "/scale/bar", np.r_[ends[None], ticks], _INK)
    scene.add_label(
        "/scale/label", f"{length:g} {info.unit or 'units'}", position=middle, anchor="top-center"
    )

    foot, up = ends[0] - 0.05 * reach * right, frame.rotation @ up_direction(context.scene)
    tip = foot + 0.1 * reach * up
    barbs = [[tip, tip - reach * (0.025 * up + side * right)] for side in (-0.008, 0.008)]
    drawing.lines(scene, "/up/arrow", np.array([[foot, tip], *barbs]), _INK)
    scene.add_label("/up/label", "up" if info.up else "up (a guess)", position=foot, anchor="top-center")


def round_length(most: float) -> float:
    """The longest that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(most))
    return max((step * power for step in (2, 5) if step * power <= most), default=power)
