import numpy as np
import pytest
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import from_step
from splathloc.geometry.solver import PosedCamera
from splathloc.kernels.loader import instruction_sets
from splathloc.networks.neighbours import ready_to_match
from splathloc.networks.support import Keyframe, supported_matches

pytestmark = pytest.mark.kernels
CAMERA = PosedCamera(from_step([1, 2, 3, 0.3, 0.2, 0.1]), Pinhole(640, 480, 500, 520, 320, 240))


def described(count):
    noise = torch.randn(count, 64, generator=torch.Generator().manual_seed(0))
    return ready_to_match(torch.nn.functional.normalize(noise))


def keyframe(features, pixels):
    points = CAMERA.camera_from_map.inverse().apply(CAMERA.pinhole.lift(pixels, np.full(len(pixels), 2.0)))
    return Keyframe(features, points.astype(np.float32), CAMERA)


def supported(here, there, reach, isa=None):
    features, lens = described(len(here)), Pinhole(8 * reach, 6 * reach, 1, 1, 0, 0)
    return supported_matches(features, here, lens, [keyframe(features, there)], isa)[0] >= 0


def plain_support(here, there, reach, scale):
    offsets, theirs = here[:, None] - here, there[:, None] - there
    lengths = np.linalg.norm(offsets, axis=2)
    agrees = np.linalg.norm(offsets - theirs / scale, axis=2) < 0.3 * lengths + 4
    return np.sum(agrees & (lengths > 14) & (lengths <= reach), 1) >= 3


@pytest.mark.parametrize("isa", instruction_sets())
def test_the_kernel_equals_its_plain_twin(isa):
    random = np.random.default_rng(0)
    here = random.uniform(0, 480, (203, 2))
    there = np.exp(0.4) * (here + random.normal(0, 8, here.shape))
    expected = plain_support(here, there, 60, np.exp(0.4))
    assert 0.2 < expected.mean() < 0.9
    np.testing.assert_array_equal(supported(here, there, 60, isa), expected)


@pytest.mark.parametrize("count", [0, 1, 17])
@pytest.mark.parametrize("isa", instruction_sets())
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


class OnGpu(torch.Tensor):
    is_cpu = False


@pytest.mark.parametrize("kind", [torch.Tensor, OnGpu])
@pytest.mark.parametrize("count", [0, 1, 2, 5])
@pytest.mark.parametrize("isa", instruction_sets())
def test_each_keyframe_gets_its_own_landmarks_numbers(isa, count, kind):
    random, features = np.random.default_rng(0), described(900).as_subclass(kind)
    here = random.uniform(0, 240, (900, 2))
    seen = [random.permutation(900)[: 400 + 37 * each] for each in range(count)]
    keyframes = [keyframe(features[each], here[each]) for each in seen]
    expected = np.full((count, 900), -1)
    for row, each in zip(expected, seen, strict=True):
        row[each] = np.arange(len(each))
    np.testing.assert_array_equal(supported_matches(features, here, CAMERA.pinhole, keyframes, isa), expected)
