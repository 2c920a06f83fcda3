import numpy as np
import pytest
import torch
import torch.nn.functional as F
from kornia.feature.xfeat import XFeatModel

from splathloc.captures.images.photos import read_photo
from splathloc.networks.interfaces import Matches, halved
from splathloc.networks.vlad import Vlad
from splathloc.networks.weights import XFEAT, read_weights
from splathloc.networks.xfeat import XFeatEncoder, XFeatRefiner
from splathloc.networks.xfeat_integer import IntegerXFeatEncoder

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def state():
    return read_weights(XFEAT, None).state


def image_of(photo):
    return torch.from_numpy(read_photo(photo.path).pixels.copy()).permute(2, 0, 1) / 255


ENCODERS = {"float": lambda state: XFeatEncoder(state, CPU), "integer": IntegerXFeatEncoder}


@pytest.mark.parametrize(("kind", "tolerance"), [("float", 1e-4), ("integer", 0.1)])
def test_the_fast_encoder_equals_kornias_model(state, room, kind, tolerance):
    image, model = image_of(room.query_photos[0])[None, :, :224], XFeatModel().eval()
    model.load_state_dict(state)
    with torch.no_grad():
        features, _, saliency = model(image)
    encoding = ENCODERS[kind](state).encode(image)[0]
    assert (encoding.features - F.normalize(features[0], dim=0).permute(1, 2, 0)).norm(
        dim=-1
    ).mean() < tolerance
    assert (encoding.saliency - saliency[0, 0]).abs().mean() < tolerance / 5


@pytest.mark.parametrize("gain", [1.0, 0.08])
def test_integers_find_the_keypoints_that_floats_do_in_any_light(state, room, gain):
    image = gain * image_of(room.query_photos[0])[None]
    exact, rounded = (make(state) for make in ENCODERS.values())
    wanted, found = (
        each.keypoints(each.encode(image)[0], count) for each, count in ((exact, 200), (rounded, 400))
    )
    distances, nearest = torch.cdist(wanted.pixels, found.pixels).min(1)
    assert (distances < 1.5).float().mean() > 0.85
    assert (wanted.descriptors * found.descriptors[nearest]).sum(1).median() > 0.995


def test_descriptors_are_sampled_as_grid_sample_does(state):
    encoder = XFeatEncoder(state, CPU)
    encoding = encoder.encode(torch.rand(1, 3, 48, 96, generator=torch.Generator().manual_seed(0)))[0]
    keypoints = encoder.keypoints(encoding, 72)
    grid = keypoints.pixels / torch.tensor([48, 24]) - 1
    sampled = F.grid_sample(
        encoding.features.permute(2, 0, 1)[None], grid[None, None], "bicubic", align_corners=False
    )
    assert len(grid) > 30
    torch.testing.assert_close(keypoints.descriptors, F.normalize(sampled[0, :, 0].T, dim=1))


@pytest.mark.parametrize("kind", ENCODERS)
def test_any_size_gets_one_feature_for_each_cell(state, kind):
    encoder = ENCODERS[kind](state)
    encoding = encoder.encode(torch.rand(1, 3, 45, 100))[0]
    assert encoding.features.shape == (6, 13, 64)
    assert (encoder.keypoints(encoding, 500).pixels < torch.tensor([100, 45])).all()


def test_the_refiner_moves_a_match_towards_the_truth(state, room):
    image = image_of(room.query_photos[0])
    query = XFeatEncoder(state, CPU).encode(image.roll((-2, 3), (1, 2))[None])[0]
    centres = (
        np.stack(np.meshgrid(np.arange(28, 300, 8), np.arange(28, 220, 8)), -1).reshape(-1, 2).astype(float)
    )
    matches = XFeatRefiner(state, CPU).refine(query, image, Matches(centres, centres))
    assert len(matches) > 50
    np.testing.assert_allclose(np.median(matches.in_query - matches.in_render, 0), [3, -2], atol=1)


def test_vlad_ranks_a_neighbouring_view_first(state, room):
    encodings = XFeatEncoder(state, CPU).encode(
        torch.stack([image_of(room.query_photos[i]) for i in (0, 1, 12, 23)])
    )
    vocabulary = Vlad().fit(torch.cat([encoding.features.flatten(0, 1) for encoding in encodings]), seed=0)
    descriptors = Vlad().describe(encodings, vocabulary)
    itself, neighbour, *others = descriptors @ descriptors[0]
    assert itself == pytest.approx(1, abs=1e-5)
    assert neighbour > max(others) + 0.1


@pytest.mark.parametrize("planes", [1, 3])
def test_an_image_of_any_size_is_halved_as_pooling_would(state, planes):
    image = torch.rand(planes, 67, 101, generator=torch.Generator().manual_seed(0)).expand(3, -1, -1)
    encoder = IntegerXFeatEncoder(state)
    small = halved(encoder.encode(image[None])[0], encoder)
    torch.testing.assert_close(small.image, F.avg_pool2d(image, 2, ceil_mode=True))
