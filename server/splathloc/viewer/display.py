"""What the page shows of a map, of a bounded size however large the map is."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.scenes.scene_map import SceneMap
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.viewer.coverage import Coverage, Keyframes, Spots
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.splats import Splats

MAX_SPLATS = 500_000  # 16 MB on the wire
_MAX_CAMERAS = 2000  # of each capture


@dataclass(frozen=True, eq=False)
class MapDisplay:
    """In the page's frame."""

    splats: Splats
    thinned: bool  # whether splats were left out for their number
    cameras: dict[int, list[Pose]]  # page_from_camera, by capture
    photo_positions: dict[str, np.ndarray]  # (3,) by name. A site's own views are only its keyframes
    spots: Spots
    box: np.ndarray  # (2, 3) around the cameras and all but the stray splats

    @classmethod
    def of(cls, scene: Map, frame: PageFrame, focus: np.ndarray | None = None) -> Self:
        """One block is in memory at a time. A map that is too large is shown best around the (3,) `focus`."""
        splats, keyframes, poses = None, [], defaultdict[int, dict[str, Pose]](dict)
        for capture, block in _blocks(scene):
            own = Splats.of_block(block, capture, frame, MAX_SPLATS, focus)
            splats = own if splats is None else splats.merged(own, MAX_SPLATS)
            keyframes.append(Keyframes.of_block(block, frame))
            for index, name in enumerate(block.views.names):  # neighbouring blocks share photos
                poses[capture][name] = frame.pose(block.info.frame.world_from_camera(block.views.pose(index)))
        assert splats is not None
        cameras = {
            capture: list(by_name.values())[:: 1 + (len(by_name) - 1) // _MAX_CAMERAS]
            for capture, by_name in poses.items()
        }
        positions = {name: pose.translation for each in poses.values() for name, pose in each.items()}
        every = Keyframes.joined(keyframes)
        corners = np.r_[
            every.centres, np.quantile(np.r_[splats.centres, every.centres], [0.01, 0.99], axis=0)
        ]
        box = np.array([corners.min(0), corners.max(0)])
        coverage = Coverage(every, scene.info.mapping_camera.pinhole)
        spots = coverage.spots(box, every.centres.mean(0) if focus is None else focus)
        return cls(splats, len(splats) == MAX_SPLATS, cameras, positions, spots, box)

    @property
    def poses(self) -> list[Pose]:
        return [pose for poses in self.cameras.values() for pose in poses]


def _blocks(scene: Map) -> Iterator[tuple[int, SceneMap]]:
    if isinstance(scene, SiteMap):
        yield from ((block.record.capture, block.load()) for block in scene.blocks)
    else:
        yield 0, scene
