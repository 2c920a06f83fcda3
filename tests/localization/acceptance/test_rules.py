"""Each case breaks one rule, and its twin stays just within it."""

import pytest

from splathloc import Reason
from splathloc.localization.acceptance.rules import evidence_kind, objection
from splathloc.localization.results import EvidenceKind
from tests.localization.acceptance.estimates import estimate, keypoints, sigmas


@pytest.mark.parametrize(
    ("within", "beyond", "reason"),
    [
        ({"agreement": 0.32}, {"agreement": 0.05}, Reason.NO_SIMILAR_VIEW),
        ({"agreement": 0.32}, {"agreement": 0.28}, Reason.RENDER_DISAGREES),
        ({"agreement": 0.67, "focal": 1500}, {"agreement": 0.6, "focal": 1500}, Reason.RENDER_DISAGREES),
        ({"inlier_ratio": 0.16}, {"inlier_ratio": 0.14}, Reason.RENDER_DISAGREES),
        ({"inliers": 40}, {"inliers": 39}, Reason.WEAK_MATCHES),
        ({"spread": 5 / 16}, {"spread": 4 / 16}, Reason.WEAK_MATCHES),
        ({"covariance": sigmas(0.019, 0)}, {"covariance": sigmas(0.021, 0)}, Reason.WEAK_MATCHES),
        ({"covariance": sigmas(0, 1.9)}, {"covariance": sigmas(0, 2.1)}, Reason.WEAK_MATCHES),
        ({}, {"covariance": sigmas(float("nan"), 0)}, Reason.WEAK_MATCHES),
        ({"correction": 1.4}, {"correction": 1.6}, Reason.UNSTABLE),
        ({}, {"settled": False}, Reason.UNSTABLE),
        (
            {"covariance": sigmas(0.029, 0), "depth": 1.5},
            {"covariance": sigmas(0.029, 0)},
            Reason.WEAK_MATCHES,
        ),
        (
            {"covariance": sigmas(0.009, 0), "depth": 2, "triangulated": False},
            {"covariance": sigmas(0.011, 0), "depth": 2, "triangulated": False},
            Reason.WEAK_MATCHES,
        ),
        ({}, {"covariance": sigmas(0.033, 0), "depth": 9}, Reason.WEAK_MATCHES),
    ],
)
def test_each_rule_refuses_on_its_own(within, beyond, reason):
    assert objection(estimate(**within)) is None
    assert objection(estimate(**beyond)) is reason


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"keypoints": keypoints(35, 0.15)}, None),
        ({"keypoints": keypoints(34)}, Reason.NO_SIMILAR_VIEW),
        ({"keypoints": keypoints(agreement=0.14)}, Reason.WEAK_MATCHES),
        ({"keypoints": keypoints(), "covariance": sigmas(0.021, 0)}, Reason.WEAK_MATCHES),
    ],
)
def test_keypoints_carry_a_pose_that_no_patch_confirms(changes, reason):
    assert objection(estimate(agreement=0, **changes)) is reason


def test_a_kind_of_evidence_is_named_if_it_would_do_alone():
    assert evidence_kind(estimate(keypoints=keypoints(20))) is EvidenceKind.PATCHES
    assert evidence_kind(estimate(keypoints=keypoints(), agreement=0.2)) is EvidenceKind.KEYPOINTS
    assert evidence_kind(estimate(keypoints=keypoints())) is EvidenceKind.BOTH


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"agreement": 0.35}, Reason.RENDER_DISAGREES),
        ({"agreement": 0.5}, None),
        ({"agreement": 0.35, "near": True}, None),
        ({"agreement": 0.35, "keypoints": keypoints(25, 0.1)}, None),
    ],
    ids=["alone", "most of the image", "with a prior", "with keypoints"],
)
def test_a_blurred_render_has_to_confirm_more_of_the_image(changes, reason):
    assert objection(estimate(smeared=True, **changes)) is reason
