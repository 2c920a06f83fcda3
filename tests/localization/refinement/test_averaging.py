from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from splathloc.geometry.pose import from_step
from splathloc.localization.refinement.averaging import averaged
from tests.localization.acceptance.estimates import estimate

SURE_OF_X = np.diag([1e-6, 1, 1, 1, 1, 1])


def test_the_surer_solution_counts_for_more():
    own, other = estimate(covariance=3e-4 * np.eye(6)), estimate(x=0.04, covariance=1e-4 * np.eye(6))
    mean = averaged(own, [other])
    np.testing.assert_allclose(mean.camera_from_map.translation, [0.03, 0, 0], atol=1e-12)
    assert mean.aligned is own.aligned


def test_a_rolled_view_is_sure_along_its_own_axes():
    roll = from_step([0, 0, 0, 0, 0, np.pi / 2])
    other = estimate(covariance=SURE_OF_X)
    other = replace(
        other,
        candidate=replace(other.candidate, view=SimpleNamespace(pinhole_from_rig=roll)),
        camera=replace(other.camera, camera_from_map=roll @ from_step([0.02, 0.04, 0, 0, 0, 0])),
    )
    x, y, _ = averaged(estimate(covariance=1e-3 * np.eye(6)), [other]).camera_from_map.translation
    assert (x, y) == pytest.approx((0, 0.04), abs=1e-4)
