"""The Gaussians that training starts from."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from splathloc.mapping.depth.stereo import STEP, DepthGrid
from splathloc.mapping.depth.triangulation import Depths
from splathloc.mapping.views import MappingView
from splathloc.splats.gaussians import SH_DC, Gaussians

_NEIGHBOURS = 12


def seed_gaussians(views: Sequence[MappingView], limit: int, sh_degree: int, seed: int) -> Gaussians:
    """At most `limit` Gaussians on the views' depth grids, each lying flat along its neighbours."""
    random = np.random.default_rng(seed)
    share = max(200, 10 * limit // len(views))  # keeps memory flat, however many views there are
    table = random.permutation(np.concatenate([random.permutation(_samples(view))[:share] for view in views]))
    table = table[_thinned(table[:, :3], table[:, 6], limit)]
    points, colours, spacings = table[:, :3], table[:, 3:6], table[:, 6:]

    count = min(_NEIGHBOURS, len(points))
    distances, nearest = KDTree(points).query(points, k=count, workers=torch.get_num_threads())
    offsets = points[nearest] - points[nearest].mean(1, keepdims=True)
    axes = np.linalg.eigh(offsets.transpose(0, 2, 1) @ offsets)[1]  # the normal comes first
    axes[:, :, 0] *= np.sign(np.linalg.det(axes))[:, None]
    sizes = (0.5 * distances[:, 1:5].mean(1, keepdims=True)).clip(0.1 * spacings, 1.5 * spacings)
    sh = torch.zeros(len(points), (sh_degree + 1) ** 2, 3)
    sh[:, 0] = torch.from_numpy(colours - 0.5) / SH_DC
    return Gaussians(
        means=torch.from_numpy(points).float(),
        quats=torch.from_numpy(Rotation.from_matrix(axes).as_quat(scalar_first=True)).float(),
        log_scales=torch.from_numpy(np.log(sizes * (0.3, 1, 1))).float(),
        opacity_logits=torch.full((len(points),), 0.0),
        sh=sh,
        features=torch.zeros(len(points), 0),
    ).in_spatial_order()


def _samples(view: MappingView) -> np.ndarray:
    """(M, 7): a point, its colour, and the spacing that it should keep. Guessed ones keep a wide one."""
    grid = DepthGrid.of(view)
    assert grid is not None
    spacing = np.where(grid.weights == 1, 1, 3)
    chosen = (grid.weights > 0) & (np.indices(spacing.shape) % spacing == 0).all(0)
    depths = Depths(grid.pixels[chosen], 1 / grid.inverse[chosen].astype(float))
    x, y = depths.pixels.astype(int).T
    return np.c_[
        depths.points(view),
        view.pixels().colour[y, x] / 255,
        depths.z * spacing[chosen] * STEP / view.pinhole.fx,
    ]


def _thinned(points: np.ndarray, spacings: np.ndarray, limit: int) -> np.ndarray:
    """Indices of one point a voxel. The voxels follow the spacings, and grow until `limit` is met."""
    levels, growth = np.round(np.log2(spacings)), 0.5
    while True:
        voxels = np.c_[np.floor(points / (growth * 2 ** levels[:, None])), levels].astype(np.int64)
        kept = np.unique(voxels @ np.array([1, 1 << 18, 1 << 36, 1 << 54]), return_index=True)[1]
        if len(kept) <= limit or growth > 64:
            return kept[:limit]
        growth *= 1.2
