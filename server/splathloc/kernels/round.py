"""Aligns, solves and weighs in one call, without the interpreter lock. It always runs on the host.

It does what `band_passed`, `align_level` and `polish` do for each level from the coarsest, and then what
`kernels.evidence` does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from splathloc.geometry.solver import MIN_POINTS, RIDGE, PosedCamera, Warp
from splathloc.kernels import loader as kernels
from splathloc.kernels.evidence import Certainty, ViewSupport, framing
from splathloc.kernels.matches import UncertainMatches
from splathloc.kernels.patches import ALIKE, ITERATIONS, Alignment, RenderedLevel, RoomForPatches
from splathloc.kernels.solver import camera_arguments, solved_camera


class LevelPlan(NamedTuple):
    level: int
    query: np.ndarray  # (h, w) band-passed
    stride: int
    loss_scales: tuple[float, ...]  # the finest level's last one also serves to weigh the pose


class Anchors(NamedTuple):
    """Keypoints that hold the pose. Patches then count only where the render around them fits too."""

    matches: UncertainMatches
    detected: np.ndarray  # (K, 2) all the query's keypoints, strongest first
    weight: float  # in the solve, beside a patch's


class RoundPlan(NamedTuple):
    render: RenderedLevel  # at the finest level's size. Its grey is not yet filtered
    levels: Sequence[LevelPlan]  # finest first
    covered: np.ndarray | None  # (H, W) which of the query's pixels the photo covers
    to_photo: np.ndarray  # (2, 3) from those pixels to shares of the photo's width and height
    anchors: Anchors | None
    readout: np.ndarray  # (3,) as in `Warp`
    held: bool  # whether the start is kept and weighed, wherever the patches lead


class Round(NamedTuple):
    camera: PosedCamera
    before_finest: PosedCamera  # that placed the finest level's patches
    levels: list[Alignment]  # finest first
    patches: ViewSupport
    keypoints: ViewSupport | None
    certainty: Certainty
    anchored: bool  # whether any of the anchors lay near the start
    solving_seconds: float  # the rest of the time went to aligning


def align_and_weigh(plan: RoundPlan, start: PosedCamera, isa: str | None = None) -> Round:
    module, render = kernels.load(isa), plan.render
    height, width = render.grey.shape
    rooms = [
        RoomForPatches((height >> above, width >> above), each.stride, isa)
        for above, each in enumerate(plan.levels)
    ]
    levels = [
        (each.query, each.stride, each.loss_scales, room.arrays, room.fits)
        for each, room in zip(plan.levels, rooms, strict=True)
    ]
    poses = np.empty((3, 4)), np.empty((3, 4))
    records = np.empty(module.support_size), np.empty(module.support_size), np.empty(module.certainty_size)
    counts, anchored, solving_seconds = module.align_and_weigh(
        *(render.planes, camera_arguments(render.camera), render.solid),
        *(levels, 1 << plan.levels[0].level, plan.covered),
        *(camera_arguments(start), framing(start, plan.to_photo), plan.anchors, Warp(plan.readout).values),
        *(plan.held, ITERATIONS, ALIKE, MIN_POINTS, RIDGE),
        *(poses, records, torch.get_num_threads()),
    )
    return Round(
        start if plan.held else solved_camera(poses[0], start.pinhole),
        solved_camera(poses[1], start.pinhole),
        [
            Alignment(each.level, *room.first(count))
            for each, room, count in zip(plan.levels, rooms, counts, strict=True)
        ],
        ViewSupport.from_record(records[0]),
        ViewSupport.from_record(records[1]) if plan.anchors else None,
        Certainty.from_record(records[2]),
        anchored,
        solving_seconds,
    )
