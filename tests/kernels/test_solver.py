from dataclasses import replace

import numpy as np
import pytest

from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.geometry.solver import LinearSystem, PosedCamera, isotropic, ransac
from splathloc.kernels.solver import (
    errors_across_edges,
    normal_matrices,
    polish,
    ransac_near,
    ransac_over_focals,
    reprojection_errors,
    whitening_with_slack,
)
from tests.geometry.test_solver import TRUTH, matches

pytestmark = pytest.mark.kernels
START = TRUTH.moved(np.array([0.01, 0, -0.02, 0.005, 0.01, 0, 0.02]))
ASIDE = from_step([0.4, 0.1, -0.25, 0, -0.35, 2.0]) @ TRUTH.camera_from_map


def weighted():
    random = np.random.default_rng(1)
    found = matches(0.3)[np.arange(599)]
    return replace(found, whitening=random.uniform(0.2, 2, (599, 3)), weights=random.random(599))


def noisy(outliers):
    found = matches(outliers)
    return replace(found, pixels=found.pixels + np.random.default_rng(2).normal(0, 1, found.pixels.shape))


@pytest.mark.parametrize("free_focal", [False, True])
def test_a_solve_equals_its_plain_twin(isa, free_focal):
    expected = START.moved(LinearSystem(weighted(), START).solve(6 + free_focal, (8, 3, 1)))
    camera = polish(weighted(), START, free_focal, (8, 3, 1), isa)
    np.testing.assert_allclose(camera.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-10)
    assert camera.pinhole.fx == pytest.approx(expected.pinhole.fx, rel=1e-10)


def test_a_solve_leaves_out_what_lies_beyond_its_reach(isa):
    found = weighted()
    errors = reprojection_errors(found.pixels, found.points, START, isa)
    np.testing.assert_allclose(errors, START.errors(found), atol=1e-9)
    expected = START.moved(LinearSystem(found[errors < 20], START).solve(6, (50,)))
    camera = polish(found, START, False, (50,), isa, reach=20)
    np.testing.assert_allclose(camera.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-10)
    unmoved = polish(found, START, False, (50,), isa, reach=np.sort(errors)[4])
    np.testing.assert_array_equal(unmoved.camera_from_map.matrix, START.camera_from_map.matrix)


def test_a_points_slack_widens_its_error_along_the_line_that_it_projects_to(isa):
    points = weighted().points
    slack = np.random.default_rng(0).normal(0, 0.02, points.shape)
    smears = (START.project(points + 1e-6 * slack) - START.project(points)) / 1e-6
    covariances = 1.5**2 * np.eye(2) + smears[:, :, None] * smears[:, None]
    factors = np.linalg.cholesky(np.linalg.inv(covariances))
    expected = factors[:, [0, 1, 1], [0, 0, 1]]
    np.testing.assert_allclose(whitening_with_slack(points, slack, START, 1.5, isa), expected, atol=1e-5)


def test_each_regions_normal_matrix_equals_its_plain_twin(isa):
    found = weighted()
    matrices, total = normal_matrices(found, START, 2.0, np.array([[200.0, 1e4], [100.0, 300.0]]), isa)
    x, y = found.pixels.T
    system = LinearSystem(found, START)
    weights = system.weights(np.zeros(6), 2.0)
    assert total == pytest.approx(weights.sum())
    for region, matrix in enumerate(matrices):
        inside = 3 * np.digitize(y, [100, 300]) + (x > 200) == region
        np.testing.assert_allclose(matrix, system.normal_matrix(weights * inside), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("outliers", [0.0, 0.6, 0.9])
def test_ransac_from_a_viewpoint_well_aside_finds_what_poselib_does(isa, outliers):
    found = noisy(outliers)
    consensus = ransac_near(found, ASIDE, TRUTH.pinhole, 4, thorough=True, isa=isa)
    assert consensus.inliers >= 0.97 * ransac(found, TRUTH.pinhole, 4, thorough=True).inliers
    assert np.less(separation(consensus.camera.camera_from_map, TRUTH.camera_from_map), (0.005, 0.2)).all()


def test_ransac_places_a_long_lens_before_a_wall(isa):
    random, lens = np.random.default_rng(0), replace(TRUTH.pinhole, fx=5000, fy=5000)
    pixels = random.uniform((0, 0), (640, 480), (400, 2))
    seen = np.r_[pixels[:200] + random.normal(0, 1, (200, 2)), random.permutation(pixels[200:])]
    found = isotropic(seen, lens.lift(pixels, np.full(400, 3.0)), 1.0)
    assert ransac_near(found, from_step([0.5, 0, -2, 0, 0, 0]), lens, 4, isa=isa).inliers >= 195


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
@pytest.mark.parametrize("count", [0, 2, 40])
def test_matches_that_fix_nothing_give_no_pose(isa, value, count):
    found = isotropic(np.full((count, 2), value), np.full((count, 3), value), 1.0)
    assert ransac_near(found, Pose.identity(), TRUTH.pinhole, 4, isa=isa) is None


def test_a_focal_length_that_is_far_off_is_found():
    wrong = PosedCamera(TRUTH.camera_from_map, replace(TRUTH.pinhole, fx=375, fy=390))
    assert ransac_over_focals(noisy(0.3), wrong).pinhole.fx == pytest.approx(500, rel=0.01)


def test_an_error_along_a_patchs_edge_does_not_count(isa):
    points = matches(0).points[:3]
    found = isotropic(TRUTH.project(points) + np.array([3.0, 4]), points, 0.7)
    found.whitening[1:] = [[2, 0, 0], [0.8, -0.6, 0]]  # across x, and across the offset's own direction
    np.testing.assert_allclose(errors_across_edges(found, TRUTH, isa), [5, 3 * 2**0.5, 0], atol=1e-9)
