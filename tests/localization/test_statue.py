"""Tourists' photos of a statue, most of which is sky of every colour."""

import numpy as np
import pytest

from benchmarks.statue import photograph
from splathloc.captures.read import read_capture
from splathloc.evaluation.metrics import summarise
from splathloc.evaluation.run import localize_all
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.build import build_map
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import load_map
from tests.caching import once


@pytest.fixture(scope="module")
def capture(fixture_store):
    return once(fixture_store / "captures" / "statue", lambda folder: photograph(folder, 50, 512))


@pytest.fixture(scope="module")
def statue(fixture_store, capture, device):
    def build(folder):
        build_map(read_capture(capture / "mapping"), folder, BuildSettings(preset="fast"), device=device)

    return Pipeline(load_map(once(fixture_store / "maps" / "statue", build)), device=device)


def test_clouds_stay_out_of_the_map(statue):
    gaussians = statue.scene.gaussians.map(lambda tensor: tensor.cpu())
    x, y, z = statue.scene.info.frame.points_to_world(gaussians.means.double().numpy()).T
    on_statue = (np.maximum(abs(x), abs(y)) < np.where(z < 10, 16, 11)) & (z > -3) & (z < 72)
    assert np.average(on_statue, weights=gaussians.opacity_logits.sigmoid()) > 0.95


def test_most_photos_get_a_pose_that_is_as_good_as_it_claims(statue, capture):
    outcomes = localize_all(statue, read_capture(capture / "queries").photos)
    summary = summarise(outcomes, "m", statue.scene.info.scale)
    assert summary.localized >= 0.6 * summary.queries
    assert not summary.wrong_poses
    assert summary.covariance_coverage >= 0.85
