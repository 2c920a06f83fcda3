"""Brings a rig's other views to an estimate that one view has made, and solves them all as one body."""

from collections.abc import Sequence
from dataclasses import replace

from splathloc.geometry.rig_solver import polish_rig
from splathloc.geometry.solver import PosedCamera, image_distance
from splathloc.localization.matching.map_view import MapRenderer
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.evidence import Observation, weigh
from splathloc.localization.refinement.patch_alignment import Patches, coarsest_level, loss_scales, shrunk
from splathloc.localization.results import Stage
from splathloc.localization.retrieval.candidate import Candidate

_LEVELS = range(1, 3)  # half size is a third of the work, and several views make up the precision
_ROUNDS = 3
_SETTLED = 3.0  # pixels by which the solve has moved a view from where it was rendered


def solve_rig(
    renderer: MapRenderer, lead: Estimate, companions: Sequence[Candidate], keypoint_weight: float
) -> Estimate:
    """`companions` stand where the lead's pose puts them."""
    seen = [
        lead.observations[0],
        *(Observation(c.view, PosedCamera(c.viewpoint, c.view.pinhole), [], c.keypoints) for c in companions),
    ]
    for _ in range(_ROUNDS):
        before, seen = seen, _round(renderer, seen, keypoint_weight)
        moves = [
            image_distance(old.at, new.at, new.levels[0].usable.points)
            for old, new in zip(before[1:], seen[1:], strict=True)
            if len(new.levels[0].usable)
        ]
        if max(moves, default=0) < _SETTLED:
            break
    with seen[0].view.stopwatch.stage(Stage.SOLVE):
        evidence = weigh(seen)
    return replace(
        lead, camera=seen[0].at, aligned=seen[0].at, evidence=evidence, observations=tuple(seen), unaided=lead
    )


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
                [each.correspondences(keypoint_weight) for each in seen],
                [each.at for each in seen],
                loss_scales(level, levels),
            )
        seen = [replace(each, at=camera) for each, camera in zip(seen, cameras, strict=True)]
    return seen
