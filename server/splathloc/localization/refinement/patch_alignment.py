"""Matching when the pose is nearly known: patches of the render, aligned to the query from coarse to fine."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.solver import Correspondences, PosedCamera, middle
from splathloc.kernels.patches import QueryLevel, RenderedLevel, align_level
from splathloc.kernels.pyramid import Pyramid
from splathloc.kernels.solver import errors_across_edges, polish
from splathloc.localization.matching.map_view import SOLID, GreyView
from splathloc.localization.query.view import QueryView
from splathloc.localization.refinement.motion_blur import smeared_like
from splathloc.localization.results import Stage

_PATCHES = (3200, 500, 250, 150)  # at most, from the finest level up
_MIN_CORRELATION = 0.6
_MIN_SKY = 0.03  # of the image
_MIN_LEVEL_SIDE = 40
LOSS_SCALE = 1.2  # standard deviations


@dataclass(frozen=True)
class Alignment:
    """One level's patches: all that show a mapped surface and fall inside the query."""

    level: int
    start: PosedCamera  # that placed the patches
    found: Correspondences  # in pixels of level 0
    correlation: np.ndarray  # (M,)
    contrast: np.ndarray  # (M, 2) in the render and in the query

    @cached_property
    def usable(self) -> Correspondences:
        return self.found[self.alike]

    @cached_property
    def alike(self) -> np.ndarray:
        """(M,) which patches look the same in both images."""
        return self.correlation > _MIN_CORRELATION

    def errors(self, at: PosedCamera) -> np.ndarray:
        """(M,) in pixels of this level."""
        return errors_across_edges(self.found, at) / 2**self.level

    def typical_error(self, at: PosedCamera) -> float:
        return middle(self.errors(at)[self.alike])


def shrunk(pinhole: Pinhole, level: int) -> Pinhole:
    """The pinhole of a pyramid's level."""
    size = 1 << level
    return Pinhole(
        pinhole.width // size,
        pinhole.height // size,
        *(v / size for v in (pinhole.fx, pinhole.fy, pinhole.cx, pinhole.cy)),
    )


def coarsest_level(pinhole: Pinhole, wanted: int) -> int:
    return max(
        level
        for level in range(wanted + 1)
        if not level or min(pinhole.width, pinhole.height) >> level >= _MIN_LEVEL_SIDE
    )


class Patches:
    """A render at the size of the `finest` level, ready to be aligned with the query."""

    def __init__(self, query: QueryView, view: GreyView, finest: int, smear: bool = False) -> None:
        self._query, self._view, self._finest = query, view, finest
        with query.stopwatch.stage(Stage.MATCH):
            grey = _against_sky(view, query.pyramid.grey)
            self._rendered = Pyramid(smeared_like(grey, query.pyramid, finest) if smear else grey)

    def aligned(self, level: int, at: PosedCamera, *, wary: bool) -> Alignment:
        """Each starts where `at` puts it. If `wary`, it counts only where those around it fit too."""
        query, view, above = self._query, self._view, level - self._finest
        with query.stopwatch.stage(Stage.MATCH):
            grey = self._rendered[above]
            stride = max(5 if above else 7, math.ceil(math.sqrt(grey.size / _PATCHES[above])))
            found, fits = align_level(
                RenderedLevel(grey, 1 << above, view.camera, view.planes.depth, view.planes.alpha, SOLID),
                QueryLevel(query.pyramid[level], 1 << level, at, query.covered),
                stride,
                _MIN_CORRELATION if wary else None,
            )
        return Alignment(level, at, found, fits.correlation, fits.contrast)


def align(
    query: QueryView,
    view: GreyView,
    at: PosedCamera,
    levels: range,
    free_focal: bool,
    smear: bool,
    keypoints: Correspondences | None,
) -> tuple[PosedCamera, list[Alignment]]:
    """The pose after each level has corrected it in turn, and the levels' patches, finest first.

    `view` is the map from about `at`, at the finest level's size. A level reaches about four of its own
    pixels. With `keypoints` to hold the pose, patches count only where the render around them fits too.
    """
    patches, done = Patches(query, view, levels[0], smear), []
    for level in reversed(levels):
        done.append(patches.aligned(level, at, wary=bool(keypoints)))
        with query.stopwatch.stage(Stage.SOLVE):
            at = polish(
                done[-1].usable + keypoints if keypoints else done[-1].usable,
                at,
                free_focal,
                loss_scales(level, levels),
            )
    return at, done[::-1]


def loss_scales(level: int, levels: range) -> tuple[float, ...]:
    """Wide at first, since the pose that the coarsest level starts from may be far off."""
    return (12, 5, 2.5, LOSS_SCALE) if level == levels[-1] else (3, LOSS_SCALE, LOSS_SCALE)


def _against_sky(view: GreyView, query: np.ndarray) -> np.ndarray:
    """The render in grey. Its empty sky takes the query's mean there, so that outlines can be aligned."""
    grey, _, alpha = view.planes
    if not view.open_sky or (empty := alpha[::8, ::8] < 0.2).mean() < _MIN_SKY:
        return grey
    behind = cv2.resize(query, empty.shape[::-1], interpolation=cv2.INTER_NEAREST)[empty].mean()
    return cv2.scaleAdd(1 - alpha, float(behind), grey)
