"""Matching when the pose is nearly known: patches of the render, aligned to the query from coarse to fine."""

import math

import cv2
import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.solver import PosedCamera
from splathloc.kernels.patches import ALIKE, Alignment, QueryLevel, RenderedLevel, align_level
from splathloc.kernels.pyramid import Pyramid
from splathloc.kernels.round import Anchors, LevelPlan, Round, RoundPlan, align_and_weigh
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.motion_blur import smeared_like
from splathloc.localization.render import SOLID, GreyView
from splathloc.localization.results import Stage

_PATCHES = (3200, 500, 250, 150)  # at most, from the finest level up
_MIN_SKY = 0.03  # of the image
_MIN_LEVEL_SIDE = 40
LOSS_SCALE = 1.2  # standard deviations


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


def align(
    query: QueryView,
    view: GreyView,
    at: PosedCamera,
    levels: range,
    anchors: Anchors | None,
    *,
    smear: bool,
    held: bool,
) -> Round:
    """The pose after each level has corrected it in turn, and the evidence for it.

    `view` is the map from about `at`, at the finest level's size. A level reaches about four of its own
    pixels.
    """
    with query.stopwatch.stage(Stage.MATCH):
        grey = _against_sky(view, query.pyramid.grey)
        render = _rendered(view, smeared_like(grey, query.pyramid, levels[0]) if smear else grey, 0)
        plans = [
            LevelPlan(level, query.pyramid[level], _stride(grey, above), loss_scales(level, levels))
            for above, level in enumerate(levels)
        ]
        plan = RoundPlan(render, plans, query.covered, query.to_photo, anchors, query.readout, held)
        done = align_and_weigh(plan, at)
    query.stopwatch.reassign(done.solving_seconds, Stage.MATCH, Stage.SOLVE)
    return done


class Patches:
    """A render at the size of the `finest` level, for a rig, whose views take each level together."""

    def __init__(self, query: QueryView, view: GreyView, finest: int) -> None:
        self._query, self._view, self._finest = query, view, finest
        with query.stopwatch.stage(Stage.MATCH):
            self._rendered = Pyramid(_against_sky(view, query.pyramid.grey))

    def aligned(self, level: int, at: PosedCamera) -> Alignment:
        """Each starts where `at` puts it, and counts only where those around it fit too."""
        query, above = self._query, level - self._finest
        with query.stopwatch.stage(Stage.MATCH):
            render = _rendered(self._view, self._rendered[above], above)
            seen = QueryLevel(query.pyramid[level], 1 << level, at, query.covered)
            return Alignment(level, *align_level(render, seen, _stride(self._rendered.grey, above), ALIKE))


def loss_scales(level: int, levels: range) -> tuple[float, ...]:
    """Wide at first, since the pose that the coarsest level starts from may be far off."""
    return (12.0, 5.0, 2.5, LOSS_SCALE) if level == levels[-1] else (3.0, LOSS_SCALE, LOSS_SCALE)


def _rendered(view: GreyView, grey: np.ndarray, above: int) -> RenderedLevel:
    return RenderedLevel(grey, 1 << above, view.camera, view.planes.depth, view.planes.alpha, SOLID)


def _stride(finest: np.ndarray, above: int) -> int:
    """Between the patches of the level that lies so far above the finest."""
    pixels = (finest.shape[0] >> above) * (finest.shape[1] >> above)
    return max(5 if above else 7, math.ceil(math.sqrt(pixels / _PATCHES[above])))


def _against_sky(view: GreyView, query: np.ndarray) -> np.ndarray:
    """The render in grey. Its empty sky takes the query's mean there, so that outlines can be aligned."""
    grey, _, alpha = view.planes
    if not view.open_sky or (empty := alpha[::8, ::8] < 0.2).mean() < _MIN_SKY:
        return grey
    behind = cv2.resize(query, empty.shape[::-1], interpolation=cv2.INTER_NEAREST)[empty].mean()
    return cv2.scaleAdd(1 - alpha, float(behind), grey)
