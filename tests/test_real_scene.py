"""Real photos, from the folder of scenes that SPLATHLOC_TEST_SCENES names (docs/benchmarks.md)."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from splathloc.captures.images.photos import Photo, read_photo
from splathloc.captures.read import read_capture
from splathloc.evaluation.metrics import summarise
from splathloc.evaluation.run import localize_all
from splathloc.geometry.camera import zoomed
from splathloc.geometry.pose import separation
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query
from splathloc.localization.results import NotLocalized
from splathloc.mapping.build import build_map
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import load_map
from tests.localization.checks import assert_at, query_of

SCENES = os.environ.get("SPLATHLOC_TEST_SCENES")
pytestmark = pytest.mark.skipif(
    not SCENES, reason="SPLATHLOC_TEST_SCENES does not name a folder of real scenes"
)


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory, device):
    folder = tmp_path_factory.mktemp("kitchen-sparse")
    build_map(read_capture(Path(SCENES, "kitchen-sparse/mapping")), folder, BuildSettings(), device=device)
    return Pipeline(load_map(folder), device=device)


@pytest.fixture(scope="module")
def photos():
    return read_capture(Path(SCENES, "kitchen-sparse/queries"), split="queries").photos


def test_seventeen_photos_localize_seventy_others(pipeline, photos):
    summary = summarise(localize_all(pipeline, photos), "m", pipeline.scene.info.scale)
    assert summary.median_translation <= 0.0030
    assert summary.median_rotation_deg <= 0.080
    assert summary.recall[0].share >= 0.98
    assert summary.wrong_poses == 0
    assert summary.covariance_coverage >= 0.9


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_wrong_focal_length_is_corrected(pipeline, photos, factor):
    for photo in photos[5::12]:
        wrong = replace(photo, camera=zoomed(photo.camera, factor))
        for refine_focal in (False, True):
            assert_at(pipeline.localize(query_of(wrong, refine_focal=refine_focal)), photo, 0.08, 1)


def test_mirror_images_and_other_places_get_no_pose(pipeline, photos, room):
    for photo in photos[3::14]:
        mirrored = Photo.from_array(read_photo(photo.path).pixels[:, ::-1])
        assert isinstance(pipeline.localize(Query(mirrored, photo.camera)), NotLocalized)
    assert isinstance(pipeline.localize(query_of(room.query_photos[0])), NotLocalized)


def test_sfm_does_not_bend_a_walk_where_it_turns_towards_a_far_facade(tmp_path):
    """One good link spans the turn, and three thin ones whose rotations are 3 to 60 degrees off."""
    truth = read_capture(Path(SCENES, "garden", "queries")).photos[13:23]
    (folder := tmp_path / "walk").mkdir()
    for photo in truth:
        shutil.copy(photo.path, folder)
    found = read_capture(folder, camera=truth[0].camera, scratch=tmp_path / "scratch").photos
    assert len(found) == len(truth)
    turns = (walk[-1].camera_from_world @ walk[0].camera_from_world.inverse() for walk in (found, truth))
    assert separation(*turns)[1] < 1
