from dataclasses import replace

import numpy as np
import pytest

from splathloc.geometry.rig_solver import steps_of
from splathloc.geometry.solver import isotropic
from splathloc.kernels.evidence import WeighedView, keypoint_support, patch_support, pose_certainty
from splathloc.kernels.matches import Tolerances, UncertainMatches
from splathloc.kernels.patches import Alignment, PatchFits
from tests.geometry.test_solver import TRUTH, WARP, matches
from tests.kernels import plain_evidence as plain

pytestmark = pytest.mark.kernels
TO_PHOTO = np.array([[0.001, 0.0005, -0.1], [-0.0005, 0.003, 0.1]])  # some pixels land outside


def level(index):
    """Its patches fit in the image's left part."""
    random, exact = np.random.default_rng(index), matches(0)
    pixels = random.normal(exact.pixels, np.where(exact.pixels[:, :1] < 400, 1.0, 40.0))
    whitening, weights = random.uniform(0.2, 2, (len(exact), 3)), random.random(len(exact))
    fits = PatchFits(np.sqrt(random.random((len(exact), 8), np.float32)))
    return Alignment(index, replace(exact, pixels=pixels, whitening=whitening, weights=weights), fits)


@pytest.mark.parametrize("indices", [(0,), (0, 1, 2), (1, 2)])
def test_the_support_of_patches_equals_its_plain_twin(isa, indices):
    levels = list(map(level, indices))
    support = patch_support(levels, TRUTH, TO_PHOTO, isa)
    plain.assert_same(support, plain.patch_support(levels, TRUTH, TO_PHOTO))
    assert 0 < support.agreement < support.spread < 1


def test_the_support_of_keypoints_equals_its_plain_twin(isa):
    found, random = level(0).found, np.random.default_rng(0)
    keypoints = random.integers(0, 500, 900)
    points = random.normal(found.points[keypoints], 0.002)
    uncertain = keypoints, found.pixels[keypoints], points, 0.01 * points, random.random(900) < 0.8
    matched = UncertainMatches(*uncertain, Tolerances(1.5, 4, 5, 12))
    support = keypoint_support(matched, found.pixels, TRUTH, TO_PHOTO, isa)
    plain.assert_same(support, plain.keypoint_support(matched, found.pixels, TRUTH, TO_PHOTO))
    assert 0 < support.score < support.inliers < 500


def test_an_error_along_a_patchs_edge_does_not_count(isa):
    points, fits = matches(0).points[:1], PatchFits(np.ones((1, 8), np.float32))
    found = isotropic(TRUTH.project(points) + np.array([3.0, 4]), points, 0.7)
    for whitening, error in (([1, 0, 1], 5), ([2, 0, 0], 3 * 2**0.5), ([0.8, -0.6, 0], 0)):
        found.whitening[0] = whitening
        support = patch_support([Alignment(0, found, fits)], TRUTH, TO_PHOTO, isa)
        assert support.typical_error == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize("count", [1, 2])
def test_the_certainty_equals_its_plain_twin(isa, count):
    beside = TRUTH.moved(np.array([0.002, 0, 0, 0, 0.001, 0]))
    views = [
        WeighedView(level(0).usable, level(1).found, TRUTH, WARP),
        WeighedView(level(2).usable, None, beside, WARP, steps_of(beside, TRUTH)),
    ][:count]
    plain.assert_same(pose_certainty(views, 1.2, isa), plain.pose_certainty(views, 1.2))


def test_without_correspondences_nothing_is_supported_or_certain(isa):
    nothing = Alignment(0, level(0).found[np.arange(0)], PatchFits(np.zeros((0, 8), np.float32)))
    support = patch_support([nothing], TRUTH, TO_PHOTO, isa)
    assert support[:5] == (0, 0, 0, 0, np.inf)
    assert np.isnan(support.tiles).all()
    certainty = pose_certainty([WeighedView(nothing.found, None, TRUTH, WARP)], 1.2, isa)
    assert certainty.covariance.diagonal().min() > 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_a_degenerate_pixel_is_no_inlier(isa, value):
    own = level(0)
    own.found.pixels[:] = value
    support = patch_support([own], TRUTH, TO_PHOTO, isa)
    assert support.inliers == support.agreement == 0
