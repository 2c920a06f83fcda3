import numpy as np
import pytest
import torch
from kornia.feature import LightGlue

from splathloc.networks.stack import load_sparse_matcher
from splathloc.networks.weights import XFEAT, read_weights
from splathloc.networks.xfeat import XFeatEncoder
from tests.networks.test_xfeat import image_of

CPU = torch.device("cpu")


@pytest.mark.parametrize(("pruned_above", "batches"), [(-1, [1, 1, 1]), (1536, [1, 2])])
def test_pairs_in_a_batch_match_as_they_do_alone(room, monkeypatch, pruned_above, batches):
    """Small sets of keypoints are pruned on a CPU, and not on a GPU."""
    monkeypatch.setattr(LightGlue, "pruning_min_kpts", lambda *_: pruned_above)
    encoder, image = XFeatEncoder(read_weights(XFEAT, None).state, CPU), image_of(room.query_photos[0])
    crops = [(0, 0, 150), (0, 8, 120), (32, 0, 1), (16, 0, 90), (16, 40, 120)]
    first, *others = (
        encoder.keypoints(encoder.encode(image[None, :, top:, left:])[0], count) for top, left, count in crops
    )
    matcher, sizes = load_sparse_matcher("xfeat", CPU, None), []
    alone = [matcher.pairs(first, other) for other in others]
    with matcher._net.transformers[0].register_forward_pre_hook(lambda _, given: sizes.append(len(given[0]))):
        together = matcher.pairs_with_each(first, others)
    assert sorted(sizes) == batches
    assert [len(pairs) > 20 for pairs in alone] == [True, False, True, True]
    for own, expected in zip(together, alone, strict=True):
        np.testing.assert_array_equal(own, expected)
