import numpy as np
import pytest

from splathloc.geometry.solver import RIDGE, solve_normal
from splathloc.kernels.evidence import pose_covariance, sum_by_cell

pytestmark = pytest.mark.kernels
RANDOM = np.random.default_rng(0)
TO_UNIT_SQUARE = np.array([[0.001, 0.0005, -0.1], [-0.0005, 0.003, 0.1]])


@pytest.mark.parametrize("weights", [None, RANDOM.random(500)])
def test_sums_by_cell_equal_their_plain_twin(isa, weights):
    pixels = RANDOM.uniform(0, 900, (500, 2))
    x, y = (7 * (np.c_[pixels, np.ones(500)] @ TO_UNIT_SQUARE.T)).astype(int).clip(0, 6).T
    expected = np.bincount(7 * y + x, weights, 49)
    np.testing.assert_allclose(sum_by_cell(pixels, TO_UNIT_SQUARE, 7, weights, isa), expected)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_a_degenerate_pixel_counts_once(isa, value):
    assert sum_by_cell(np.full((3, 2), value), TO_UNIT_SQUARE, 4, isa=isa).sum() == 3


@pytest.mark.parametrize("unknowns", [6, 7])
def test_a_covariance_equals_its_plain_twin(isa, unknowns):
    rows, own = RANDOM.normal(size=(16, 8, 30)), np.s_[:unknowns, :unknowns]
    normals = rows @ rows.transpose(0, 2, 1)
    total, noise = normals.sum(0), 3 * normals[:5].sum(0)[own]
    steps, inverse = solve_normal(total - normals, unknowns), np.linalg.inv(total[own] + RIDGE[own])
    expected = 16 * np.cov(steps.T, bias=True) + inverse @ noise @ inverse
    np.testing.assert_allclose(pose_covariance(normals, noise, isa), expected, rtol=1e-9, atol=1e-14)
