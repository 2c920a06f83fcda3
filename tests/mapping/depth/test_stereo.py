from dataclasses import replace

import numpy as np
import pytest

from splathloc.geometry.pose import Pose
from splathloc.kernels.loader import instruction_sets
from splathloc.mapping.depth.sift import KeypointMatcher
from splathloc.mapping.depth.stereo import STEP, DepthGrid, estimate_depth_grids, patch_match
from splathloc.mapping.depth.triangulation import Depths, triangulate

pytestmark = pytest.mark.kernels
VIEW = 3


@pytest.fixture(scope="module")
def sparse(views):
    return triangulate(views, KeypointMatcher(views))


@pytest.fixture(scope="module")
def truth(room):
    return room.depth(room.mapping_photos[VIEW])


def errors(inverse, truth):
    return np.abs(
        inverse * truth[STEP // 2 :: STEP, STEP // 2 :: STEP][: inverse.shape[0], : inverse.shape[1]] - 1
    )


def test_triangulated_depths_are_the_rooms(sparse, truth):
    x, y = sparse[VIEW].pixels.astype(int).T
    assert len(x) > 100
    assert np.quantile(np.abs(sparse[VIEW].z / truth[y, x] - 1), 0.75) < 0.02


@pytest.mark.parametrize("isa", instruction_sets())
def test_stereo_finds_the_rooms_depths_from_one_flat_guess(views, truth, isa):
    guess = Depths(np.zeros((1, 2)), np.array([np.median(truth)]))
    inverse, gains = patch_match(views[VIEW], [views[i] for i in (1, 2, 4, 5)], guess, isa)
    assert np.mean(gains > 1) > 0.5
    assert np.median(errors(inverse, truth)[gains > 1]) < 0.01


def test_the_grid_is_complete_and_right_where_it_is_measured(views, sparse, truth):
    estimate_depth_grids(views, sparse)
    grid = DepthGrid.of(views[VIEW])
    assert (grid.inverse > 0).all()
    assert np.mean(grid.weights == 1) > 0.5
    assert np.quantile(errors(grid.inverse, truth)[grid.weights == 1], 0.85) < 0.03


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_degenerate_sources_agree_with_nothing(views, sparse, isa, value):
    source = replace(views[2], camera_from_map=Pose(np.eye(3), np.array([value, -value, 0])))
    with np.errstate(all="ignore"):
        assert not patch_match(views[VIEW], [source], sparse[VIEW], isa)[1].any()


def test_a_pixel_counts_as_measured_beside_a_measured_cell_and_not_where_depth_was_filled_in():
    weights = np.full((4, 6), 0.1, np.float32)
    weights[3, 4] = 1
    pixels = STEP * np.array([[4.5, 3.5], [3.1, 2.1], [2.9, 3.5], [6.2, 4.2]])
    assert DepthGrid(weights, weights).measured_near(pixels).tolist() == [True, True, False, True]
