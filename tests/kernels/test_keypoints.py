import numpy as np
import pytest
import torch
import torch.nn.functional as F

from splathloc.kernels.keypoints import likeliest_pixels, normalise, sample_descriptors
from splathloc.networks.interfaces import Encoding
from splathloc.networks.xfeat import strongest_keypoints
from splathloc.networks.xfeat_integer import fused_keypoints

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("count", [20, 500])
def test_fused_keypoints_equal_their_plain_twin(isa, count):
    generator = torch.Generator().manual_seed(0)
    logits, features = (torch.randn(6, 13, channels, generator=generator) for channels in (72, 64))
    saliency = (torch.rand(6, 13, generator=generator) - 0.2).clamp(0)
    encoding = Encoding(torch.zeros(3, 45, 100), F.normalize(features, dim=2), saliency)
    actual = fused_keypoints(logits.numpy(), encoding, count, isa)
    expected = strongest_keypoints(logits[..., :65], encoding, count)
    assert len(actual.pixels) > 15
    torch.testing.assert_close(actual.pixels, expected.pixels)
    torch.testing.assert_close(actual.descriptors, expected.descriptors)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_numbers_out_of_range_stay_inside_the_arrays(isa, value):
    pixels = likeliest_pixels(np.full((3, 65), value, np.float32), isa)[1]
    assert ((pixels >= 0) & (pixels < 64)).all()
    descriptors = sample_descriptors(np.ones((2, 3, 4), np.float32), np.full((5, 2), value, np.float32), isa)
    np.testing.assert_allclose(descriptors, 0.5, rtol=1e-5)


def test_vectors_get_unit_length_and_a_zero_one_stays(isa):
    vectors = np.random.default_rng(0).normal(size=(30, 41, 19)).astype(np.float32)
    vectors[0, 0] = 0
    expected = F.normalize(torch.tensor(vectors), dim=2)
    normalise(vectors, isa)
    np.testing.assert_allclose(vectors, expected, atol=1e-6)
