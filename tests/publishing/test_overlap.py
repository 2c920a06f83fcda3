from pathlib import Path

import numpy as np
import pytest

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.demo.room import room_camera
from splathloc.evaluation.metrics import Outcome
from splathloc.geometry.pose import Pose
from splathloc.publishing import overlap


@pytest.mark.parametrize(
    ("mapped", "most_tries"), [(range(0), 256), (range(701, 721), 300), (range(2000), 256)]
)
def test_a_short_overlap_is_found_whole_without_trying_every_photo(monkeypatch, mapped, most_tries):
    def localize_one(_, photo):
        return Outcome(photo, Pose.identity() if int(photo.name) in mapped else None, 0, covariance=np.eye(6))

    monkeypatch.setattr(overlap, "localize_one", localize_one)
    photos = tuple(PosedPhoto(str(k), Path(), room_camera(320), Pose.identity()) for k in range(2000))
    found = overlap.find_overlap(None, Capture(photos))
    assert len(found.tried) <= most_tries
    assert set(found.photos) <= set(mapped)
    assert len(found.photos) == min(len(mapped), 250)
