"""Building and localizing with every tensor on the GPU: the simulated one, unless there is a real one."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch

from splathloc.captures.capture import Capture
from splathloc.captures.images.photos import read_photo
from splathloc.geometry.pose import separation
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query
from splathloc.localization.results import Localized
from splathloc.localization.settings import LocalizationSettings
from splathloc.mapping.build import build_map
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import load_map
from splathloc.splats.cuda import GsplatRenderer
from tests.networks.checkpoints import nearest_photos


def query_of(photo):
    return Query(read_photo(photo.path), photo.camera)


def assert_near(result, photo):
    assert isinstance(result, Localized), result
    assert np.less(separation(result.world_from_camera.inverse(), photo.camera_from_world), (0.05, 1)).all()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "verifier": "lightglue",
            "coarse_matcher": "dual_softmax",
            "fine": "xfeat",
            "rounds": 2,
            "strong_inliers": 20,
        },
    ],
    ids=["default", "other matchers"],
)
def test_a_query_is_localized(room, room_map, gpu, settings):
    pipeline = Pipeline(load_map(room_map), LocalizationSettings(**settings), device=gpu)
    assert_near(*pipeline.localize_batch([query_of(room.query_photos[0])]), room.query_photos[0])


def test_virtual_views_are_one_batch_and_a_foreign_photo_gets_no_pose(room_map, other_room, gpu, monkeypatch):
    batches, render_many = [], GsplatRenderer.render_many

    def counted(renderer, gaussians, viewpoints, **options):
        batches.append(len(viewpoints))
        return render_many(renderer, gaussians, viewpoints, **options)

    monkeypatch.setattr(GsplatRenderer, "render_many", counted)
    settings = LocalizationSettings(
        landmarks=False, candidates=1, virtual_views=5, virtual_candidates=1, search_roll=False
    )
    pipeline = Pipeline(load_map(room_map), settings, device=gpu)
    assert not isinstance(pipeline.localize(query_of(other_room.query_photos[0])), Localized)
    assert [size for size in batches if size > 1] == [5]


@pytest.mark.parametrize("features", ["lifted", "joint"])
def test_a_build_is_as_good_as_the_cpus(room, gpu, tmp_path, features):
    first, *rest = nearest_photos(room, 5)
    cv2.imwrite(tmp_path / "sky.png", np.uint8(255 * (np.mgrid[:240, :320][0] < 20)))
    capture = Capture((replace(first, sky=tmp_path / "sky.png"), *rest))
    settings = BuildSettings(max_side=128, steps=52, max_gaussians=500, features=features, feature_channels=8)
    on_cpu, on_gpu = (
        build_map(capture, tmp_path / device.type, settings, device=device)
        for device in (torch.device("cpu"), gpu)
    )
    assert on_gpu.gaussians == pytest.approx(on_cpu.gaussians, rel=0.05)
    assert on_gpu.scene.quality.psnr == pytest.approx(on_cpu.scene.quality.psnr, abs=0.5)
    cpu_views, gpu_views = (load_map(tmp_path / name).views for name in ("cpu", "cuda"))
    np.testing.assert_allclose(gpu_views.depths[:, 0], cpu_views.depths[:, 0], rtol=0.05)
