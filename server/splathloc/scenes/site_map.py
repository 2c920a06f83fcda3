"""A map of several blocks: its index is in memory, and its blocks are on disk until they are loaded."""

from dataclasses import dataclass, replace

from torch import Tensor

from splathloc.captures.files import spelling
from splathloc.geometry.pose import Pose
from splathloc.scenes.manifest import Block, SceneInfo
from splathloc.scenes.scene_map import SceneMap, Views
from splathloc.scenes.site_index import SiteIndex
from splathloc.scenes.tensor_files import HeldFile
from splathloc.scenes.tensors import unpack

_OF_THE_WORLD = "unit", "frame_id", "up", "earth"  # the site's `SceneInfo` says these for all its blocks


@dataclass(frozen=True, eq=False)
class StoredBlock:
    record: Block
    file: HeldFile
    site: SceneInfo
    version: str  # the map's

    def load(self) -> SceneMap:
        scene = self.file.read(lambda tensors: unpack(tensors, self.record, self.version))
        shared = {name: getattr(self.site, name) for name in _OF_THE_WORLD}
        return replace(scene, info=scene.info.model_copy(update=shared))


@dataclass(frozen=True, eq=False)
class SiteMap:
    info: SceneInfo  # of a typical block, with the bounds of all
    index: SiteIndex
    blocks: tuple[StoredBlock, ...]
    version: str

    @property
    def views(self) -> Views:
        return self.index.views

    @property
    def vocabulary(self) -> Tensor:
        return self.index.vocabulary

    @property
    def nbytes(self) -> int:
        """Of the index."""
        return 2 * self.views.descriptors.nbytes + self.vocabulary.nbytes


Map = SceneMap | SiteMap


def pose_of_photo(scene: Map, name: str) -> Pose | None:
    """The world_from_camera of a mapping photo. Of several of one name, the latest capture's counts.

    A site's index holds only the keyframes, so this loads the photo's block.
    """
    wanted, stored = spelling(name), scene.blocks if isinstance(scene, SiteMap) else ()
    holder = next((block for block in reversed(stored) if wanted in map(spelling, block.record.views)), None)
    block = holder.load() if holder else scene
    names = list(map(spelling, block.views.names))
    if wanted not in names:
        return None
    return block.info.frame.world_from_camera(block.views.pose(names.index(wanted)))
