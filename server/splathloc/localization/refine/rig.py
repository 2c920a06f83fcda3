"""Brings a rig's other views to an estimate that one view has made, and solves them all as one body."""

from collections.abc import Sequence
from dataclasses import replace

from splathloc.geometry.rig_solver import polish_rig, steps_of
from splathloc.geometry.solver import Correspondences, Warp, image_distance
from splathloc.kernels.evidence import WeighedView, keypoint_support, patch_support, pose_certainty
from splathloc.localization.propose.candidate import Candidate
from splathloc.localization.refine.evidence import Estimate, Observation, Support
from splathloc.localization.refine.patch_alignment import (
    LOSS_SCALE,
    Patches,
    coarsest_level,
    loss_scales,
    shrunk,
)
from splathloc.localization.render import MapRenderer
from splathloc.localization.results import Stage

_LEVELS = range(1, 3)  # half size is a third of the work, and several views make up the precision
_ROUNDS = 3
_SETTLED = 3.0  # pixels by which the solve has moved a view from where it was rendered
_OF_BEST_VIEW, _CONFIRMS = (
    0.4,
    35,
)  # a view confirms the pose with this much of the best agreement, or keypoints


def solve_rig(
    renderer: MapRenderer, lead: Estimate, companions: Sequence[Candidate], keypoint_weight: float
) -> Estimate:
    """`companions` stand where the lead's pose puts them."""
    seen = [
        lead.observation,
        *(Observation(c.view, c.camera, [], c.keypoints) for c in companions),
    ]
    for _ in range(_ROUNDS):
        before, seen = seen, _round(renderer, seen, keypoint_weight)
        moves = [
            image_distance(old.at, new.at, new.levels[0].usable.points)
            for old, new in zip(before[1:], seen[1:], strict=True)
            if len(new.levels[0].usable)
        ]
        if settled := max(moves, default=0) < _SETTLED:
            break
    with seen[0].view.stopwatch.stage(Stage.SOLVE):
        return replace(_weighed(lead, seen), settled=lead.settled or (settled and bool(moves)))


def _weighed(lead: Estimate, seen: list[Observation]) -> Estimate:
    patches = {each.view: patch_support(each.levels, each.at, each.view.to_photo) for each in seen}
    keypoints = {
        each.view: keypoint_support(
            each.matches.uncertain, each.view.keypoint_pixels, each.at, each.view.to_photo
        )
        for each in seen
        if each.matches
    }
    views = [
        WeighedView(
            each.levels[0].usable,
            each.matches.near(each.at) if each.matches else None,
            each.at,
            Warp(each.view.readout),
            None if each is seen[0] else steps_of(each.at, seen[0].at),
        )
        for each in seen
    ]
    certainty, together = pose_certainty(views, LOSS_SCALE), Support.of([*patches.items()])
    return replace(
        lead,
        camera=seen[0].at,
        covariance=certainty.covariance,
        depth=certainty.depth,
        evidence=replace(
            lead.evidence, patches=together, keypoints=Support.of([*keypoints.items()]) if keypoints else None
        ),
        observation=seen[0],
        unaided=lead,
        unconfirmed=tuple(
            each
            for each in seen
            if patches[each.view].agreement < _OF_BEST_VIEW * together.agreement
            and not (each.matches and keypoints[each.view].inliers >= _CONFIRMS)
        ),
    )


def _correspondences(seen: Observation, keypoint_weight: float) -> Correspondences:
    patches = seen.levels[0].usable
    return patches + seen.matches.near(seen.at).scaled(keypoint_weight) if seen.matches else patches


def _round(renderer: MapRenderer, seen: list[Observation], keypoint_weight: float) -> list[Observation]:
    """The lead keeps its correspondences, and each of the others is rendered once."""
    stopwatch = seen[0].view.stopwatch
    top = min(coarsest_level(each.view.pinhole, _LEVELS[-1]) for each in seen[1:])
    levels = _LEVELS if top == _LEVELS[-1] else range(top + 1)
    with stopwatch.stage(Stage.RENDER):
        renders = [
            renderer.grey_view(each.at.camera_from_map, shrunk(each.at.pinhole, levels[0]))
            for each in seen[1:]
        ]
    patches = [Patches(each.view, render, levels[0]) for each, render in zip(seen[1:], renders, strict=True)]
    for level in reversed(levels):
        seen = seen[:1] + [
            replace(each, levels=[own.aligned(level, each.at)])
            for each, own in zip(seen[1:], patches, strict=True)
        ]
        with stopwatch.stage(Stage.SOLVE):
            cameras = polish_rig(
                [_correspondences(each, keypoint_weight) for each in seen],
                [each.at for each in seen],
                loss_scales(level, levels),
            )
        seen = [replace(each, at=camera) for each, camera in zip(seen, cameras, strict=True)]
    return seen
