"""The limits within which a pose is believed."""

import math

import numpy as np

from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.results import EvidenceKind, Reason

_MIN_INLIERS = 40
_MIN_INLIER_RATIO = 0.15  # heavy motion blur leaves little more
# By the diagonal field of view, in degrees. A wide image that is 40% hidden scores little more than 0.3.
# A narrow one may show a single repeating texture, which agrees by chance.
_FIELDS, _MIN_AGREEMENTS = (35, 55), (0.65, 0.3)
# Blurring the render hides the detail that tells one place from another with the same furniture.
_MIN_SMEARED_AGREEMENT = 0.45
_MIN_SPREAD = 0.3
_MAX_CORRECTION = 1.5  # pixels of the finest level
_MIN_KEYPOINTS = 35  # distinct inliers; photos of other places reach 25
_MIN_KEYPOINT_AGREEMENT = 0.15
# Standard deviations, in scene depths and in radians. A pose 0.1 depths or 10 degrees off is then a
# five-sigma event, or a three-sigma one from afar.
_MAX_SIGMA, _MAX_ANGULAR_SIGMA = 0.02, np.radians(2.0)
_FAR = 1.6  # scene depths up to which the limit grows with the distance of what the camera sees


def objection(estimate: Estimate) -> Reason | None:
    """Why the pose is not to be returned, if anything. Either kind of evidence can carry it."""
    evidence = estimate.evidence
    if not keypoints_confirm(estimate) and (reason := _objection_of_patches(estimate)):
        return (
            Reason.WEAK_MATCHES
            if evidence.keypoints and evidence.keypoints.inliers >= _MIN_KEYPOINTS
            else reason
        )
    position, rotation = np.sqrt(evidence.covariance.diagonal().reshape(2, 3).sum(1))
    # Splats draw what is far away at almost any depth. With nothing else to go by, the limit shrinks instead.
    allowance = min(max(evidence.depth, 1.0), _FAR) if estimate.triangulated else 1 / max(1.0, evidence.depth)
    if not (position < _MAX_SIGMA * allowance and rotation < _MAX_ANGULAR_SIGMA):
        return Reason.WEAK_MATCHES
    return None


def is_confirmed(estimate: Estimate) -> bool:
    """Whether the image bears out the place, however uncertain the pose."""
    return keypoints_confirm(estimate) or not _objection_of_patches(estimate)


def evidence_kind(estimate: Estimate) -> EvidenceKind:
    """Of a pose that is accepted."""
    if not keypoints_confirm(estimate):
        return EvidenceKind.PATCHES
    return EvidenceKind.KEYPOINTS if _objection_of_patches(estimate) else EvidenceKind.BOTH


def keypoints_confirm(estimate: Estimate) -> bool:
    own = estimate.evidence.keypoints
    return (
        own is not None and own.inliers >= _MIN_KEYPOINTS and own.total_agreement >= _MIN_KEYPOINT_AGREEMENT
    )


def _objection_of_patches(estimate: Estimate) -> Reason | None:
    pinhole, own = estimate.aligned.pinhole, estimate.evidence.patches
    if estimate.evidence.is_hopeless:
        return Reason.NO_SIMILAR_VIEW
    field = 2 * math.degrees(math.atan(math.hypot(pinhole.width, pinhole.height) / (2 * pinhole.fx)))
    needed = float(np.interp(field, _FIELDS, _MIN_AGREEMENTS))
    if estimate.smeared and not (estimate.evidence.keypoints or estimate.candidate.near):
        needed = max(needed, _MIN_SMEARED_AGREEMENT)
    if own.agreement < needed or own.inlier_ratio < _MIN_INLIER_RATIO:
        return Reason.RENDER_DISAGREES
    if own.inliers < _MIN_INLIERS or own.spread < _MIN_SPREAD:
        return Reason.WEAK_MATCHES
    if not (estimate.settled and estimate.correction < _MAX_CORRECTION):
        return Reason.UNSTABLE
    return None
