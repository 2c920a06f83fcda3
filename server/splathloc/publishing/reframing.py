"""Publishes a map in another world frame, without training.

A block's axes are the world's, so a turn rewrites its tensors. Scale and origin change only its manifest.
"""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from splathloc.mapping.indexing.scene_info import bounds_of
from splathloc.mapping.site.assembly import site_info
from splathloc.publishing.marks import NewFrame
from splathloc.scenes.anchors import link_frames
from splathloc.scenes.files import staging
from splathloc.scenes.manifest import Block, Manifest, SceneInfo
from splathloc.scenes.manifest_file import read_manifest
from splathloc.scenes.scene_map import SceneMap, Twins, Views
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.scenes.store import move_map, publish_map, publish_site, verify_map
from splathloc.splats.rotation import rotated

Cameras = TypeVar("Cameras", Views, Twins)


def publish_reframed(scene: Map, frame: NewFrame, folder: Path) -> Manifest:
    """`scene` is the map in `folder`, and becomes its previous version."""
    with staging(folder) as scratch:  # not `.candidate`, which may hold a build that waits for --force
        moved = scratch / "map"
        if isinstance(scene, SiteMap):
            _write_site(scene, frame, moved)
        else:
            publish_map(_moved_block(scene, frame), moved)
        verify_map(moved)
        change, frame_id = frame.new_from_old, read_manifest(moved).scene.frame_id
        link_frames(folder, scene.info.frame_id, frame_id, change.scale, change.motion)
        return move_map(moved, folder, made_from=scene.version)


def _write_site(site: SiteMap, frame: NewFrame, folder: Path) -> None:
    """One block is in memory at a time."""
    blocks: list[tuple[Block, Path]] = []
    for number, stored in enumerate(site.blocks):
        alone, (distance, angle) = folder.with_name(f"block-{number}"), stored.record.registration_sigma
        (record,) = publish_map(_moved_block(stored.load(), frame), alone).all_blocks()
        sigma = frame.new_from_old.scale * distance, angle
        labels = {"capture": stored.record.capture, "registration_sigma": sigma}
        blocks.append((record.model_copy(update=labels), alone))
    rotation = frame.new_from_old.motion.rotation
    index = replace(
        site.index, views=_turned(site.views, rotation), twins=_turned(site.index.twins, rotation)
    )
    info = site_info([record for record, _ in blocks], _moved_info(site.info, frame))
    publish_site(info, index, blocks, folder)


def _moved_block(block: SceneMap, frame: NewFrame) -> SceneMap:
    rotation, info = frame.new_from_old.motion.rotation, _moved_info(block.info, frame)
    gaussians, views = rotated(block.gaussians, rotation), _turned(block.views, rotation)
    landmarks = block.landmarks and replace(
        block.landmarks,
        points=(block.landmarks.points @ rotation.T).astype(np.float32),
        twins=_turned(block.landmarks.twins, rotation),
    )
    # A box that is turned no longer fits, so the bounds are measured again.
    info = info.model_copy(update={"bounds": bounds_of(gaussians, views.centres, info.frame)})
    return replace(block, info=info, gaussians=gaussians, views=views, landmarks=landmarks)


def _moved_info(info: SceneInfo, frame: NewFrame) -> SceneInfo:
    """All but the bounds. The pose misfit is in shares of the depth, and so stays."""
    scale, motion = frame.new_from_old.scale, frame.new_from_old.motion
    # The same change of the same frame gives the same id, so copies of a map stay comparable.
    change = repr((info.frame_id, scale, motion.matrix.tolist(), frame.unit))
    return info.model_copy(
        update={
            "frame_id": hashlib.sha256(change.encode()).hexdigest()[:12],
            "unit": frame.unit,
            "origin": tuple(motion.apply(scale * np.array(info.origin)).tolist()),
            "scale": scale * info.scale,
            "up": frame.up,
            "earth": info.earth and info.earth.moved(scale, motion),
        }
    )


def _turned(cameras: Cameras, rotation: np.ndarray) -> Cameras:
    poses = cameras.camera_from_map
    return replace(cameras, camera_from_map=np.concatenate([poses[..., :3] @ rotation.T, poses[..., 3:]], -1))
