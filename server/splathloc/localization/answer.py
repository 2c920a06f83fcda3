"""From the winning hypothesis to what the caller gets."""

from splathloc.localization.decide import is_credible
from splathloc.localization.hypothesis import Hypothesis, measured_gravity
from splathloc.localization.query.camera_prior import LensSeen
from splathloc.localization.results import EvidenceKind, Localized
from splathloc.localization.score import log_odds


def answer(leader: Hypothesis, confidence: float) -> Localized:
    query, info, route = leader.search.query, leader.search.block.info, leader.route
    if len(query.present) == 1 and leader.estimate.unaided:
        alone = Hypothesis.of(leader.estimate.unaided, leader.search, None)
        if is_credible(alone) and alone.is_precise:
            leader = alone  # earlier frames have chosen the place, and would only add their drift
    estimate, evidence, pose = leader.estimate, leader.evidence, leader.pose
    if gravity := measured_gravity(query.request, info):
        pose = pose.seeing_direction(*gravity)
    by_patches, by_keypoints = (log_odds(evidence.of_one_kind(keypoints=each)) for each in (False, True))
    kind = EvidenceKind.KEYPOINTS if by_keypoints > by_patches else EvidenceKind.PATCHES
    kind = EvidenceKind.BOTH if min(by_patches, by_keypoints) > 0 else kind
    support = (
        evidence.keypoints if evidence.keypoints and kind is EvidenceKind.KEYPOINTS else evidence.patches
    )
    view, camera, seen = estimate.candidate.view, query.own.camera, None
    if estimate.calibration and not view.mount.index:
        camera = view.camera_with(estimate.camera.pinhole)
        seen = LensSeen(query.request.camera, view.plan.camera, estimate.calibration.posterior.measured)
    return Localized(
        world_from_camera=pose.pose,
        covariance=pose.covariance,
        inliers=support.inliers,
        reprojection_error=support.error * view.plan.camera.pinhole.fx / view.plan.pinhole.fx,
        camera=camera,
        route=route,
        seconds=view.stopwatch.seconds,
        evidence=kind,
        confirmed_share=support.agreement,
        geopose=info.earth.geopose(pose.pose) if info.earth else None,
        geopose_accuracy=info.earth.accuracy(pose.pose.translation, pose.covariance) if info.earth else None,
        confidence=confidence,
        lens_seen=seen,
    )
