import numpy as np
import pytest

from splathloc.kernels.support import supported

pytestmark = pytest.mark.kernels


def plain_support(here, there, reach, scale):
    offsets, theirs = here[:, None] - here, there[:, None] - there
    lengths = np.linalg.norm(offsets, axis=2)
    agrees = np.linalg.norm(offsets - theirs / scale, axis=2) < 0.3 * lengths + 4
    return np.sum(agrees & (lengths > 14) & (lengths <= reach), 1) >= 3


def test_the_kernel_equals_its_plain_twin(isa):
    random = np.random.default_rng(0)
    here = random.uniform(0, 480, (203, 2))
    there = np.exp(0.4) * (here + random.normal(0, 8, here.shape))
    expected = plain_support(here, there, 60, np.exp(0.4))
    assert 0.2 < expected.mean() < 0.9
    np.testing.assert_array_equal(supported(here, there, 60, isa), expected)


@pytest.mark.parametrize("count", [0, 1, 17])
def test_matches_that_are_few_or_not_numbers_have_no_support(isa, count):
    assert not supported(np.full((count, 2), np.nan), np.zeros((count, 2)), 60, isa).any()


@pytest.mark.parametrize("scale", [0.6, 1.0, 1.8])
def test_matches_that_move_with_their_neighbours_are_kept_at_any_scale(scale):
    random = np.random.default_rng(0)
    here = random.uniform(0, 480, (400, 2))
    there = scale * (here + random.normal(0, 1, here.shape)) + 50
    there[200:] = random.permutation(there[200:])
    kept = supported(here, there, reach=80)
    assert kept[:200].mean() > 0.95
    assert kept[200:].mean() < 0.1
