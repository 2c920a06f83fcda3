from dataclasses import replace

import numpy as np
import pytest
import torch

from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.geometry.solver import LinearSystem, PosedCamera, isotropic, ransac
from splathloc.kernels.solver import (
    best_hypothesis,
    fit_rolling_shutter,
    polish,
    ransac_near,
    ransac_over_focals,
    reprojection_errors,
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


@pytest.mark.parametrize("free_focal", [False, True])
def test_a_rolling_shutters_fit_equals_its_plain_twin(isa, free_focal):
    found, schedule = weighted(), ((24, 12), (3, 1.2))
    times = found.pixels[:, 1] / 480 - 0.5
    expected, unknowns, rate = START, 6 + free_focal, np.zeros(3)
    for scales in schedule:
        system = LinearSystem(found, expected)
        rows = np.concatenate([system.rows[:unknowns], system.rows[3:6] * times])
        step = np.r_[np.zeros(unknowns), rate]
        for scale in scales:
            residuals = system.rows[7] - np.tensordot(step, rows, 1)
            weights = found.weights / (1 + np.sum(residuals**2, 0) / scale**2)
            hessian = np.tensordot(rows * weights, rows, ((1, 2), (1, 2))) + np.eye(len(rows))
            step = np.linalg.solve(hessian, np.tensordot(rows * weights, system.rows[7], 2))
        expected, rate = expected.moved(step[:unknowns]), step[unknowns:]
    fit = fit_rolling_shutter(found, times, START, free_focal, schedule, isa)
    np.testing.assert_allclose(fit.camera.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-10)
    np.testing.assert_allclose(fit.rate, rate, atol=1e-10)
    assert fit.camera.pinhole.fx == pytest.approx(expected.pinhole.fx, rel=1e-10)
    assert fit.gain == pytest.approx(
        weights.sum() / LinearSystem(found, START).weights(np.zeros(6), 1.2).sum()
    )


@pytest.mark.parametrize("outliers", [0.0, 0.6, 0.9])
def test_ransac_from_a_viewpoint_well_aside_finds_what_poselib_does(isa, outliers):
    found = noisy(outliers)
    consensus = ransac_near(found, ASIDE, TRUTH.pinhole, 4, thorough=True, isa=isa)
    assert consensus.inliers >= 0.97 * ransac(found, TRUTH.pinhole, 4, thorough=True).inliers
    assert np.less(separation(consensus.camera.camera_from_map, TRUTH.camera_from_map), (0.005, 0.2)).all()


def test_ransac_finds_the_same_pose_on_any_number_of_threads(isa):
    found, before, poses = noisy(0.9), torch.get_num_threads(), []
    for count in (1, 2, 5):
        torch.set_num_threads(count)
        poses.append(
            ransac_near(found, ASIDE, TRUTH.pinhole, 4, thorough=True, isa=isa).camera.camera_from_map
        )
    torch.set_num_threads(before)
    assert len({pose.matrix.tobytes() for pose in poses}) == 1
    np.testing.assert_allclose(poses[0].rotation @ poses[0].rotation.T, np.eye(3), atol=1e-14)


def test_ransac_gives_up_only_on_poses_with_fewer_inliers_than_were_asked_for(isa):
    found = noisy(0.9)

    def inliers(at_least):
        arguments = found.pixels, found.points, None, ASIDE, TRUTH.pinhole, 4
        camera = best_hypothesis(*arguments, thorough=True, at_least=at_least, isa=isa)
        return np.count_nonzero(camera.errors(found) < 4) if camera else 0

    assert inliers(50) == inliers(0) > 2 * inliers(500)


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
