import cv2
import numpy as np
import pytest

from splathloc import Camera
from splathloc.geometry.correction import LensCorrection
from splathloc.geometry.rectify import rectification, resized
from splathloc.kernels.resampling import add_enlarged, shrunk_plane, warped
from tests.geometry.test_rectify import CAMERAS

pytestmark = pytest.mark.kernels
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("text", [*CAMERAS, "SIMPLE_RADIAL 320 240 120 160 120 -0.4"])
@pytest.mark.parametrize(("zoom", "roll"), [(1, 0), (0.53, 90), (1.5, -45), (0.01, 180)])
def test_a_warp_equals_its_plain_twin(isa, text, zoom, roll):
    plan = rectification(Camera.from_string(text), zoom, roll, LensCorrection(0.99, -0.03))
    grey = cv2.GaussianBlur(RANDOM.integers(0, 256, (240, 320), np.uint8), (3, 3), 0)
    size = plan.source_size(320, 240)
    image, covered = warped(
        resized(grey, *size), plan.sources(*size), plan.pinhole.width, plan.pinhole.height, isa
    )
    expected, inside = plan.apply(grey, cv2.INTER_LINEAR)
    assert np.abs(image.astype(int) - expected).max() <= 2
    assert np.mean(covered != inside) < 1e-4


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (9, 1), (2, 2)])
@pytest.mark.parametrize("position", [np.nan, np.inf, -1e30, 1e30])
def test_a_warp_reads_only_the_image_wherever_it_is_sent(isa, size, position):
    image, covered = warped(np.full(size, 7, np.uint8), np.full((4, 7, 2), position, np.float32), 19, 5, isa)
    assert (image == 7).all()
    assert not covered.any()


@pytest.mark.parametrize(("factor", "border"), [(2, 0), (4, 1)])
@pytest.mark.parametrize("size", [(6, 7), (75, 130)])
def test_shrinking_takes_the_means_of_whole_blocks(isa, factor, border, size):
    plane = RANDOM.random(size, np.float32)
    rows, columns = ((side - 2 * border) // factor for side in size)
    blocks = plane[border:, border:][: rows * factor, : columns * factor].reshape(
        rows, factor, columns, factor
    )
    np.testing.assert_allclose(shrunk_plane(plane, factor, border, isa), blocks.mean((1, 3)), atol=1e-6)


@pytest.mark.parametrize(("height", "width"), [(4, 4), (12, 20), (8, 64)])
def test_adding_enlarged_activations_equals_its_plain_twin(isa, height, width):
    planes = [RANDOM.integers(0, 150, (3, height // step, width // step, 4), np.uint8) for step in (1, 2, 4)]
    expected = sum(
        np.array([cv2.resize(group.astype(np.float32), (width, height)) for group in each]) for each in planes
    )
    add_enlarged(*(each.view(np.uint32)[..., 0] for each in planes), isa)
    np.testing.assert_allclose(planes[0], expected.clip(0, 255), atol=1.001)
    assert (planes[0] == 255).any()
