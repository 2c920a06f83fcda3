"""From the working pinhole and the map's frame to the user's camera and world."""

import numpy as np

from splathloc.geometry.camera import zoomed
from splathloc.geometry.correction import same_lens
from splathloc.geometry.pose import to_step
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.acceptance.hints import measured_gravity
from splathloc.localization.acceptance.rules import evidence_kind, objection
from splathloc.localization.query.prepared import PreparedQuery
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.results import EvidenceKind, Localized
from splathloc.scenes.manifest import PoseMisfit, SceneInfo

# Beside keypoints, patches are discounted as far as the render fails, which leaves the evidence's covariance
# too wide. The verdict takes it so. An answer scales it by these factors, at these agreements of the patches.
_AGREEMENTS, _CALIBRATIONS = (0.4, 0.8), (0.15, 1.0)
# Of a good calibration that the map has not been able to check. An estimated one is no better.
_FOCAL_SIGMA = 0.005
_EXIF_SIGMA = 0.025  # of the mapping camera's, when only EXIF says that the photo has it
# For a map that has not measured its own: that of poses from SfM on a hand-held video.
_USUAL_MISFIT = PoseMisfit(orbit=1e-3, forward=1e-3, aim=4e-4, roll=1e-3)


def in_world(estimate: Estimate, query: PreparedQuery, info: SceneInfo) -> Localized:
    route = estimate.candidate.route
    if len(query.present) == 1 and not objection(estimate.alone):
        estimate = estimate.alone  # earlier frames have chosen the place, and would only add their drift
    view, evidence, kind = estimate.candidate.view, estimate.evidence, evidence_kind(estimate)
    support = (
        evidence.keypoints if evidence.keypoints and kind is EvidenceKind.KEYPOINTS else evidence.patches
    )
    world_from_camera = info.frame.world_from_camera(estimate.camera_from_map)
    assumed = query.request.camera is None and not estimate.free_focal
    pose = _uncertain_pose(estimate, info, assumed).carried_to(world_from_camera)
    if gravity := measured_gravity(query.request, info):
        pose = pose.seeing_direction(*gravity)
    camera = query.own.camera if view.mount.index else view.plan.camera  # which may be a later guess
    zoom = estimate.camera.pinhole.fx / view.pinhole.fx
    return Localized(
        world_from_camera=pose.pose,
        covariance=pose.covariance,
        inliers=support.inliers,
        reprojection_error=support.error * view.plan.camera.pinhole.fx / view.pinhole.fx,
        camera=camera if zoom == 1 else zoomed(camera, zoom),
        route=route,
        seconds=view.stopwatch.seconds,
        evidence=kind,
        confirmed_share=support.agreement,
        geopose=info.earth.geopose(pose.pose) if info.earth else None,
        geopose_accuracy=info.earth.accuracy(pose.pose.translation, pose.covariance) if info.earth else None,
    )


def _uncertain_pose(estimate: Estimate, info: SceneInfo, assumed_camera: bool) -> UncertainPose:
    """Of the estimate's own view, in the world."""
    answer, evidence = estimate.camera, estimate.evidence
    misfit = info.pose_misfit or _USUAL_MISFIT
    factor = np.interp(evidence.patches.agreement, _AGREEMENTS, _CALIBRATIONS) if evidence.keypoints else 1.0
    covariance = factor * evidence.covariance + _of_mapping_poses(misfit, evidence.depth)
    checked = not estimate.free_focal and same_lens(estimate.candidate.view.plan.camera, info.mapping_camera)
    if sigma := _EXIF_SIGMA if assumed_camera else 0 if checked else _FOCAL_SIGMA:
        covariance = covariance + sigma**2 * np.outer(evidence.step_per_zoom, evidence.step_per_zoom)
    if answer is not estimate.aligned:
        gap = to_step(estimate.aligned.camera_from_map @ answer.camera_from_map.inverse())
        covariance = covariance + np.outer(gap, gap)
    to_world = np.kron(np.diag([info.scale, 1]), answer.camera_from_map.rotation.T)
    return UncertainPose(
        info.frame.world_from_camera(answer.camera_from_map), to_world @ covariance @ to_world.T
    )


def _of_mapping_poses(misfit: PoseMisfit, depth: float) -> np.ndarray:
    """(6, 6) the covariance of a step, by which the map is no truer than the poses that it was built from."""
    sideways = depth * misfit.orbit
    steps = np.diag([sideways, sideways, depth * misfit.forward, misfit.aim, misfit.aim, misfit.roll])
    steps[4, 0], steps[3, 1] = -misfit.orbit, misfit.orbit
    return steps @ steps.T
