"""Each released format has a frozen map of the ray-cast room here. Never regenerate one: add a folder."""

import json
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import torch

from splathloc import Localizer, Pose
from splathloc.geometry.pose import separation
from splathloc.scenes.manifest import FORMAT_VERSION
from splathloc.scenes.store import open_map


@pytest.fixture(params=[*range(1, FORMAT_VERSION + 1), "2-blocks"])
def folder(request):
    return Path(__file__).parent / f"format-{request.param}"


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def test_the_map_opens_whole(folder, expected):
    scene = open_map(folder / "map")
    assert (scene.version, len(scene.views), scene.info.unit) == (expected["version"], expected["views"], "m")
    for name, total in expected["absolute_sums"].items():
        assert float(torch.as_tensor(attrgetter(name)(scene)).double().abs().sum()) == pytest.approx(total), (
            name
        )


@pytest.mark.parametrize("settings", [{}, {"landmarks": False}], ids=["landmarks", "rendered features"])
def test_the_map_still_gives_its_poses(folder, expected, settings, device):
    localizer = Localizer(folder / "map", settings=settings, device=str(device))
    for name, matrix in expected["world_from_camera"].items():
        found = localizer.localize(folder / name, expected["camera"]).world_from_camera
        metres, degrees = separation(found.inverse(), Pose.from_matrix(np.reshape(matrix, (3, 4))).inverse())
        assert metres < 0.02
        assert degrees < 0.3
