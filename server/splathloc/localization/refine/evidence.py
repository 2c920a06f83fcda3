"""How well the image supports a pose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from splathloc.geometry.rectify import bending
from splathloc.geometry.solver import PosedCamera
from splathloc.kernels.evidence import ViewSupport
from splathloc.kernels.patches import Alignment
from splathloc.localization.propose.candidate import Candidate
from splathloc.localization.propose.keypoint_matches import KeypointMatches
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.camera import Calibration

HOPELESS = 0.075  # an agreement under which further rounds of patches would be wasted
CLOSE = 0.8  # one from which the render is right nearly everywhere, and keypoints would add nothing
_MISCENTRED = 0.002  # radians. About three times as much would pass for a turn of the camera


@dataclass(frozen=True)
class Support:
    """What one kind of correspondence says for a pose, over one view or those of a rig."""

    inliers: int
    inlier_ratio: float
    agreement: float  # the share of the image's texture that they confirm, in a rig's best view
    spread: float  # the share of the image's regions that hold some
    error: float  # their median, in pixels
    tiles: Mapping[int, np.ndarray]  # of each of the query's photos, as in `ViewSupport`

    @classmethod
    def of(cls, views: Sequence[tuple[QueryView, ViewSupport]]) -> "Support":
        """The best view speaks for a rig, so that one which shows nothing does no harm."""
        supports = [support for _, support in views]
        best = max(supports, key=lambda support: support.agreement)
        inliers = sum(each.inliers for each in supports)
        tiles = {view.mount.index: support.tiles for view, support in views}
        return cls(inliers, best.inlier_ratio, best.agreement, best.spread, best.error, tiles)


@dataclass(frozen=True)
class Evidence:
    patches: Support
    keypoints: Support | None  # if any were matched
    smeared: bool  # whether the image looked blurred, so that the render was smeared to match
    recognised: float = 0.0  # landmarks, beside keypoints: see `LandmarkMatcher.recognised`
    runner_up: int = 0  # the keypoint inliers of the best other place
    looseness: float = 0.0  # the rotation's standard deviation, as a share of what is allowed

    def of_one_kind(self, keypoints: bool) -> "Evidence":
        nothing = Support(0, 0, 0, 0, np.inf, {})
        return replace(self, patches=nothing) if keypoints else replace(self, keypoints=None, recognised=0.0)


@dataclass(frozen=True, eq=False)
class Observation:
    """What one view has matched."""

    view: QueryView
    at: PosedCamera  # where its patches put it
    levels: list[Alignment]  # of one render, finest first
    matches: KeypointMatches | None


@dataclass(frozen=True, eq=False)
class Estimate:
    """A refined candidate."""

    candidate: Candidate
    camera: PosedCamera  # the answer
    covariance: np.ndarray  # (6, 6) of a step of it, if the camera and the map were exact
    depth: float  # the median, of the points that it rests on
    calibration: Calibration | None  # of the candidate's own view, unless the pose is hopeless
    evidence: Evidence
    settled: bool  # whether another round would tell nothing new, or there was no time for one
    observation: Observation
    unaided: "Estimate | None" = None  # the same before a rig's other views joined in
    unconfirmed: tuple[Observation, ...] = ()  # those views that show nothing mapped, or another place

    @property
    def level(self) -> int:
        """The finest that its patches were aligned at: 0 is full size, and 1 is half."""
        return self.observation.levels[0].level

    @property
    def lens_is_corrected(self) -> bool:
        view = self.candidate.view
        return view.lenses_differ(self.camera.pinhole, view.plan.pinhole)

    @property
    def is_misrectified(self) -> bool:
        """Whether the lens's distortion was removed about so wrong a centre that it has to be done again."""
        view = self.candidate.view
        shift = np.hypot(*view.error_of(self.camera.pinhole)[1:3])
        return bool(shift and shift * abs(bending(view.plan.camera)) > _MISCENTRED)


def inflation(evidence: Evidence) -> float:
    """Beside keypoints, patches count less as the render fails, which widens a covariance too much."""
    return (
        1 / float(np.interp(evidence.patches.agreement, (0.4, 0.8), (0.15, 1.0)))
        if evidence.keypoints
        else 1.0
    )
