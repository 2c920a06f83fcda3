"""Finds the sky without a network. It has no depth, so Gaussians that paint it hang in front of things.

Clouds and dusk have every colour, so the sky is known by what it lacks: no photo has measured a surface in
that direction, and it has no fine detail.
"""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from splathloc.mapping.depth.sift import ranked_by_pose
from splathloc.mapping.depth.stereo import STEP, DepthGrid
from splathloc.mapping.depth.triangulation import Depths
from splathloc.mapping.views import MappingView, resized
from splathloc.threads import in_parallel

_SPECKLE, _SAME_SURFACE = 0.004, 0.05  # of a grid's cells; the log of a ratio of neighbouring depths
_LOG_STEPS = 1000
_NEIGHBOURS, _WITNESSES = 12, 2  # keyframes that are asked, and that must put a surface in a cell
_GAPS = 7  # cells across: holes in a surface, and the edges of clouds
_MIN_AREA = 0.005  # of the image
_SOFT = 2.0  # grey levels, in a difference of Gaussians
_BRIGHT, _BLUE = 100, 25  # grey levels: of blue; of blue over red
_OUTDOORS = 0.04  # of all pixels must be blue sky. Less does no harm, and a room has to keep its blank walls


def mask_sky(
    views: Sequence[MappingView], keyframes: Sequence[MappingView], keyframe_of_view: np.ndarray
) -> None:
    """Marks the sky in each view's pixels and depth grid, unless the capture has masks of its own."""
    scratch = views[0].scratch
    if not scratch.has("sky"):
        surfaces, ranked = in_parallel(_surface_points, keyframes, None), ranked_by_pose(keyframes)

        def find(view: MappingView) -> tuple[np.ndarray, float]:
            own = keyframe_of_view[view.index]
            others = [surfaces[other] for other in ranked(own)[: _NEIGHBOURS + 1] if other != own]
            return _sky(view, surfaces[own], others)

        found = in_parallel(find, views, None)
        outdoors = np.mean([blue for _, blue in found]) >= _OUTDOORS
        scratch.save(
            "sky",
            {
                str(view.index): sky
                for view, (sky, _) in zip(views, found, strict=True)
                if outdoors and sky.any()
            },
        )
    for index, cells in scratch.load("sky").items():
        _mask(views[int(index)], cells)


def _surface_points(keyframe: MappingView) -> np.ndarray:
    """(M, 3) that it has measured, less the small patches that stereo finds in clouds by chance."""
    grid = DepthGrid.of(keyframe)
    assert grid is not None
    unknown = np.iinfo(np.int16).min
    logs = _LOG_STEPS * np.log(grid.inverse.clip(1e-6, 1e6))
    logs = np.where(grid.weights == 1, logs, unknown).astype(np.int16)
    cv2.filterSpeckles(logs, unknown, round(_SPECKLE * logs.size), _LOG_STEPS * _SAME_SURFACE)
    known = logs != unknown
    return Depths(grid.pixels[known], 1 / grid.inverse[known]).points(keyframe).astype(np.float32)


def _sky(view: MappingView, own: np.ndarray, others: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """The (h, w) uint8 mask of the soft, empty regions along the top edge, and the share of blue ones."""
    pixels = view.pixels()
    witnesses = _WITNESSES * _covered(view, own) + sum(_covered(view, points) for points in others)
    if pixels.sky is not None or not len(own):
        return np.zeros(witnesses.shape, np.uint8), 0.0
    empty = ~_closed(witnesses >= _WITNESSES)
    likely = empty & _closed(empty & _is_soft(pixels.colour))
    regions = cv2.connectedComponents(likely.view(np.uint8), connectivity=4)[1]
    sky, blue_share = np.zeros(likely.shape, np.uint8), 0.0
    red, _, blue = resized(pixels.colour, sky.shape[::-1]).astype(int).transpose(2, 0, 1)
    for label in np.unique(regions[0][likely[0]]):
        if (region := regions == label).mean() > _MIN_AREA:
            sky[region] = 255
            if np.median((blue - red)[region]) > _BLUE and np.median(blue[region]) > _BRIGHT:
                blue_share += region.mean()
    return sky, blue_share


def _is_soft(colour: np.ndarray) -> np.ndarray:
    """(h, w) the cells without fine detail. Leaves and railings have some, where stereo may yet fail."""
    grey = cv2.cvtColor(colour, cv2.COLOR_RGB2GRAY).astype(np.float32)
    detail = np.abs(cv2.GaussianBlur(grey, (0, 0), 1) - cv2.GaussianBlur(grey, (0, 0), 2))
    rows, columns = (side // STEP for side in grey.shape)
    return detail[: rows * STEP, : columns * STEP].reshape(rows, STEP, columns, STEP).max((1, 3)) < _SOFT


def _closed(cells: np.ndarray) -> np.ndarray:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_GAPS, _GAPS))
    return cv2.morphologyEx(cells.view(np.uint8), cv2.MORPH_CLOSE, disc) > 0


def _covered(view: MappingView, points: np.ndarray) -> np.ndarray:
    """(h, w) 1 in the cells that show one of the points, and in those that touch them.

    The mask so stops short of outlines, which training then finds to the pixel.
    """
    cells = np.zeros((view.pinhole.height // STEP, view.pinhole.width // STEP), np.uint8)
    in_camera = view.camera_from_map.apply(points)
    x, y = view.pinhole.project(in_camera[in_camera[:, 2] > 0]).T / STEP
    inside = (x >= 0) & (x < cells.shape[1]) & (y >= 0) & (y < cells.shape[0])
    cells[y[inside].astype(int), x[inside].astype(int)] = 1
    return cv2.dilate(cells, np.ones((3, 3), np.uint8))


def _mask(view: MappingView, cells: np.ndarray) -> None:
    pixels = view.pixels()
    height, width = pixels.colour.shape[:2]
    sky = np.pad(cells, ((0, 1), (0, 1)), mode="edge").repeat(STEP, 0).repeat(STEP, 1)[:height, :width]
    view.store(replace(pixels, sky=sky, keep=~sky if pixels.keep is None else pixels.keep & ~sky))
    if grid := DepthGrid.of(view):
        replace(grid, weights=grid.weights * (cells == 0)).store(view)
