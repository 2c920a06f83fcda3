"""What the index says of a pose: which blocks show that place, and which other places look like it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from splathloc.geometry.pose import Pose
from splathloc.scenes.scene_map import NO_TWINS, SceneMap, Twins
from splathloc.scenes.site_map import Map, SiteMap

# A gap between two cameras is their distance, in viewing distances, plus the angle between their lines of
# sight in radians. A camera sees the same things however it is rolled.
_SHOWS = 1.5  # a keyframe with a wider gap says nothing of what a camera sees
_RETAKEN = 0.4  # a keyframe with a smaller one has seen nearly all that the camera does
_INHERITS, _BEYOND_NEAREST = 0.5, 0.25  # a camera has the look-alikes of the keyframes within either
_DEEPER = 1.5  # times as far as the nearest keyframe, that those may see
_SAME_TWIN = 0.15  # two look-alikes with a smaller gap are one
_MAX_CAPTURES = 4  # that are compared at one place: the first, and the latest


class _Cameras:
    def __init__(self, camera_from_map: np.ndarray, depths: np.ndarray) -> None:
        """(N, 3, 4) poses, and the (N,) distances of what they see."""
        self.camera_from_map, self.depths = camera_from_map, depths
        self.centres = -np.einsum("vij,vi->vj", camera_from_map[..., :3], camera_from_map[..., 3])

    def gaps(self, camera_from_map: Pose, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        offsets = self.centres[rows] - camera_from_map.inverse().translation
        distances = np.sqrt(np.einsum("vi,vi->v", offsets, offsets))
        cosines = self.camera_from_map[rows, 2, :3] @ camera_from_map.rotation[2]
        return distances / self.depths[rows] + np.arccos(cosines.clip(-1, 1).astype(np.float32))

    def differ(self, camera_from_map: Pose) -> np.ndarray:
        """(N,) which are another pose, if only by their roll."""
        rolled = self.camera_from_map[:, 0, :3] @ camera_from_map.rotation[0] < np.cos(_SAME_TWIN)
        return rolled | (self.gaps(camera_from_map) > _SAME_TWIN)

    def within(self, camera_from_map: Pose, gap: float, depth: float) -> np.ndarray:
        """Indices, nearest first. No camera counts as seeing further than `depth`."""
        rows = np.array(self.tree.query_ball_point(camera_from_map.inverse().translation, gap * depth), int)
        gaps = self.gaps(camera_from_map, rows)
        return rows[np.argsort(gaps, kind="stable")][: np.count_nonzero(gaps < gap)]

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.centres)


class Layout:
    @classmethod
    def of_site(cls, site: SiteMap) -> Self:
        """Its look-alikes are those across blocks."""
        captures = np.array([block.record.capture for block in site.blocks])
        return cls(site, site.index.twins, site.index.block_of_view, captures)

    @classmethod
    def of_block(cls, scene: SceneMap) -> Self:
        twins = NO_TWINS
        if own := scene.landmarks:
            twins = Twins(own.view_of_keyframe[own.twins.keyframes], own.twins.camera_from_map)
        return cls(scene, twins, np.zeros(len(scene.views), int), np.zeros(1, int))

    def __init__(self, scene: Map, twins: Twins, block_of_view: np.ndarray, captures: np.ndarray) -> None:
        """The twins' keyframes are indices of views, and `captures` has each block's."""
        views, self._frame, self.block_of_view, self.captures = (
            scene.views,
            scene.info.frame,
            block_of_view,
            captures,
        )
        self._keyframes = _Cameras(views.camera_from_map, views.depths[:, 0])
        # Looking alike is mutual, so each pair is listed from both ends.
        own, depths = views.camera_from_map[twins.keyframes], views.depths[twins.keyframes, 0]
        self._twins = _Cameras(np.r_[own, twins.camera_from_map], np.tile(depths, 2))
        here, there = _square(self._twins.camera_from_map), _square(np.r_[twins.camera_from_map, own])
        self._here_from_there = np.linalg.inv(here) @ there
        nearest = self._keyframes.tree.query(_Cameras(there[:, :3], self._twins.depths).centres)[1]
        self._block_there = self.block_of_view[nearest]

    def showing(self, world_from_camera: Pose) -> list[int]:
        """For each capture that has been there, oldest first, the block that shows the place best."""
        if len(self.captures) == 1:
            return [0]
        gaps = self._gaps(self._keyframes, world_from_camera)
        near = gaps < _SHOWS
        scores = np.bincount(self.block_of_view[near], (gaps[near] + 0.1) ** -3, len(self.captures))
        captures = np.unique(self.captures[scores > 0])
        captures = np.r_[captures[:1], captures[1:][1 - _MAX_CAPTURES :]]
        return [int(np.argmax(scores * (self.captures == capture))) for capture in captures]

    def has_retaken(self, capture: int, world_from_camera: Pose) -> bool:
        gaps = self._gaps(self._keyframes, world_from_camera)
        return bool((self.captures[self.block_of_view[gaps < _RETAKEN]] == capture).any())

    def look_alikes(self, world_from_camera: Pose, ranked_blocks: Callable[[], list[int]]) -> Iterator[Pose]:
        """The other world_from_camera from which the site may look the same, in the order of their blocks.

        `ranked_blocks` is called only if there is a choice, since a tracked frame has not been encoded.
        """
        if not len(self._block_there):
            return
        pose = self._frame.camera_from_map(world_from_camera)
        nearest = (gaps := self._keyframes.gaps(pose)).argmin()
        reach = max(_INHERITS, gaps[nearest] + _BEYOND_NEAREST)
        rows = self._twins.within(pose, reach, _DEEPER * self._keyframes.depths[nearest])
        if len(set(blocks := self._block_there[rows].tolist())) > 1:
            ranks = {block: rank for rank, block in enumerate(ranked_blocks())}
            rows = rows[np.argsort([ranks.get(block, len(ranks)) for block in blocks], kind="stable")]
        others = _Cameras((pose.matrix @ self._here_from_there[rows])[:, :3], self._twins.depths[rows])
        waiting = others.differ(pose)
        while waiting.any():
            matrix = others.camera_from_map[waiting.argmax()]
            pose = Pose(matrix[:, :3], matrix[:, 3])
            yield self._frame.world_from_camera(pose)
            waiting &= others.differ(pose)

    def _gaps(self, cameras: _Cameras, world_from_camera: Pose) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):  # a prior may be anywhere
            return cameras.gaps(self._frame.camera_from_map(world_from_camera))


def _square(poses: np.ndarray) -> np.ndarray:
    return np.concatenate([poses, np.broadcast_to([0, 0, 0, 1], (len(poses), 1, 4))], 1)
