import numpy as np

from splathloc.mapping.training import targets
from splathloc.mapping.training.targets import Targets
from splathloc.mapping.views import resized


def test_a_target_is_the_photo_at_the_size_that_was_asked_for(views):
    kept = Targets(views)
    for shrink, size in ((2, (160, 120)), (1, (320, 240))):
        np.testing.assert_array_equal(kept.get(3, shrink).colour, resized(views[3].pixels().colour, size))
        assert kept.get(3, shrink).thumbnail.shape == (30, 40, 3)


def test_targets_are_kept_only_while_they_fit(views, monkeypatch):
    kept = Targets(views)
    monkeypatch.setattr(targets, "_KEPT_BYTES", 1.5 * kept.get(0, 1).nbytes)
    assert [kept.get(index, 1) is kept.get(index, 1) for index in range(4)] == [True, True, False, False]
