"""Takes a capture, a region or chosen keyframes out of a map, without training. The frame stays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import numpy as np
import torch

from splathloc.errors import InputError
from splathloc.mapping.indexing.scene_info import bounds_of
from splathloc.mapping.site.assembly import overall_quality, site_info
from splathloc.scenes.files import staging
from splathloc.scenes.manifest import Block, Manifest, Quality
from splathloc.scenes.scene_map import Landmarks, SceneMap, Twins, Views
from splathloc.scenes.site_index import SiteIndex
from splathloc.scenes.site_map import Map, SiteMap, StoredBlock
from splathloc.scenes.store import move_map, publish_map, publish_site, verify_map
from splathloc.scenes.tensor_files import HeldFile

_MIN_LEFT = 0.25  # of its landmarks, without which a keyframe mostly shows what is gone


@dataclass(frozen=True, eq=False)
class Kept:
    """What stays of a block. A keyframe and the views that it stands for stay or go together."""

    gaussians: np.ndarray  # (N,) bool
    views: np.ndarray  # (V,) bool
    landmarks: np.ndarray | None = None  # (L, M) bool; by default all of a keyframe that stays


Cut = Callable[[SceneMap], Kept]


def outside_box(corners: np.ndarray) -> Cut:
    """`corners` are (2, 3) in the world, any two opposite ones."""

    def cut(block: SceneMap) -> Kept:
        low, high = np.sort(block.info.frame.points_to_map(corners), axis=0)

        def outside(points: np.ndarray) -> np.ndarray:
            return ((points < low) | (points > high)).any(-1)

        gaussians, cameras = outside(block.gaussians.means.numpy()), block.views
        if not (landmarks := block.landmarks):
            looked_at = cameras.centres + cameras.depths[:, :1] * cameras.camera_from_map[:, 2, :3]
            return Kept(gaussians, outside(looked_at))
        left = landmarks.present & outside(landmarks.points)
        views = (left.sum(1) >= _MIN_LEFT * landmarks.present.sum(1))[landmarks.keyframe_of_view]
        return Kept(gaussians, views, left)

    return cut


def publish_without(
    scene: Map, folder: Path, cuts: Mapping[int, Cut | None], made_from: str
) -> Manifest | None:
    """`scene` is the map in `folder`, and becomes its previous version. None if nothing was to go.

    `cuts` are by the number of a block in the version `made_from`, and None takes the whole block.
    """
    with staging(folder) as scratch:
        if isinstance(scene, SiteMap):
            changed = _write_site(scene, folder, cuts, scratch / "map")
        else:
            changed = _write_block(scene, cuts[0], scratch / "map")
        if not changed:
            return None
        verify_map(scratch / "map")
        return move_map(scratch / "map", folder, made_from=made_from)


def _write_block(block: SceneMap, cut: Cut | None, folder: Path) -> bool:
    """Whether anything went."""
    left = _trimmed(block, cut)[0] if cut else None
    if left is not block:
        publish_map(left or _refuse_all(), folder)
    return left is not block


def _write_site(site: SiteMap, source: Path, cuts: Mapping[int, Cut | None], folder: Path) -> bool:
    """Whether anything went. One block is in memory at a time."""
    blocks: list[tuple[Block, Path]] = []
    index = site.index
    numbers, places = np.full(len(index.views), -1), index.view_in_block.copy()  # of its views, afterwards
    for number, stored in enumerate(site.blocks):
        record, holder, rows = stored.record, source, np.flatnonzero(index.block_of_view == number)
        if number in cuts:
            if (cut := cuts[number]) is None:
                continue
            left, views = _trimmed(block := stored.load(), cut)
            if left is None:
                continue
            if left is not block:
                holder = folder.with_name(f"block-{number}")
                labels = {"capture": record.capture, "registration_sigma": record.registration_sigma}
                record = publish_map(left, holder).all_blocks()[0].model_copy(update=labels)
                rows = rows[views[places[rows]]]
                places[rows] = _renumbered(views)[places[rows]]
        numbers[rows] = len(blocks)
        blocks.append((record, holder))
    records = [record for record, _ in blocks] or _refuse_all()
    if records == [stored.record for stored in site.blocks]:
        return False
    info = site_info(records, site.info)
    info = info.model_copy(update={"quality": overall_quality(records), "build": records[0].scene.build})
    if len(blocks) == 1 and records[0].capture == 0:
        alone = StoredBlock(records[0], HeldFile(blocks[0][1], records[0].tensors), info, "")
        publish_map(alone.load(), folder)
    else:
        kept = numbers >= 0
        keyframes, twins = _views(index.views, kept), _twins(index.twins, kept)
        publish_site(
            info, SiteIndex(index.vocabulary, keyframes, numbers[kept], places[kept], twins), blocks, folder
        )
    return True


def _trimmed(block: SceneMap, cut: Cut) -> tuple[SceneMap | None, np.ndarray]:
    """The block itself if all of it stays, and None if nothing does. Also which views stay."""
    kept, landmarks = cut(block), block.landmarks
    views, untouched = kept.views, kept.gaussians.all()
    if landmarks:
        keyframes, present = views[landmarks.view_of_keyframe], landmarks.present
        left = present if kept.landmarks is None else kept.landmarks
        untouched &= (left == present).all()
    if untouched and views.all():
        return block, views
    if not (kept.gaussians.any() and views.any()):
        return None, views
    gaussians, cameras = block.gaussians.map(lambda rows: rows[kept.gaussians]), _views(block.views, views)
    quality = block.info.quality and Quality(
        psnr=block.info.quality.psnr,
        weak_views=tuple(name for name in block.info.quality.weak_views if name in cameras.names),
    )
    bounds = bounds_of(gaussians, cameras.centres, block.info.frame)
    info = block.info.model_copy(update={"bounds": bounds, "quality": quality})
    landmarks = landmarks and _landmarks(landmarks, left, keyframes, views)
    return replace(block, info=info, gaussians=gaussians, views=cameras, landmarks=landmarks), views


def _landmarks(landmarks: Landmarks, left: np.ndarray, keyframes: np.ndarray, views: np.ndarray) -> Landmarks:
    """Those that are `left` move up in their order, and the padding after them is zero."""
    rows, order = np.flatnonzero(keyframes)[:, None], np.argsort(~left[keyframes], axis=1, kind="stable")
    present, sigmas = left[rows, order], landmarks.depth_sigmas[rows, order]
    return Landmarks(
        np.where(present[..., None], landmarks.points[rows, order], 0),
        torch.from_numpy(landmarks.features.numpy()[rows, order] * present[..., None]),
        _renumbered(keyframes)[landmarks.keyframe_of_view[views]],
        _renumbered(views)[landmarks.view_of_keyframe[keyframes]],
        sigmas * present if landmarks.triangulated else sigmas,
        landmarks.mirror_inliers[keyframes],
        _twins(landmarks.twins, keyframes),
    )


def _views(views: Views, kept: np.ndarray) -> Views:
    return Views(
        tuple(name for name, stays in zip(views.names, kept, strict=True) if stays),
        views.camera_from_map[kept],
        views.depths[kept],
        views.descriptors[kept],
        views.half_size_descriptors[kept],
    )


def _twins(twins: Twins, keyframes: np.ndarray) -> Twins:
    kept = keyframes[twins.keyframes]
    return Twins(_renumbered(keyframes)[twins.keyframes[kept]], twins.camera_from_map[kept])


def _renumbered(kept: np.ndarray) -> np.ndarray:
    return np.cumsum(kept) - 1


def _refuse_all() -> NoReturn:
    raise InputError("nothing of the map would be left. To remove a map, delete its folder.")
