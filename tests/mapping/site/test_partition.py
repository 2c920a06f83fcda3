from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array

from splathloc.mapping.site.partition import partition
from splathloc.mapping.site.survey import Survey


def surveyed(centres, shares_view, depth=3.0):
    """Cameras that all look one way, and share a view where `shares_view(a, b)` says so."""
    a, b = np.indices((len(centres), len(centres)))
    shared = 100 * (shares_view(a, b) & (a != b))
    depths = np.where(shared.any(1), depth, np.nan)
    return Survey(
        np.array(centres, float), np.tile([0, 0, 1.0], (len(centres), 1)), depths, csr_array(shared)
    )


def along_x(count, step=1.0, y=0.0):
    return [(step * index, y, 0) for index in range(count)]


def test_two_aisles_are_cut_at_the_wall_between_them_though_their_cameras_are_nearest_each_other():
    aisles = surveyed(along_x(30) + along_x(30, y=0.8), lambda a, b: (a // 30 == b // 30) & (abs(a - b) < 4))
    assert [block.tolist() for block in partition(aisles, 40)] == [list(range(30)), list(range(30, 60))]


def test_a_street_is_cut_into_bounded_stretches_that_overlap():
    blocks = partition(surveyed(along_x(500), lambda a, b: abs(a - b) < 4), 60)
    assert set(np.concatenate(blocks)) == set(range(500))
    assert all(20 <= len(block) <= 80 and np.ptp(block) == len(block) - 1 for block in blocks)
    assert all(len(np.intersect1d(a, b)) >= 4 for a, b in pairwise(blocks))


def test_a_dense_video_of_one_room_stays_one_block():
    assert len(partition(surveyed(along_x(600, step=0.01), lambda a, b: abs(a - b) < 30), 40)) == 1


@pytest.mark.parametrize("strays", [1, 20])
def test_photos_that_share_no_view_join_the_nearest_block(strays):
    centres = along_x(30) + along_x(30, y=50) + along_x(strays, y=49)
    first, second = partition(surveyed(centres, lambda a, b: (a // 30 == b // 30) & (a < 60)), 40)
    assert (first.tolist(), second.tolist()) == (list(range(30)), list(range(30, 60 + strays)))
