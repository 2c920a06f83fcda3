from dataclasses import replace

import numpy as np
import pytest

from splathloc.geometry.pose import Pose
from splathloc.localization.results import Reason
from splathloc.viewer.refusals import Answered, explained, positions

VIEWS = {"door.jpg": np.array([7.0, 0, 0])}
REFUSED = Answered("", reason="weak_matches", nearest_view="door.jpg")


def at(x):
    return Pose(np.eye(3), np.array([x, 0.0, 0]))


def xs(*frames):
    return positions(frames, VIEWS)[:, 0].tolist()


def test_a_refused_frame_is_between_the_localized_ones_or_at_the_nearest():
    assert xs(REFUSED, Answered("", at(1)), REFUSED, REFUSED, Answered("", at(4)), REFUSED) == [
        1,
        1,
        2,
        3,
        4,
        4,
    ]


def test_odometry_places_a_refused_frame_only_while_the_server_trusts_it():
    before, after = (replace(REFUSED, odometry_from_camera=at(x)) for x in (-5, 5))
    found = Answered("", at(10), odometry_from_camera=at(0), world_from_odometry=at(10))
    assert xs(before, found, replace(after, world_from_odometry=at(10))) == [5, 10, 15]
    assert xs(before, found, after) == [10, 10, 10]


def test_a_frame_alone_is_at_the_view_that_it_resembles_if_there_is_one():
    assert xs(REFUSED) == [7]
    for frame in (replace(REFUSED, reason="no_similar_view"), replace(REFUSED, nearest_view="dropped.jpg")):
        assert xs(frame) == [pytest.approx(np.nan, nan_ok=True)]


def test_every_reason_is_explained_and_a_later_servers_does_no_harm():
    assert all(explained(reason.value) for reason in Reason)
    assert explained("too_new") == ""
