"""The index over all the blocks of a map: what a query needs before it knows its block."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from splathloc.scenes.manifest import Manifest
from splathloc.scenes.scene_map import Twins, Views
from splathloc.scenes.tensors import Layout, as_stored, check_indices, sizes_of

_LAYOUT: Layout = {
    "vocabulary": (torch.float32, ("W", "C")),
    "views.camera_from_map": (torch.float64, ("V", 3, 4)),
    "views.depths": (torch.float64, ("V", 2)),
    "views.descriptors": (torch.float16, ("V", "D")),
    "views.half_size_descriptors": (torch.float16, ("V", "D")),
    "views.block": (torch.int32, ("V",)),
    "views.in_block": (torch.int32, ("V",)),
    "twins.keyframes": (torch.int32, ("T",)),
    "twins.camera_from_map": (torch.float64, ("T", 3, 4)),
}


@dataclass(frozen=True, eq=False)
class SiteIndex:
    """The keyframes of every block, in the frame of the site's own `SceneInfo`."""

    vocabulary: Tensor  # every block's
    views: Views
    block_of_view: np.ndarray  # (V,) int32
    view_in_block: np.ndarray  # (V,) int32, its place among that block's views
    twins: Twins  # of these views, in any block


def pack_index(index: SiteIndex) -> dict[str, Tensor]:
    views = index.views
    tensors = {
        "vocabulary": index.vocabulary,
        "views.camera_from_map": views.camera_from_map,
        "views.depths": views.depths,
        "views.descriptors": views.descriptors,
        "views.half_size_descriptors": views.half_size_descriptors,
        "views.block": index.block_of_view,
        "views.in_block": index.view_in_block,
        "twins.keyframes": index.twins.keyframes,
        "twins.camera_from_map": index.twins.camera_from_map,
    }
    return as_stored({name: torch.as_tensor(array) for name, array in tensors.items()}, _LAYOUT)


def unpack_index(tensors: dict[str, Tensor], manifest: Manifest) -> SiteIndex:
    """Raises ValueError for tensors that no build writes."""
    sizes = sizes_of(tensors, _LAYOUT, manifest.scene.networks)
    check_indices(tensors, "twins.keyframes", sizes["V"])
    blocks, places = tensors["views.block"].numpy(), tensors["views.in_block"].numpy()
    if not np.array_equal(np.unique(blocks), range(len(manifest.blocks))):
        raise ValueError("views.block does not name the manifest's blocks")
    counts = np.array([len(block.views) for block in manifest.blocks])
    if ((places < 0) | (places >= counts[blocks])).any():
        raise ValueError("views.in_block names a view that its block does not have")
    views = Views(
        tuple(manifest.blocks[block].views[place] for block, place in zip(blocks, places, strict=True)),
        tensors["views.camera_from_map"].numpy(),
        tensors["views.depths"].numpy(),
        tensors["views.descriptors"],
        tensors["views.half_size_descriptors"],
    )
    twins = Twins(tensors["twins.keyframes"].numpy(), tensors["twins.camera_from_map"].numpy())
    return SiteIndex(tensors["vocabulary"], views, blocks, places, twins)
