from dataclasses import replace

import pytest
import torch

from splathloc.geometry.pose import from_step
from splathloc.splats.cpu import CpuRenderer
from splathloc.splats.rotation import rotated
from tests.splats.samples import random_gaussians, viewpoint


@pytest.mark.parametrize("degree", range(4))
def test_a_camera_that_turns_with_the_gaussians_sees_the_same_image(degree):
    gaussians, before, turn = random_gaussians(degree=degree), viewpoint(), from_step([0, 0, 0, 1.1, -0.7, 2])
    after = replace(before, camera_from_map=before.camera_from_map @ turn.inverse())
    expected = CpuRenderer().render(gaussians, before).colour
    found = CpuRenderer().render(rotated(gaussians, turn.rotation), after).colour
    assert torch.allclose(found, expected, atol=2e-3)
