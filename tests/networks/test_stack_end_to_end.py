"""SuperPoint, MixVPR, LightGlue and JamMa together, from a capture to a pose."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from splathloc.captures.images.photos import read_photo
from splathloc.errors import InputError
from splathloc.geometry.pose import separation
from splathloc.localization.paper import matcher as matching
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.propose.landmarks import LandmarkMatcher
from splathloc.localization.query.request import Query
from splathloc.localization.query.view import cells
from splathloc.localization.results import Localized
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.lightglue import LightGlueMatcher
from splathloc.networks.neighbours import dual_softmax
from splathloc.networks.stack import load_networks
from splathloc.scenes.scene_map import LANDMARK_STEPS
from splathloc.scenes.store import load_map
from tests.localization.checks import upright_view
from tests.networks.checkpoints import build_paper_map

pytestmark = pytest.mark.paper


def error(pipeline, photo):
    """Metres and degrees."""
    result = pipeline.localize(Query(read_photo(photo.path), photo.camera))
    assert isinstance(result, Localized), result
    return separation(result.world_from_camera.inverse(), photo.camera_from_world)


def test_generated_checkpoints_localize_a_query(paper_scene, room, generated_weights, device):
    settings = LocalizationSettings(
        fine="jamma", rounds=3, candidates=2, virtual_views=2, virtual_candidates=1
    )
    pipeline = Pipeline(paper_scene, settings, device=device, weights=generated_weights)
    assert (paper_scene.decoder.shape, paper_scene.views.descriptors.shape) == ((256, 64, 3, 3), (5, 4096))
    assert np.less(error(pipeline, room.query_photos[0]), (0.05, 1)).all()


def test_a_query_and_its_render_are_verified_at_the_size_that_the_thresholds_assume(
    paper_scene, room, generated_weights, device, monkeypatch
):
    class Seen(Exception):
        pass

    def stop(_, query, render):
        raise Seen(query, render)

    monkeypatch.setattr(LightGlueMatcher, "match", stop)
    with pytest.raises(Seen) as seen:
        error(Pipeline(paper_scene, device=device, weights=generated_weights), room.query_photos[0])
    for keypoints in seen.value.args:
        gaps = torch.pdist(keypoints.pixels, p=torch.inf)
        assert keypoints.size == (320, 240)
        assert float(gaps.min()) == pytest.approx(5 * 320 / 1024, abs=1e-3)  # the suppression's reach


def test_a_map_whose_landmarks_are_cells_as_in_format_1_localizes(
    paper_scene, room, generated_weights, device
):
    encoder = load_networks("superpoint", "vlad", device, generated_weights).encoder
    landmarks, photos = paper_scene.landmarks, {photo.name: photo for photo in room.mapping_photos}
    points, features = [], []
    for index in landmarks.view_of_keyframe:
        photo = photos[paper_scene.views.names[index]]
        image = torch.from_numpy(read_photo(photo.path).pixels).permute(2, 0, 1).to(device) / 255
        centres, described = (part[:640] for part in cells(encoder.encode(image[None])[0], 640))
        x, y = centres.astype(int).T
        in_camera = photo.camera.pinhole.lift(centres, room.depth(photo)[y, x])
        points.append(
            paper_scene.info.frame.points_to_map(photo.camera_from_world.inverse().apply(in_camera))
        )
        features.append((described.cpu() * LANDMARK_STEPS).round().clamp(-127, 127).to(torch.int8))
    old = replace(
        landmarks,
        points=np.float32(points),
        features=torch.stack(features),
        depth_sigmas=np.full((len(points), 640), 0.03, np.float16),
    )
    settings = LocalizationSettings(preset="fast")
    pipeline = Pipeline(
        replace(paper_scene, landmarks=old), settings, device=device, weights=generated_weights
    )
    view = upright_view(pipeline, Query(read_photo(photo.path), photo.camera))
    matcher = LandmarkMatcher(old, paper_scene.views, paper_scene.info.focal, device)
    assert len(matcher.nearest(view, [len(points) - 1])[0]) > 50
    assert np.less(error(pipeline, room.query_photos[0]), (0.05, 1)).all()


def test_dual_softmax_gets_a_bounded_number_of_the_querys_cells(room, room_map, device, monkeypatch):
    counts = []
    monkeypatch.setattr(matching, "_PAPER_CELLS", 500)  # of this query's 1,200
    monkeypatch.setattr(matching, "dual_softmax", lambda a, b: counts.append(len(a)) or dual_softmax(a, b))
    settings = LocalizationSettings(coarse_matcher="dual_softmax", guided=False, rounds=1)
    pipeline = Pipeline(load_map(room_map), settings, device=device)
    assert np.less(error(pipeline, room.query_photos[0]), (0.05, 1)).all()
    assert max(counts) == pytest.approx(500, abs=20)  # cells of equal saliency stay together


def test_the_map_does_not_open_without_its_checkpoints(paper_scene, device):
    with pytest.raises(InputError, match=r"superpoint_v1\.pth was not found"):
        Pipeline(paper_scene, device=device)


def test_the_published_checkpoints_are_accurate(published_weights, room, room_map, device, tmp_path):
    scene = build_paper_map(room.mapping_photos, room_map, tmp_path, device, published_weights)
    settings = LocalizationSettings(fine="jamma", virtual_views=10)  # MixVPR on 150 is slow on a CPU
    pipeline = Pipeline(scene, settings, device=device, weights=published_weights)
    errors = [error(pipeline, photo) for photo in room.query_photos[:: len(room.query_photos) // 3]]
    assert (np.median(errors, 0) < (0.02, 0.5)).all()
