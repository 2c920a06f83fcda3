"""The shapes that the panels draw, in the page's frame."""

from collections.abc import Sequence

import numpy as np
import viser
from numpy.typing import ArrayLike

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.viewer.markup import Colour
from splathloc.viewer.page_frame import DEPTH

# Of the cameras and markers, which can all be in view together.
COLOURS: dict[str, Colour] = {
    "photo": (230, 0, 126),
    "nearest view": (253, 126, 20),
    "playback": (0, 190, 160),
    "localized": (70, 210, 20),
    "refused": (240, 20, 20),
    "anchor": (255, 212, 59),
    "mark": (90, 60, 255),
}
CAPTURE_COLOURS = (77, 171, 247), (204, 93, 232), (255, 200, 160), (110, 110, 110), (150, 90, 70)
CROSS = np.stack([-np.eye(3), np.eye(3)], 1)  # (3, 2, 3) segments
_AXIS_COLOURS = (224, 49, 49), (47, 158, 68), (25, 113, 194)
_FRUSTUM_EDGES = [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]]
_SIGMAS_95 = 2.8  # the radius that holds 95% of a normal error in three dimensions


def clear(scene: viser.SceneApi, name: str) -> None:
    """Leaves an empty group."""
    scene.remove_by_name(name)
    scene.add_frame(name, show_axes=False)


def lines(scene: viser.SceneApi, name: str, segments: ArrayLike, colour: Colour, pixels: float = 3) -> None:
    """From (..., 2, 3) ends, if any. They take the place of any node of that name."""
    if len(ends := np.asarray(segments, np.float32).reshape(-1, 2, 3)):
        scene.add_line_segments(name, ends, colour, thickness=pixels, thickness_units="screen")
    else:
        scene.remove_by_name(name)


def label(scene: viser.SceneApi, name: str, text: str, below: np.ndarray) -> None:
    scene.add_label(name, text, position=below + np.array([0, 0, 0.08 * DEPTH]), anchor="bottom-center")


def refusals(scene: viser.SceneApi, name: str, points: np.ndarray) -> None:
    """A cross at each of the (N, 3) points that is not NaN."""
    known = points[np.isfinite(points[:, 0])]
    lines(scene, name, known[:, None, None] + 0.04 * DEPTH * CROSS, COLOURS["refused"], 4)


def frustums(poses: Sequence[Pose], lens: Pinhole, length: float) -> np.ndarray:
    """(8 N, 2, 3) segments, for page_from_camera poses."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (lens.width, lens.height)
    rays = lens.lift(corners, np.ones(4))
    vertices = np.r_[np.zeros((1, 3)), length * rays / np.linalg.norm(rays, axis=1).max()]
    return np.reshape([pose.apply(vertices)[_FRUSTUM_EDGES] for pose in poses], (-1, 2, 3))


def ellipsoid(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(N, 2, 3) three rings around the 95% region of a (3, 3) covariance."""
    variances, axes = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 25)
    circle = np.c_[np.cos(angles), np.sin(angles), np.zeros_like(angles)]
    rings = np.array([np.roll(circle, axis, 1) for axis in range(3)])
    points = centre + _SIGMAS_95 * (rings * np.sqrt(variances.clip(0))) @ axes.T
    return np.stack([points[:, :-1], points[:, 1:]], 2).reshape(-1, 2, 3)


def roses(centres: np.ndarray, chosen: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and faces of a flat petal for each of the (S, H) `chosen` headings of (S, 3) centres."""
    spots, headings = np.nonzero(chosen)
    angles = (headings[:, None] + [0, -0.42, 0.42]) * 2 * np.pi / chosen.shape[1]
    outwards = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], -1)
    vertices = centres[spots, None] + radius * outwards * np.array([[0.1], [1], [1]])
    return vertices.reshape(-1, 3), np.arange(3 * len(spots)).reshape(-1, 3)


def axes(scene: viser.SceneApi, name: str, page_from_frame: Pose, length: float, caption: str) -> None:
    scene.add_frame(name, show_axes=False)
    start = page_from_frame.translation
    for letter, axis, colour in zip("xyz", page_from_frame.rotation.T, _AXIS_COLOURS, strict=True):
        end = start + length * axis
        lines(scene, f"{name}/{letter}", [start, end], colour, 5)
        scene.add_label(f"{name}/{letter}-label", letter, position=end, anchor="center-center")
    scene.add_label(f"{name}/caption", caption, position=start, anchor="top-center")
