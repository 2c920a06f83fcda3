"""A map's Gaussians as a PLY file for splat viewers."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from splathloc.errors import writing_output
from splathloc.scenes.scene_map import SceneMap
from splathloc.scenes.site_map import Map, SiteMap
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.ply import write_ply

# Scene depths from the world's origin. Further out, float32 moves a splat by a tenth of a pixel.
_MAX_DISTANCE = 2000


def export_ply(scene: Map, path: Path) -> tuple[float, float, float] | None:
    """Writes the splats of every block in the capture's frame and unit, without features.

    A map far from its world's origin is written around its own centre. That centre is then returned.
    """
    origin = scene.info.origin
    offset = origin if max(map(abs, origin)) > _MAX_DISTANCE * scene.info.scale else None
    blocks = (block.load() for block in scene.blocks) if isinstance(scene, SiteMap) else [scene]
    gaussians = _joined([_in_world(block, offset or (0, 0, 0)) for block in blocks])
    comments = [f"offset {' '.join(map(repr, offset))}"] if offset else []
    with writing_output(path), tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as scratch:
        write_ply(gaussians, Path(scratch, "splats.ply"), comments)
        Path(scratch, "splats.ply").replace(path)
    return offset


def _in_world(block: SceneMap, offset: tuple[float, float, float]) -> Gaussians:
    stored, scale = block.gaussians, block.info.scale
    shift = torch.from_numpy(np.subtract(block.info.origin, offset))
    return replace(
        stored,
        means=(stored.means.double() * scale + shift).float(),
        quats=F.normalize(stored.quats, dim=1),
        log_scales=stored.log_scales + math.log(scale),
        features=stored.features.new_zeros(len(stored), 0),
    )


def _joined(parts: list[Gaussians]) -> Gaussians:
    """With the most spherical harmonics that any has."""
    most = max(part.sh.shape[1] for part in parts)
    padded = [
        replace(part, sh=F.pad(part.sh, (0, 0, 0, most - part.sh.shape[1]))).tensors() for part in parts
    ]
    return Gaussians(**{name: torch.cat([each[name] for each in padded]) for name in padded[0]})
