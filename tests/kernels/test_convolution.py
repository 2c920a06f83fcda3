import numpy as np
import pytest
import torch

from splathloc.kernels.convolution import IntegerLayer, rectified_plane

pytestmark = pytest.mark.kernels
RANDOM = np.random.default_rng(0)


def planes(words):
    return words[..., None].view(np.uint8).transpose(0, 3, 1, 2).reshape(-1, *words.shape[1:])


def plain(inputs, weights, biases, **options):
    arrays = (torch.tensor(each, dtype=torch.float64) for each in (inputs, weights, biases))
    return torch.conv2d(*arrays, **options).numpy()


@pytest.mark.parametrize(("side", "stride"), [(1, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("size", [(2, 2), (14, 22), (6, 500), (40, 70)])
def test_a_layer_equals_its_plain_twin(isa, side, stride, size):
    words = RANDOM.integers(0, 2**32, (3, *size), np.uint32)
    weights, biases = RANDOM.integers(-127, 128, (16, 12, side, side)) / 1000, RANDOM.normal(100, 30, 16)
    weights[:, 0, 0, 0] = 0.127  # so that rounding changes none
    layer = IntegerLayer.from_floats(weights, biases, 0, stride)
    expected = plain(planes(words), weights, biases, stride=stride, padding=side // 2)
    np.testing.assert_allclose(layer.linear(words, isa).transpose(2, 0, 1), expected, atol=1e-3)
    np.testing.assert_allclose(planes(layer.rectified(words, isa)), expected.clip(0, 255), atol=0.501)


def test_rounding_the_weights_changes_nothing_for_the_usual_input():
    weights, words = RANDOM.normal(size=(5, 8, 3, 3)), np.full((2, 4, 4), 0x28282828, np.uint32)
    outputs = IntegerLayer.from_floats(weights, np.zeros(5), 0x28).linear(words)[1, 1, :5]
    np.testing.assert_allclose(outputs, 0x28 * weights.sum((1, 2, 3)), atol=1e-3)


def test_the_first_layer_equals_its_plain_twin(isa):
    padded, weights = RANDOM.random((7, 34), np.float32), RANDOM.normal(0, 90, (4, 1, 3, 3))
    expected = plain(padded[None], weights, biases := np.array([0, 50, 100, 200])).clip(0, 255)
    np.testing.assert_allclose(planes(rectified_plane(padded, weights, biases, isa)), expected, atol=0.501)


@pytest.mark.parametrize("size", [(1, 1), (17, 30), (4, 33), (9, 301)])
def test_sums_are_exact_at_odd_sizes_and_extreme_values(isa, size):
    words = RANDOM.choice(np.array([0, 0xFFFFFFFF, 0x00FF00FF], np.uint32), (32, *size))
    weights = RANDOM.choice([-127.0, 127.0], (8, 128, 3, 3))
    outputs = IntegerLayer.from_floats(weights, np.zeros(8), 0).linear(words, isa).transpose(2, 0, 1)
    np.testing.assert_array_equal(outputs, plain(planes(words), weights, np.zeros(8), padding=1))
