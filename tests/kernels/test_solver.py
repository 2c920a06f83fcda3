from dataclasses import replace

import numpy as np
import pytest
import torch

from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.geometry.solver import RIDGE, LinearSystem, PosedCamera, isotropic, ransac
from splathloc.kernels.solver import (
    best_hypothesis,
    camera_step,
    polish,
    ransac_near,
    ransac_over_lenses,
    reprojection_errors,
)
from tests.geometry.test_solver import TRUTH, WARP, matches

pytestmark = pytest.mark.kernels
START = TRUTH.moved(np.array([0.01, 0, -0.02, 0.005, 0.01, 0]))
ASIDE = from_step([0.4, 0.1, -0.25, 0, -0.35, 2.0]) @ TRUTH.camera_from_map


def weighted():
    random = np.random.default_rng(1)
    found = matches(0.3)[np.arange(599)]
    return replace(found, whitening=random.uniform(0.2, 2, (599, 3)), weights=random.random(599))


def noisy(outliers):
    found = matches(outliers)
    return replace(found, pixels=found.pixels + np.random.default_rng(2).normal(0, 1, found.pixels.shape))


def test_a_solve_equals_its_plain_twin(isa):
    expected = START.moved(LinearSystem(weighted(), START).solve((8, 3, 1)))
    camera = polish(weighted(), START, (8, 3, 1), isa)
    np.testing.assert_allclose(camera.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-10)


def test_a_solve_leaves_out_what_lies_beyond_its_reach(isa):
    found = weighted()
    errors = reprojection_errors(found.pixels, found.points, START, isa)
    np.testing.assert_allclose(errors, START.errors(found), atol=1e-9)
    expected = START.moved(LinearSystem(found[errors < 20], START).solve((50,)))
    camera = polish(found, START, (50,), isa, reach=20)
    np.testing.assert_allclose(camera.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-10)
    unmoved = polish(found, START, (50,), isa, reach=np.sort(errors)[4])
    np.testing.assert_array_equal(unmoved.camera_from_map.matrix, START.camera_from_map.matrix)


def test_a_step_of_the_camera_equals_its_plain_twin(isa):
    system = LinearSystem(weighted(), START, WARP)
    step, fitting = camera_step(weighted(), START, WARP, RIDGE, np.zeros(13), (8, 3, 1), isa)
    np.testing.assert_allclose(step, system.solve((8, 3, 1)), atol=1e-10)
    assert fitting == pytest.approx(system.weights(system.solve((8, 3)), 1).sum())


def test_a_tight_prior_holds_the_camera_at_its_target(isa):
    target = np.r_[np.zeros(6), np.linspace(-0.02, 0.02, 7)]
    step, _ = camera_step(weighted(), START, WARP, np.r_[RIDGE[:6], np.full(7, 1e16)], target, (3,), isa)
    np.testing.assert_allclose(step[6:], target[6:], atol=1e-6)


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
    lenses = list(map(wrong.pinhole.zoomed, (0.75, 1.12, 1.33)))
    assert ransac_over_lenses(noisy(0.3), wrong, lenses).pinhole.fx == pytest.approx(500, rel=0.01)
