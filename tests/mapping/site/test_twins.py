import numpy as np
import pytest
import torch
import torch.nn.functional as F

from splathloc.mapping.site import twins


@pytest.mark.parametrize("exact", [0, 1000], ids=["graph", "all pairs"])
def test_each_new_view_finds_the_old_one_that_it_resembles(monkeypatch, exact):
    monkeypatch.setattr(twins, "_EXACT", exact)
    old, noise = torch.randn(2, 1500, 32, generator=torch.Generator().manual_seed(0))
    descriptors = F.normalize(torch.cat([old, (old + 0.1 * noise)[::10]]), dim=1).half()
    ranked = twins.most_similar(descriptors, 1500)
    np.testing.assert_array_equal(ranked[:, :2], np.c_[1500:1650, 0:1500:10])
