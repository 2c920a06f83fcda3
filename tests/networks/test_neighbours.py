import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

from splathloc.kernels.loader import instruction_sets
from splathloc.networks import neighbours
from splathloc.networks.neighbours import distinctive_nearest, dual_softmax, mutual_maxima, mutual_nearest

pytestmark = pytest.mark.kernels


def unit_vectors(*shape, seed):
    return F.normalize(torch.randn(*shape, generator=torch.Generator().manual_seed(seed)), dim=1)


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize(
    ("a_count", "b_count", "channels"), [(301, 523, 64), (40, 7, 128), (1, 1, 256), (90, 33, 61)]
)
def test_fused_matching_equals_the_full_matrix_of_the_same_integers(isa, a_count, b_count, channels):
    a, b = unit_vectors(a_count, channels, seed=0), unit_vectors(b_count, channels, seed=1)
    rounded = [((254 * vectors + 127.5).floor() - 127).clamp(-127, 127) for vectors in (a, b)]
    halved = ((rounded[0] + torch.arange(channels) % 2) / 2).floor()
    expected = mutual_maxima(halved @ rounded[1].T)
    np.testing.assert_array_equal(mutual_nearest(a, b, isa), expected)
    np.testing.assert_array_equal(mutual_nearest(rounded[0].to(torch.int8), b, isa), expected)
    np.testing.assert_array_equal(mutual_nearest(a, rounded[1].to(torch.int8), isa), expected)


@pytest.mark.parametrize("match", [mutual_nearest, dual_softmax])
def test_noisy_copies_find_their_originals(match):
    b, order = unit_vectors(500, 64, seed=0), torch.randperm(500)[:300]
    a = F.normalize(b[order] + 0.4 * unit_vectors(300, 64, seed=1), dim=1)
    np.testing.assert_array_equal(match(a, b), np.c_[np.arange(300), order])


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize("channels", [64, 128, 256])
def test_the_score_of_a_vector_with_itself_does_not_overflow(isa, channels):
    for vectors in (signed := unit_vectors(3000, channels, seed=0), signed.abs()):
        np.testing.assert_array_equal(mutual_nearest(vectors, vectors, isa), np.c_[:3000, :3000])


@pytest.mark.parametrize("block", [1, 1000, 10**6])
def test_dual_softmax_is_the_product_of_both_softmaxes(monkeypatch, block):
    monkeypatch.setattr(neighbours, "_BLOCK", block)
    a, b = unit_vectors(200, 8, seed=0), unit_vectors(150, 8, seed=1)
    scores = a @ b.T / 0.1
    np.testing.assert_array_equal(dual_softmax(a, b), mutual_maxima(scores.softmax(0) * scores.softmax(1)))


@pytest.mark.parametrize("match", [mutual_nearest, dual_softmax])
def test_the_matrix_of_two_large_images_is_never_held_whole(match):
    sizes = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    b = unit_vectors(neighbours.MAX_TARGETS + 1, 32, seed=0)
    with Watch():
        pairs = match(b[:1000], b)
    np.testing.assert_array_equal(pairs, np.c_[:1000, :1000])
    assert max(sizes) < 1000 * len(b) / 5


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize("value", [0.0, float("nan"), float("inf"), -1e30])
def test_degenerate_vectors_are_matched_at_most_once(isa, value):
    pairs = mutual_nearest(torch.full((50, 512), value), torch.full((70, 512), value), isa)
    assert len(pairs) <= 1
    assert (pairs < (50, 70)).all()


@pytest.mark.parametrize("match", [mutual_nearest, dual_softmax])
@pytest.mark.parametrize(("a_count", "b_count"), [(0, 5), (5, 0)])
def test_an_empty_set_has_no_matches(match, a_count, b_count):
    assert match(torch.ones(a_count, 64), torch.ones(b_count, 64)).shape == (0, 2)


@pytest.mark.parametrize("isa", instruction_sets())
def test_the_ratio_test_drops_what_has_a_second_neighbour_nearly_as_near(isa):
    a = unit_vectors(300, 128, seed=0)
    near, rival = (F.normalize(a + 0.4 * unit_vectors(300, 128, seed=seed), dim=1) for seed in (1, 2))
    order = np.random.default_rng(0).permutation(500)
    b = torch.cat([torch.cat([near, rival[100:]])[order], unit_vectors(1, 128, seed=3)])
    assert len(mutual_nearest(a, b, isa)) == 300
    np.testing.assert_array_equal(distinctive_nearest(a, b, 0.8, isa), np.c_[:100, order.argsort()[:100]])
    assert not len(distinctive_nearest(a, b[:0], 0.8, isa))
