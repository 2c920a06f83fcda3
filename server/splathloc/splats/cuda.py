"""The GPU renderer: gsplat's kernels, in packed mode, so that only visible Gaussians take memory.

It calls the stages of `gsplat.rasterization` itself. That function has one image size and one depth range
for everything, and blends either harmonics or features.
"""

import contextlib
import importlib
import math
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import gsplat
import ninja
import numpy as np
import torch
from torch import Tensor

from splathloc.errors import InputError
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.reference import BLUR, ReferenceRenderer, pool_cells, project
from splathloc.splats.renderer import CELL, Footprint, Render, Renderer, Viewpoint

_TILE = 16
_CHANNELS = 32  # blended in one call, as gsplat does: its kernels keep each one in a register
# Bounds on one batch. They also keep gsplat's 32-bit offsets from overflowing.
_MAX_PAIRS = 1 << 26  # views x Gaussians
_MAX_VALUES = 1 << 29  # views x pixels x channels

_BACKEND = "gsplat.cuda._backend"
_loading = threading.Lock()  # loading changes PATH and stdout for a moment


class _Splats(NamedTuple):
    """One row for each Gaussian that a view sees."""

    views: Tensor  # (V,) int64
    gaussians: Tensor  # (V,) int64
    radii: Tensor  # (V, 2) int32
    centres: Tensor  # (V, 2) pixels
    depths: Tensor  # (V,)
    conics: Tensor  # (V, 3)
    compensations: Tensor  # (V,)

    def where(self, keep: Tensor) -> "_Splats":
        rows = keep.nonzero()[:, 0]
        return _Splats(*(column[rows] for column in self))


class _Cameras(NamedTuple):
    poses: Tensor  # (B, 4, 4) camera_from_map
    lenses: Tensor  # (B, 3, 3)
    eyes: Tensor  # (B, 3)
    ranges: Tensor  # (B, 2) near and far


class GsplatRenderer(Renderer):
    name = "gsplat"

    def __init__(self) -> None:
        if not _load_kernels():
            raise InputError(
                "gsplat cannot compile its CUDA kernels, because nvcc was not found. Install the toolkit "
                f"for CUDA {torch.version.cuda} and set CUDA_HOME."
            )

    def render(
        self,
        gaussians: Gaussians,
        viewpoint: Viewpoint,
        *,
        features: bool = False,
        footprint: Footprint | None = None,
    ) -> Render:
        return _render(gaussians, [viewpoint], features, footprint)[0]

    @torch.no_grad()
    def render_many(
        self, gaussians: Gaussians, viewpoints: Sequence[Viewpoint], *, features: bool = False
    ) -> list[Render]:
        if not viewpoints:
            return []
        values = viewpoints[0].pinhole.width * viewpoints[0].pinhole.height * (_CHANNELS if features else 4)
        batch = max(1, min(_MAX_PAIRS // max(1, len(gaussians)), _MAX_VALUES // values))
        return [
            render
            for start in range(0, len(viewpoints), batch)
            for render in _render(gaussians, viewpoints[start : start + batch], features, None)
        ]


def _load_kernels() -> bool:
    """Whether gsplat has its kernels. The first import compiles them, and says so."""
    with _loading:
        if _BACKEND not in sys.modules:
            with contextlib.redirect_stdout(sys.stderr), _ninja_on_path():
                importlib.import_module(_BACKEND)
        return sys.modules[_BACKEND]._C is not None


@contextlib.contextmanager
def _ninja_on_path() -> Iterator[None]:
    """torch runs `ninja` even to load compiled kernels. pip's is on PATH only in an active environment."""
    path = os.environ.get("PATH", os.defpath)
    os.environ["PATH"] = os.pathsep.join(filter(None, [ninja.BIN_DIR, path]))
    try:
        yield
    finally:
        os.environ["PATH"] = path


def _render(
    gaussians: Gaussians, viewpoints: Sequence[Viewpoint], features: bool, footprint: Footprint | None
) -> list[Render]:
    if not len(gaussians):  # gsplat would divide by their number, which kills the process
        draw = ReferenceRenderer().render
        return [draw(gaussians, view, features=features, footprint=footprint) for view in viewpoints]
    width, height = size = viewpoints[0].pinhole.width, viewpoints[0].pinhole.height
    canvas = (width + -width % CELL, height + -height % CELL) if features else size
    cameras = _uploaded(viewpoints, gaussians.means)
    splats = _project(gaussians, viewpoints, cameras, *size)
    if canvas != size:
        beyond = _beyond_the_edge(gaussians, viewpoints, cameras, splats, canvas)
        splats = _Splats(*map(torch.cat, zip(splats, beyond, strict=True)))
    if footprint is not None:
        footprint.visible = splats.gaussians
        splats.centres.register_hook(lambda gradient: setattr(footprint, "screen_gradient", gradient))

    opacities = gaussians.opacity_logits[splats.gaussians].sigmoid() * splats.compensations
    tiles = _sort_into_tiles(splats, len(viewpoints), *canvas)

    def blend(values: Tensor) -> tuple[Tensor, Tensor]:
        """(V, C) -> (B, H, W, C) and its (B, H, W, 1) alpha. Without a background, it is black."""
        return gsplat.rasterize_to_pixels(
            splats.centres, splats.conics, values, opacities, *canvas, _TILE, *tiles, packed=True
        )

    blended, alpha = blend(torch.cat([_colours(gaussians, cameras, splats), splats.depths[:, None]], 1))
    blended, alpha = blended[:, :height, :width], alpha[:, :height, :width, 0]
    colour, depth = blended[..., :3].permute(0, 3, 1, 2), blended[..., 3] / alpha.clamp(min=1e-10)
    cells = alpha.new_zeros(len(viewpoints), canvas[1] // CELL, canvas[0] // CELL, 0)
    for start in range(0, gaussians.features.shape[1] if features else 0, _CHANNELS):
        values = gaussians.features[:, start : start + _CHANNELS][splats.gaussians]
        cells = torch.cat([cells, pool_cells(blend(values)[0])], -1)
    return [Render(colour[i], depth[i], alpha[i], cells[i] if features else None) for i in range(len(alpha))]


def _uploaded(viewpoints: Sequence[Viewpoint], like: Tensor) -> _Cameras:
    """In one copy."""
    rows = [
        np.r_[
            pose.matrix.ravel(), view.pinhole.matrix.ravel(), pose.inverse().translation, view.near, view.far
        ]
        for view in viewpoints
        for pose in [view.camera_from_map]
    ]
    poses, lenses, eyes, ranges = like.new_tensor(np.array(rows)).split([16, 9, 3, 2], 1)
    return _Cameras(poses.reshape(-1, 4, 4).contiguous(), lenses.reshape(-1, 3, 3).contiguous(), eyes, ranges)


def _project(
    gaussians: Gaussians, viewpoints: Sequence[Viewpoint], cameras: _Cameras, width: int, height: int
) -> _Splats:
    ranges = np.array([(view.near, view.far) for view in viewpoints])
    _, *columns = gsplat.fully_fused_projection(
        means=gaussians.means,
        covars=None,
        quats=gaussians.quats,
        scales=gaussians.log_scales.exp(),
        viewmats=cameras.poses,
        Ks=cameras.lenses,
        width=width,
        height=height,
        eps2d=BLUR,
        near_plane=float(ranges.min()),
        far_plane=float(ranges.max()),
        packed=True,
        calc_compensations=True,
        opacities=gaussians.opacity_logits.detach().sigmoid(),  # only tightens the radii
    )
    splats = _Splats(*columns)
    if (ranges == ranges[0]).all():
        return splats
    near, far = cameras.ranges[splats.views].unbind(1)
    return splats.where((splats.depths >= near) & (splats.depths <= far))


def _beyond_the_edge(
    gaussians: Gaussians,
    viewpoints: Sequence[Viewpoint],
    cameras: _Cameras,
    inside: _Splats,
    canvas: tuple[int, int],
) -> _Splats:
    """The few that miss the image, but reach the cells that its edge cuts.

    gsplat's image size sets the projection's clamp as well as its culling. So the larger canvas only finds
    them, and their shapes come from the reference.
    """
    wider = _project(gaussians, viewpoints, cameras, *canvas)
    known, found = (rows.views * len(gaussians) + rows.gaussians for rows in (inside, wider))
    beyond = wider.where(~torch.isin(found, known))  # in the order of the views
    counts = beyond.views.bincount(minlength=len(viewpoints)).tolist()
    shapes = [
        project(gaussians.map(itemgetter(own)), view)
        for own, view in zip(beyond.gaussians.split(counts), viewpoints, strict=True)
    ]
    _, conics, _, compensations = map(torch.cat, zip(*shapes, strict=True))
    return beyond._replace(conics=conics, compensations=compensations)


def _colours(gaussians: Gaussians, cameras: _Cameras, splats: _Splats) -> Tensor:
    rays = gaussians.means[splats.gaussians] - cameras.eyes[splats.views]
    shades = gsplat.spherical_harmonics(gaussians.sh_degree, rays, gaussians.sh[splats.gaussians])
    return (shades + 0.5).clamp(min=0)


def _sort_into_tiles(splats: _Splats, views: int, width: int, height: int) -> tuple[Tensor, Tensor]:
    """Where each tile's list starts, and the lists of rows of `splats`, front to back."""
    grid = math.ceil(width / _TILE), math.ceil(height / _TILE)
    _, keys, rows = gsplat.isect_tiles(
        splats.centres,
        splats.radii,
        splats.depths,
        _TILE,
        *grid,
        packed=True,
        n_images=views,
        image_ids=splats.views,
        gaussian_ids=splats.gaussians,
    )
    return gsplat.isect_offset_encode(keys, views, *grid), rows
