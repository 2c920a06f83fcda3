import numpy as np
import torch

from splathloc.networks.stack import load_sparse_matcher
from splathloc.networks.weights import XFEAT, read_weights
from splathloc.networks.xfeat import XFeatEncoder
from tests.networks.test_xfeat import image_of

CPU = torch.device("cpu")


def test_a_shifted_image_matches_and_a_lone_keypoint_does_not(room):
    encoder, image = XFeatEncoder(read_weights(XFEAT, None).state, CPU), image_of(room.query_photos[0])
    first, shifted = (encoder.keypoints(encoder.encode(image[None, :, :, left:])[0], 150) for left in (0, 8))
    matcher = load_sparse_matcher("xfeat", CPU, None)
    matches = matcher.match(first, shifted)
    assert len(matches) > 20
    np.testing.assert_array_equal(np.median(matches.in_query - matches.in_render, axis=0), [8, 0])
    assert not len(matcher.pairs(first, shifted.strongest(1)))
