"""One explanation of a query, in terms that hold across blocks and scenes."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.propose.candidate import SAME_PLACE
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.refine.evidence import CLOSE, Estimate, Evidence, inflation
from splathloc.localization.render import is_smeared
from splathloc.localization.results import Place, Reason, Route
from splathloc.scenes.manifest import PoseMisfit, SceneInfo

if TYPE_CHECKING:
    from splathloc.localization.propose.block_search import BlockSearch

# Standard deviations with the camera known, in scene depths and in radians. A pose 0.1 depths or 10 degrees
# off is then a five-sigma event, and still unlikely from afar.
_MAX_SIGMA, _MAX_ANGULAR_SIGMA = 0.02, np.radians(2.0)
_FAR = 2.0  # scene depths up to which the limit grows with the distance of what the camera sees
# For a map that has not measured its own: that of poses from SfM on a hand-held video.
_USUAL_MISFIT = PoseMisfit(orbit=1e-3, forward=1e-3, aim=4e-4, roll=1e-3)
_SIGMAS, _MIN_TILT = 4.0, math.radians(3.0)  # a mounting is seldom known better, whatever the sensor
_ONE_FRAME = 100.0  # a squared Mahalanobis distance, within which two scenes give the same pose
# Agreements from which no other place is searched. A repeating corridor reaches 0.4 in the wrong place.
_WITH_KEYPOINTS, _WITH_A_TRACK = 0.65, 0.45
_EDGE_OF_MAP = 0.4  # a spread under which a track rests on what few photos saw, and drifts


@dataclass(frozen=True, eq=False)
class Hypothesis:
    scene: str
    scale: float  # its scene depth, in the world's unit
    focal: float  # of the photos that its block was trained on, in pixels
    pose: UncertainPose  # world_from_camera, of the query's own camera
    evidence: Evidence
    route: Route
    tracked: bool  # whether a track has led to it
    settled: bool
    misrectified: bool
    sigmas: tuple[float, float]  # of the position and the rotation, as shares of what is allowed
    fault: (
        Reason | None
    )  # what is wrong with the request if this is the explanation, such as a mirrored image
    excluded: Reason | None  # the hint of the caller's that it contradicts
    estimate: Estimate
    search: "BlockSearch"
    ruled_out: bool = False  # by an earlier frame of its stream

    @classmethod
    def of(cls, estimate: Estimate, search: "BlockSearch", fault: Reason | None) -> Self:
        block, query, candidate = search.block, search.query, estimate.candidate
        pose = uncertain_pose(estimate, search)
        position, rotation = np.sqrt(estimate.covariance.diagonal().reshape(2, 3).sum(1))
        # Splats draw what is far away at almost any depth. Without landmarks, the limit shrinks instead.
        triangulated = block.scene.landmarks and block.scene.landmarks.triangulated
        allowance = min(max(estimate.depth, 1.0), _FAR) if triangulated else 1 / max(1.0, estimate.depth)
        sigmas = position / (_MAX_SIGMA * allowance), rotation / _MAX_ANGULAR_SIGMA
        # A rig's views would each need their own correction, and their poses in it came with the calibration.
        in_rig = estimate.unaided is not None and estimate.unaided.lens_is_corrected
        if in_rig or (estimate.calibration and estimate.calibration.posterior.contradicted):
            fault = fault or Reason.FOCAL_MISMATCH
        outside = (
            query.region and query.region.beyond(block.info.frame.points_to_map(pose.pose.translation)) > 0
        )
        made = cls(
            search.scene,
            block.info.scale,
            block.info.focal,
            pose,
            replace(estimate.evidence, looseness=sigmas[1]),
            candidate.route,
            candidate.route is Route.PRIOR and query.request.tracking is not None,
            estimate.settled,
            estimate.is_misrectified,
            sigmas,
            fault,
            Reason.OUTSIDE_RADIUS if outside else _against_gravity(pose, query.request, block.info),
            estimate,
            search,
        )
        known = [place.ruled_out for place in query.request.places if made.is_place(place)]
        return replace(made, ruled_out=True) if known and all(known) else made

    @property
    def is_precise(self) -> bool:
        return self.sigmas[0] < 1 and self.sigmas[1] < 1

    @property
    def needs_no_search(self) -> bool:
        """Whether it fits so well that only a place that is known to look alike could rival it."""
        patches, tracking = self.evidence.patches, self.search.query.request.tracking
        if self.tracked:
            return (
                tracking is Tracking.FOLLOW
                and patches.agreement >= _WITH_A_TRACK
                and patches.spread >= _EDGE_OF_MAP
            )
        if self.evidence.keypoints:
            return patches.agreement >= _WITH_KEYPOINTS
        return patches.agreement >= CLOSE and not is_smeared(self.search.block.info)

    def is_place(self, place: Place) -> bool:
        return place.scene == self.scene and self.is_at(place.pose.pose, place.pose.covariance)

    def is_at(self, world_from_camera: Pose, covariance: np.ndarray | float = 0.0) -> bool:
        """Whether that pose, with that covariance, is this answer and not another explanation."""
        tolerance = np.repeat([SAME_PLACE[0] * self.scale, math.radians(SAME_PLACE[1])], 3)
        spread = 9 * (self.pose.covariance + covariance) + np.diag(tolerance**2)
        if np.sum((self.pose.pose.translation - world_from_camera.translation) ** 2) > spread[:3, :3].trace():
            return False
        error = self.pose.error_to(world_from_camera)
        return all(
            error[own] @ np.linalg.solve(spread[own, own], error[own]) < 1 for own in (np.s_[:3], np.s_[3:])
        )

    def agrees_with(self, other: "Hypothesis") -> bool:
        """Two maps of a place may share a frame. Unrelated ones have like coordinates, but not closely."""
        if self.fault != other.fault or not self.is_at(other.pose.pose, other.pose.covariance):
            return False
        return self.scene == other.scene or self.misfit_to(other) < _ONE_FRAME

    def misfit_to(self, other: "Hypothesis") -> float:
        """The squared Mahalanobis distance between the two poses."""
        error = self.pose.error_to(other.pose.pose)
        return float(error @ np.linalg.solve(self.pose.covariance + other.pose.covariance, error))


def uncertain_pose(estimate: Estimate, search: "BlockSearch") -> UncertainPose:
    """Of the query's own camera in the world, with the errors of the camera, the map and its registration."""
    info, pose = search.block.info, estimate.camera.camera_from_map
    covariance = estimate.covariance / inflation(estimate.evidence)
    covariance = covariance + _of_mapping_poses(info.pose_misfit or _USUAL_MISFIT, estimate.depth)
    if estimate.calibration:
        covariance = covariance + estimate.calibration.covariance
    to_world = np.zeros((6, 6))
    to_world[:3, :3], to_world[3:, 3:] = info.scale * pose.rotation.T, pose.rotation.T
    covariance = to_world @ covariance @ to_world.T + np.diag(
        np.repeat(search.block.registration_sigma, 3) ** 2
    )
    own = info.frame.world_from_camera(estimate.candidate.view.pinhole_from_rig.inverse() @ pose)
    return UncertainPose(info.frame.world_from_camera(pose), covariance).carried_to(own)


def measured_gravity(query: Query, info: SceneInfo) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Down in the camera and in the world as unit vectors, and by how many radians they may differ."""
    if query.gravity is None or query.gravity_sigma_deg is None or info.up is None:
        return None
    down = query.gravity / np.abs(query.gravity).max()
    sigma = math.hypot(math.radians(query.gravity_sigma_deg), info.up.sigma)
    return down / np.linalg.norm(down), -np.array(info.up.direction), sigma


def _against_gravity(pose: UncertainPose, query: Query, info: SceneInfo) -> Reason | None:
    if (measured := measured_gravity(query, info)) is None:
        return None
    in_camera, in_world, sigma = measured
    tilt = math.acos(np.clip(in_world @ pose.pose.rotation @ in_camera, -1, 1))
    allowed = max(_MIN_TILT, _SIGMAS * math.sqrt(sigma**2 + pose.covariance[3:, 3:].trace()))
    return Reason.GRAVITY_MISMATCH if tilt > allowed else None


def _of_mapping_poses(misfit: PoseMisfit, depth: float) -> np.ndarray:
    """(6, 6) the covariance of a step, by which the map is no truer than the poses that it was built from."""
    sideways = depth * misfit.orbit
    steps = np.diag([sideways, sideways, depth * misfit.forward, misfit.aim, misfit.aim, misfit.roll])
    steps[4, 0], steps[3, 1] = -misfit.orbit, misfit.orbit
    return steps @ steps.T
