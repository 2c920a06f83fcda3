"""Joins finished blocks, and those of a map that they extend, under one index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from statistics import median

import numpy as np
import torch
from safetensors import safe_open

from splathloc.captures.capture import PosedPhoto
from splathloc.geometry.pose import MapFrame, Pose
from splathloc.mapping.block import BlockJob
from splathloc.mapping.site.places import at_one_scale, describe_zoomed
from splathloc.mapping.site.twins import twins_across_blocks
from splathloc.networks.stack import Networks
from splathloc.networks.support import Keyframe
from splathloc.progress import track
from splathloc.scenes.manifest import Block, Quality, SceneInfo
from splathloc.scenes.scene_map import SceneMap, Twins, Views
from splathloc.scenes.site_index import SiteIndex
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.scenes.store import load_map


@dataclass(frozen=True, eq=False)
class NewBlock:
    record: Block
    folder: Path  # a map of this one block
    photos: Sequence[PosedPhoto]


def site_info(blocks: Sequence[Block], old: SceneInfo | None) -> SceneInfo:
    """That of the block with the median focal length, or the old map's, with the bounds of all."""
    infos = sorted((block.scene for block in blocks), key=lambda info: info.focal)
    corners = np.concatenate([info.bounds for info in infos])
    bounds = {"bounds": (tuple(corners.min(0).tolist()), tuple(corners.max(0).tolist()))}
    if old:
        return old.model_copy(update=bounds)
    scale = median(info.scale for info in infos)
    return infos[len(infos) // 2].model_copy(
        update=bounds | {"scale": scale, "quality": overall_quality(blocks), "frame_id": ""}
    )


def overall_quality(blocks: Sequence[Block]) -> Quality | None:
    known = [block.scene.quality for block in blocks if block.scene.quality]
    weak = tuple(dict.fromkeys(name for each in known for name in each.weak_views))
    return Quality(psnr=round(median(each.psnr for each in known), 2), weak_views=weak) if known else None


def site_index(
    info: SceneInfo,
    old: Map | None,
    new: Sequence[NewBlock],
    blocks: Sequence[tuple[Block, Path]],
    networks: Networks,
    job: BlockJob,
) -> SiteIndex:
    """`blocks` are all of them, the old map's first. Of those, only look-alikes' landmarks are read."""
    parts = [old.index] if isinstance(old, SiteMap) else [_index_of(old, 0, info.frame)] if old else []
    first = sum(len(part.views) for part in parts)
    for number, block in enumerate(track(new, "Indexing blocks"), len(blocks) - len(new)):
        part = _index_of(load_map(block.folder), number, info.frame)
        if not at_one_scale(focal := block.record.scene.focal, info.focal):
            photos = [block.photos[view] for view in part.view_in_block]
            full, half = describe_zoomed(photos, info.focal / focal, networks, job)
            views = replace(part.views, descriptors=full.half(), half_size_descriptors=half.half())
            part = replace(part, views=views)
        parts.append(part)
    return _with_twins(_joined(parts), first, blocks, info.frame)


def _index_of(scene: SceneMap, number: int, frame: MapFrame) -> SiteIndex:
    """With its own twins, which hold for a pose that an overlapping block gives too."""
    assert scene.landmarks
    views, chosen = scene.views, scene.landmarks.view_of_keyframe
    twins = scene.landmarks.twins

    def in_site(poses: np.ndarray) -> np.ndarray:
        in_world = (scene.info.frame.world_from_camera(Pose(pose[:, :3], pose[:, 3])) for pose in poses)
        return np.reshape([frame.camera_from_map(pose).matrix[:3] for pose in in_world], (-1, 3, 4))

    keyframes = Views(
        tuple(views.names[view] for view in chosen),
        in_site(views.camera_from_map[chosen]),
        views.depths[chosen] * scene.info.scale / frame.scale,
        views.descriptors[chosen],
        views.half_size_descriptors[chosen],
    )
    twins = Twins(twins.keyframes, in_site(twins.camera_from_map))
    return SiteIndex(scene.vocabulary, keyframes, np.full(len(chosen), number), chosen, twins)


def _joined(parts: Sequence[SiteIndex]) -> SiteIndex:
    views = [part.views for part in parts]
    joined = Views(
        tuple(name for each in views for name in each.names),
        np.concatenate([each.camera_from_map for each in views]),
        np.concatenate([each.depths for each in views]),
        torch.cat([each.descriptors for each in views]),
        torch.cat([each.half_size_descriptors for each in views]),
    )
    starts = np.cumsum([0, *map(len, views[:-1])])
    twins = Twins(
        np.concatenate([start + part.twins.keyframes for start, part in zip(starts, parts, strict=True)]),
        np.concatenate([part.twins.camera_from_map for part in parts]),
    )
    return replace(
        parts[0],
        twins=twins,
        views=joined,
        block_of_view=np.concatenate([part.block_of_view for part in parts]),
        view_in_block=np.concatenate([part.view_in_block for part in parts]),
    )


def _with_twins(
    index: SiteIndex, first: int, blocks: Sequence[tuple[Block, Path]], frame: MapFrame
) -> SiteIndex:
    @lru_cache(maxsize=256)
    def seen_by(view: int) -> Keyframe:
        block, folder = blocks[index.block_of_view[view]]
        # As NumPy: torch's slices would each keep the file mapped, and copies of them fragment the heap.
        with safe_open(folder / block.tensors.name, "np") as file:
            keyframe = int(file.get_tensor("landmarks.keyframe_of_view")[index.view_in_block[view]])
            points, features = (
                file.get_slice(f"landmarks.{name}")[keyframe] for name in ("points", "features")
            )
        in_site = frame.points_to_map(block.scene.frame.points_to_world(points))
        return Keyframe.of(torch.from_numpy(features), in_site, index.views.pose(view), block.scene.focal)

    found = list(twins_across_blocks(index.views, index.block_of_view, first, seen_by))
    twins = Twins(
        np.r_[index.twins.keyframes, [view for view, _ in found]].astype(np.int32),
        np.r_[index.twins.camera_from_map, np.reshape([pose.matrix[:3] for _, pose in found], (-1, 3, 4))],
    )
    return replace(index, twins=twins)
