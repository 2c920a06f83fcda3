import numpy as np
import pytest

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import from_step, separation
from splathloc.geometry.solver import Correspondences, PosedCamera, Warp, isotropic, ransac
from splathloc.kernels.solver import polish

TRUTH = PosedCamera(from_step([0.2, -0.1, 0.3, 0.1, 0.4, -0.2]), Pinhole(640, 480, 500, 520, 330, 235))
WARP = Warp(np.array([0, 1 / 480, -0.5]), np.array([0.002, -0.001, 0.002, 0.001]))


def matches(outliers=0.0):
    random = np.random.default_rng(0)
    pixels = random.uniform((0, 0), (640, 480), (600, 2))
    points = TRUTH.camera_from_map.inverse().apply(TRUTH.pinhole.lift(pixels, random.uniform(0.5, 2, 600)))
    false = random.random(600) < outliers
    return isotropic(np.where(false[:, None], random.permutation(pixels), pixels), points, 1.0)


def test_ransac_finds_the_pose_among_outliers():
    consensus = ransac(matches(0.6), TRUTH.pinhole, 4)
    distance, degrees = separation(consensus.camera.camera_from_map, TRUTH.camera_from_map)
    assert distance < 1e-3
    assert degrees < 0.05
    assert 200 < consensus.inliers < 280


@pytest.mark.parametrize(
    "found", [matches()[np.arange(3)], isotropic(np.zeros((20, 2)), np.zeros((20, 3)), 1)]
)
def test_failure_is_none_and_never_the_identity(found):
    assert ransac(found, TRUTH.pinhole, 4) is None


def test_polishing_recovers_the_pose():
    camera = TRUTH.moved(np.array([0.01, 0, -0.02, 0.005, 0.01, 0]))
    for scale in (20, 5, 2, 1):
        camera = polish(matches(0.2), camera, (scale, scale))
    distance, degrees = separation(camera.camera_from_map, TRUTH.camera_from_map)
    assert distance < 1e-3
    assert degrees < 0.05


def test_a_patch_that_slid_along_its_edge_does_no_harm():
    found, on_vertical_edge = matches(), np.arange(600) % 2 == 0
    slid = found.pixels + np.where(on_vertical_edge[:, None], (0, 1.0), (1.0, 0))
    whitening = np.where(on_vertical_edge[:, None], (1.0, 0, 0), (0, 0, 1.0))
    camera = polish(Correspondences(slid, found.points, whitening, found.weights), TRUTH, (2, 2))
    assert camera.errors(found).max() < 1e-3
