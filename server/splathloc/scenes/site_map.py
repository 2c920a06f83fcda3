"""A map of several blocks: its index is in memory, and its blocks are on disk until they are loaded."""

from dataclasses import dataclass, replace

from torch import Tensor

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
