from dataclasses import replace

import numpy as np
import pytest
import torch

from splathloc.geometry.pose import from_step
from splathloc.mapping.depth.stereo import STEP, DepthGrid
from splathloc.mapping.training.floaters import vote
from splathloc.mapping.training.seeding import seed_gaussians


@pytest.fixture
def gaussians(room, views):
    for view, photo in zip(views, room.mapping_photos, strict=False):
        depth = room.depth(photo)[STEP // 2 :: STEP, STEP // 2 :: STEP][: 240 // STEP, : 320 // STEP]
        DepthGrid(1 / depth, np.ones_like(depth)).store(view)
    return seed_gaussians(views, 4000, 0, seed=0)


def test_fog_in_front_of_the_surfaces_goes_and_the_surfaces_stay(gaussians, views):
    # Some move into the open air in front of a camera.
    pixels = np.random.default_rng(0).uniform(40, 200, (40, 2))
    fog = views[3].camera_from_map.inverse().apply(views[3].pinhole.lift(pixels, np.full(40, 0.7)))
    gaussians.means[:40] = torch.from_numpy(fog)
    gaussians.log_scales[:40] = np.log(0.01)
    floaters = vote(gaussians, views).floaters
    assert floaters[:40].all()
    assert floaters[40:].float().mean() < 0.03


def test_a_background_at_a_guessed_depth_goes_if_it_hangs_beside_another_camera(gaussians, views):
    pixels = np.random.default_rng(0).uniform(40, 200, (40, 2))
    in_camera = views[3].pinhole.lift(pixels, np.full(40, 0.7))
    gaussians.means[:40] = torch.from_numpy(views[3].camera_from_map.inverse().apply(in_camera))
    grid = DepthGrid.of(views[3])
    DepthGrid(np.full_like(grid.inverse, 1 / 0.7), 0.1 * grid.weights).store(views[3])
    assert not vote(gaussians, views[3:4]).floaters[:40].any()
    among_them = (
        from_step([0, 0, 0, 0, np.pi, 0]) @ from_step([0, 0, -0.6, 0, 0, 0]) @ views[3].camera_from_map
    )
    beside = replace(views[4], camera_from_map=among_them)
    near = np.linalg.norm(in_camera - (0, 0, 0.6), axis=1) < 0.2
    assert near.any()
    assert vote(gaussians, [views[3], beside]).floaters[:40][near].all()


def test_what_lies_behind_the_surfaces_goes_unless_no_keyframe_looks_that_way(gaussians, views):
    pixels = np.random.default_rng(0).uniform(40, 200, (40, 2))
    behind_the_wall = views[3].camera_from_map.inverse().apply(views[3].pinhole.lift(pixels, np.full(40, 30)))
    gaussians.means[:40] = torch.from_numpy(behind_the_wall)
    gaussians.opacity_logits[:] = 3
    assert vote(gaussians, views).hidden[:40].all()
    assert vote(gaussians, views).hidden[40:].float().mean() < 0.1
    behind_the_camera = views[3].camera_from_map.inverse().apply(np.array([0, 0, -1.0]))
    gaussians.means[:40] = torch.from_numpy(behind_the_camera)
    assert not vote(gaussians, views[3:4]).hidden[:40].any()
