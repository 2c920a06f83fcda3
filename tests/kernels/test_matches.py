import numpy as np
import pytest

from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.geometry.solver import LinearSystem, PosedCamera, isotropic
from splathloc.kernels.matches import (
    Tolerances,
    UncertainMatches,
    errors_with_slack,
    near_correspondences,
    solve_with_slack,
)
from splathloc.kernels.solver import best_hypothesis, ransac_near
from tests.geometry.test_solver import TRUTH
from tests.kernels.test_solver import noisy

pytestmark = pytest.mark.kernels


def matched(pixels, points, slack, keypoints=None, near=np.inf, displaced=0.0):
    keypoints = np.arange(len(pixels)) if keypoints is None else keypoints
    tolerances = Tolerances(1.5, 4.0, near, displaced)
    return UncertainMatches(keypoints, pixels, points, slack, np.ones(len(pixels), bool), tolerances)


def test_a_points_slack_widens_its_error_along_the_line_that_it_projects_to(isa):
    pixels, points = noisy(0).pixels, noisy(0).points
    slack = np.random.default_rng(0).normal(0, 0.01, points.shape)
    smears = (TRUTH.project(points + 1e-6 * slack) - TRUTH.project(points)) / 1e-6
    covariances = 1.5**2 * np.eye(2) + smears[:, :, None] * smears[:, None]
    residuals = pixels - TRUTH.project(points)
    whitened = np.linalg.solve(covariances, residuals[..., None])[..., 0]
    surprise = np.sum(residuals * whitened, 1) + np.log(np.linalg.det(covariances) / 1.5**4)
    np.testing.assert_allclose(
        errors_with_slack(matched(pixels, points, slack), TRUTH, isa), 1.5 * surprise**0.5, 1e-4
    )

    slid_pixels, slid, whitening, _ = vars(
        near_correspondences(matched(pixels, points, slack), TRUTH, isa)
    ).values()
    np.testing.assert_allclose(slid, points + np.sum(smears * whitened, 1, keepdims=True) * slack, atol=1e-7)
    np.testing.assert_allclose(slid_pixels - TRUTH.project(slid), residuals, atol=1e-9)
    factors = np.linalg.cholesky(np.linalg.inv(covariances))
    np.testing.assert_allclose(whitening, factors[:, [0, 1, 1], [0, 0, 1]], atol=1e-5)


def from_beside_the_path():
    """Distant points whose depths from the origin are 12% off, and a camera a little to the side."""
    random, lens = np.random.default_rng(0), TRUTH.pinhole
    points = lens.lift(random.uniform((200, 150), (450, 330), (500, 2)), random.uniform(1.2, 2.2, 500))
    camera = PosedCamera(from_step([0.15, 0, 0, 0, 0, 0]), lens)
    stored = points * random.normal(1, 0.12, (500, 1))
    return camera, (random.normal(camera.project(points), 1), stored, 0.12 * stored)


def test_a_match_is_near_by_either_error_and_shares_its_keypoints_weight(isa):
    (truth, (pixels, points, slack)), keypoints = from_beside_the_path(), np.arange(500) % 350
    matches = matched(pixels, points, slack, keypoints, near=3.0, displaced=2.0)
    explained = errors_with_slack(matches, truth, isa) < 3
    close = np.linalg.norm(truth.project(points) - pixels, axis=1) < 2
    assert (explained & ~close).any()
    assert (close & ~explained).any()
    own = keypoints[explained | close]
    np.testing.assert_allclose(
        near_correspondences(matches, truth, isa).weights, 2 / (1 + np.bincount(own)[own])
    )


def test_a_solve_with_slack_equals_its_plain_twin(isa):
    (truth, uncertain), keypoints = from_beside_the_path(), np.arange(500) % 350
    expected = start = truth.moved(np.array([0.004, 0, 0.01, 0, 0.002, 0]))
    steps = np.array([[3.0, 1.5], [10.0, 5.0]])
    for scale, reach in steps.T:
        found = near_correspondences(matched(*uncertain, keypoints, near=reach), expected, isa)
        expected = expected.moved(LinearSystem(found, expected).solve((scale, scale)))
    camera = solve_with_slack(matched(*uncertain, keypoints), start, steps, isa)
    np.testing.assert_allclose(camera.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-8)
    assert camera.pinhole.fx == pytest.approx(expected.pinhole.fx, rel=1e-8)


def test_rough_depths_do_not_pull_the_pose_to_where_they_were_measured(isa):
    truth, (pixels, points, slack) = from_beside_the_path()
    viewpoint, steps = Pose.identity(), np.array([[1.5] * 15, [5.0] * 15])
    as_if_exact = ransac_near(isotropic(pixels, points, 1.5), viewpoint, truth.pinhole, 6, isa=isa).camera
    assert separation(as_if_exact.camera_from_map, truth.camera_from_map)[0] > 0.03
    start = best_hypothesis(pixels, points, slack, viewpoint, truth.pinhole, 6, isa=isa)
    camera = solve_with_slack(matched(pixels, points, slack), start, steps, isa)
    assert separation(camera.camera_from_map, truth.camera_from_map)[0] < 0.015


def test_a_keypoint_index_out_of_range_is_refused(isa):
    truth, uncertain = from_beside_the_path()
    with pytest.raises(ValueError, match="keypoints"):
        solve_with_slack(matched(*uncertain, np.arange(500) - 1), truth, np.ones((2, 1)), isa)
