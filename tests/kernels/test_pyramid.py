import cv2
import numpy as np
import pytest

from splathloc.kernels.pyramid import band_passed, grey_bytes

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("size", [(5, 5), (49, 33), (100, 64)])
def test_the_band_pass_equals_its_plain_twin(isa, size):
    grey = np.random.default_rng(0).random(size, np.float32)
    smooth = cv2.GaussianBlur(grey, (3, 3), 0)
    np.testing.assert_allclose(band_passed(grey, isa), smooth - cv2.blur(smooth, (9, 9)), atol=1e-6)


@pytest.mark.parametrize("size", [(1, 1), (2, 40), (40, 3)])
def test_a_tiny_even_plane_has_no_detail(isa, size):
    np.testing.assert_allclose(band_passed(np.full(size, 0.5, np.float32), isa), 0, atol=1e-6)


def test_grey_is_the_rounded_mean_of_the_channels(isa):
    pixels = np.random.default_rng(0).integers(0, 256, (37, 106, 3), np.uint8)[:, ::2]
    pixels[0, :2] = [[255], [0]]
    np.testing.assert_array_equal(grey_bytes(pixels, isa), pixels.mean(2).round())
