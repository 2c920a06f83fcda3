"""How well the image supports a pose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from splathloc.geometry.rig_solver import steps_of
from splathloc.geometry.solver import Correspondences, PosedCamera
from splathloc.kernels.evidence import (
    Certainty,
    ViewSupport,
    WeighedView,
    keypoint_support,
    patch_support,
    pose_certainty,
)
from splathloc.kernels.patches import Alignment
from splathloc.kernels.round import Round
from splathloc.localization.matching.keypoint_matches import KeypointMatches
from splathloc.localization.query.request import MAX_VIEWS
from splathloc.localization.query.view import QueryView
from splathloc.localization.refinement.patch_alignment import LOSS_SCALE

_HOPELESS = 0.075  # a quarter of the least agreement that is accepted


@dataclass(frozen=True)
class Support:
    """What one kind of correspondence says for a pose, over one view or those of a rig."""

    inliers: int
    inlier_ratio: float
    agreement: float  # the share of the image's texture that they confirm
    spread: float  # the share of the image's regions that hold some
    error: float  # their median, in pixels
    tiles: np.ndarray  # (MAX_VIEWS, T) how far each tile of each photo is confirmed, 0 to 1. NaN if untested
    score: float = 0.0  # of keypoints, for comparing two poses of one place
    others_agreement: float = 0.0  # summed over a rig's other views. `agreement` is its best view's

    @property
    def total_agreement(self) -> float:
        return self.agreement + self.others_agreement


@dataclass(frozen=True, eq=False)
class Observation:
    """What one view has matched."""

    view: QueryView
    at: PosedCamera
    levels: list[Alignment]  # of one render, finest first
    matches: KeypointMatches | None

    @cached_property
    def near_keypoints(self) -> Correspondences | None:
        return self.matches.near(self.at) if self.matches else None

    def correspondences(self, keypoint_weight: float = 1.0) -> Correspondences:
        patches, keypoints = self.levels[0].usable, self.near_keypoints
        return patches + keypoints.scaled(keypoint_weight) if keypoints else patches

    @cached_property
    def patches(self) -> Support:
        return _in_rig(self.view, patch_support(self.levels, self.at, self.view.to_photo))

    @cached_property
    def keypoints(self) -> Support | None:
        if not self.matches:
            return None
        view = self.view
        return _in_rig(
            view, keypoint_support(self.matches.uncertain, view.keypoint_pixels, self.at, view.to_photo)
        )


@dataclass(frozen=True)
class Evidence:
    patches: Support
    keypoints: Support | None  # if any were matched
    covariance: np.ndarray  # (6, 6) of a step of the pose
    depth: float  # the median, of the points that it rests on
    zoom: float  # log of the factor on the focal length that would fit best
    zoom_sigma: float
    step_per_zoom: np.ndarray  # (6,) how far an error in the focal length moves the pose

    @property
    def is_hopeless(self) -> bool:
        """Whether further rounds of patches would be wasted."""
        return self.patches.agreement < _HOPELESS


def evidence_of(view: QueryView, done: Round) -> Evidence:
    keypoints = _in_rig(view, done.keypoints) if done.keypoints else None
    return Evidence(_in_rig(view, done.patches), keypoints, **done.certainty._asdict())


def weigh(observations: Sequence[Observation]) -> Evidence:
    """For the views of one rig."""
    keypoints = [each.keypoints for each in observations if each.keypoints]
    return Evidence(
        _together([each.patches for each in observations]),
        _together(keypoints) if keypoints else None,
        **certainty_of(observations, free_focal=False)._asdict(),
    )


def certainty_of(observations: Sequence[Observation], free_focal: bool) -> Certainty:
    """Steps are those of the first."""
    views = [
        WeighedView(
            each.levels[0].usable, each.near_keypoints, each.at, steps_of(each.at, observations[0].at)
        )
        for each in observations
    ]
    return pose_certainty(views, LOSS_SCALE, free_focal)


def _together(supports: list[Support]) -> Support:
    """The best view speaks for a rig, so that one which shows nothing does no harm."""
    if len(supports) == 1:
        return supports[0]
    best = max(supports, key=lambda support: support.agreement)
    return replace(
        best,
        inliers=sum(support.inliers for support in supports),
        score=sum(support.score for support in supports),
        tiles=reduce(np.fmax, (support.tiles for support in supports)),
        others_agreement=sum(support.agreement for support in supports if support is not best),
    )


def _in_rig(view: QueryView, own: ViewSupport) -> Support:
    tiles = np.full((MAX_VIEWS, len(own.tiles)), np.nan)
    tiles[view.mount.index] = own.tiles
    return Support(own.inliers, own.inlier_ratio, own.agreement, own.spread, own.error, tiles, own.score)
