"""Where queries will work, judged by how much of a keyframe a camera would see again.

A landmark counts if it lies in the camera's field of view, and counts less the more the camera's direction
and distance to it differ from its keyframe's. Occlusion and light are not modelled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from splathloc.geometry.camera import Pinhole
from splathloc.scenes.scene_map import SceneMap
from splathloc.viewer.page_frame import DEPTH, PageFrame

GOOD, POOR = 0.5, 0.25  # overlaps; the benchmark `viewer` counts the refusals at each
HEADINGS = 8
SPACING = 0.2 * DEPTH
MAX_SPOTS = 4000

_POINTS = 64  # of each keyframe's landmarks
_KEYFRAMES = 48  # the nearest, that a spot is compared with
_MAX_TURN = np.radians(60)  # about a landmark, at which it no longer counts
_MAX_ZOOM = np.log(3)  # likewise for the ratio of the distances to it
_STEEP = 0.95  # the sine of a pitch beyond which a camera's heading is that of its picture's top
_REACH = 4  # spots to each side of a keyframe
_STOREY = 0.5 * DEPTH  # keyframes further apart in height get spots of their own


@dataclass(frozen=True, eq=False)
class Keyframes:
    """In the page's frame."""

    centres: np.ndarray  # (L, 3)
    rotations: np.ndarray  # (L, 3, 3) page_from_camera
    points: np.ndarray  # (L, P, 3)
    present: np.ndarray  # (L, P) false where a keyframe had too little texture for its landmarks

    @classmethod
    def of_block(cls, block: SceneMap, frame: PageFrame) -> Self:
        views, landmarks = block.views, block.landmarks
        if landmarks:
            chosen = landmarks.view_of_keyframe
            sample = np.linspace(0, landmarks.points.shape[1] - 1, _POINTS).astype(int)
            points = landmarks.points[:, sample]
            present = np.count_nonzero(landmarks.features.numpy()[:, sample], axis=-1) > 0
        else:
            chosen, points = np.arange(len(views)), _at_median_depth(block)
            present = np.ones(points.shape[:2], bool)
        return cls(
            frame.from_block(block.info.frame, views.centres[chosen]),
            frame.rotation @ views.camera_from_map[chosen, :, :3].swapaxes(1, 2),
            frame.from_block(block.info.frame, points).astype(np.float32),
            present,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class Spots:
    """A grid at the height of the mapping cameras. Heading 0 is along x, and they go anticlockwise."""

    centres: np.ndarray  # (S, 3)
    overlaps: np.ndarray  # (S, HEADINGS)
    complete: bool  # or else these are only the spots nearest to the focus


class Coverage:
    def __init__(self, keyframes: Keyframes, lens: Pinhole) -> None:
        self._keyframes, self._tree = keyframes, KDTree(keyframes.centres)
        self._slopes = lens.width / lens.fx / 2, lens.height / lens.fy / 2
        self._rays, self._distances = _rays(keyframes.points, keyframes.centres[:, None])

    def overlaps(self, centre: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """(H,) from 0 to 1, for cameras at one (3,) centre with (H, 3, 3) page_from_camera rotations."""
        near = np.atleast_1d(self._tree.query(centre, min(_KEYFRAMES, self._tree.n))[1])
        rays, distances = _rays(self._keyframes.points[near], centre)
        turns = np.arccos(np.einsum("kpi,kpi->kp", rays, self._rays[near]).clip(-1, 1))
        zooms = np.abs(np.log(distances / self._distances[near]))
        weights = (1 - turns / _MAX_TURN).clip(0) * (1 - zooms / _MAX_ZOOM).clip(0)
        x, y, z = (rotations.swapaxes(1, 2).astype(np.float32) @ rays.reshape(-1, 3).T).swapaxes(0, 1)
        seen = (np.abs(x) < self._slopes[0] * z) & (np.abs(y) < self._slopes[1] * z)
        return (seen.reshape(-1, *weights.shape) * (weights * self._keyframes.present[near])).mean(2).max(1)

    def spots(self, box: np.ndarray, focus: np.ndarray) -> Spots:
        """Within a (2, 3) box. Each camera is tilted and rolled as the nearest keyframe is."""
        centres = _grid(self._keyframes.centres)
        centres = centres[((centres > box[0] - SPACING / 2) & (centres < box[1] + SPACING / 2)).all(1)]
        kept = centres[np.argsort(np.linalg.norm(centres - focus, axis=1))[:MAX_SPOTS]]
        nearest = self._keyframes.rotations[self._tree.query(kept)[1]]
        forwards, tops = nearest[:, :, 2], -nearest[:, :, 1]
        ahead = np.where(np.abs(forwards[:, 2:]) < _STEEP, forwards, tops)
        turns = np.arange(HEADINGS) * 2 * np.pi / HEADINGS - np.arctan2(ahead[:, 1], ahead[:, 0])[:, None]
        about_z = (
            Rotation.from_rotvec(turns.reshape(-1, 1) * [0, 0, 1]).as_matrix().reshape(-1, HEADINGS, 3, 3)
        )
        overlaps = list(map(self.overlaps, kept, about_z @ nearest[:, None]))
        return Spots(kept, np.reshape(overlaps, (-1, HEADINGS)), complete=len(kept) == len(centres))


def _rays(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    offsets = points - centres.astype(np.float32)
    distances = np.sqrt(np.einsum("...i,...i->...", offsets, offsets)).clip(1e-6)
    return offsets / distances[..., None], distances


def _grid(cameras: np.ndarray) -> np.ndarray:
    """(S, 3) around the (L, 3) cameras. Each spot has the height of the nearest on its storey."""
    cameras = cameras[np.unique((cameras / SPACING).round(), axis=0, return_index=True)[1]]
    steps = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1).T
    steps = steps[np.linalg.norm(steps, axis=1) < _REACH + 0.5]
    columns = ((cameras[:, None, :2] / SPACING).round() + steps).reshape(-1, 2) * SPACING
    owners = cameras.repeat(len(steps), 0)
    waiting = np.c_[columns, owners[:, 2]][np.argsort(np.linalg.norm(columns - owners[:, :2], axis=1))]
    storeys = []
    while len(waiting):
        _, first, column = np.unique(waiting[:, :2] + 0, axis=0, return_index=True, return_inverse=True)
        storeys.append(waiting[first])
        waiting = waiting[np.abs(waiting[:, 2] - waiting[first, 2][column.ravel()]) > _STOREY]
    return np.concatenate(storeys)


def _at_median_depth(block: SceneMap) -> np.ndarray:
    """(V, P, 3) points that fill each view, for an imported map, which has no landmarks."""
    lens, views, side = block.info.mapping_camera.pinhole, block.views, round(_POINTS**0.5)
    pixels = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side * (lens.width, lens.height)
    in_camera = lens.lift(pixels, np.ones(_POINTS)) * views.depths[:, :1, None]
    return in_camera @ views.camera_from_map[..., :3] + views.centres[:, None]
