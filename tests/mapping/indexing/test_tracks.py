from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch

from splathloc.geometry.pose import from_step
from splathloc.mapping.indexing.pose_misfit import pose_misfit, resections
from splathloc.mapping.indexing.tracks import DetectedView, triangulate_keypoints
from splathloc.networks.stack import load_networks

VIEW, SOURCES = 3, (1, 2, 4, 5, 6)


@pytest.fixture(scope="module")
def detected(views):
    cpu = torch.device("cpu")
    encoder = load_networks("xfeat", "vlad", cpu, None).encoder
    found = [encoder.keypoints(encoder.encode(view.pixels().image(cpu)[None])[0], 1024) for view in views]
    return [
        DetectedView(view, each.pixels.double().numpy(), each.descriptors)
        for view, each in zip(views, found, strict=True)
    ]


@pytest.fixture(scope="module")
def true_inverse(room, detected):
    x, y = detected[VIEW].pixels.astype(int).T
    return 1 / room.depth(room.mapping_photos[VIEW])[y, x].astype(float)


def test_triangulation_corrects_a_rendered_depth_that_is_off(room, detected, true_inverse):
    tracks = triangulate_keypoints(detected[VIEW], [detected[i] for i in SOURCES], 1.04 * true_inverse)
    assert np.mean(tracks.sightings > 0) > 0.7
    # A keypoint on an outline has no one true depth.
    steps = cv2.morphologyEx(room.depth(room.mapping_photos[VIEW]), cv2.MORPH_GRADIENT, np.ones((7, 7)))
    x, y = detected[VIEW].pixels.astype(int).T
    found = (tracks.sightings > 0) & (steps[y, x] * true_inverse < 0.05)
    errors = np.abs(tracks.inverse / true_inverse - 1)[found]
    assert np.median(errors) < 0.01
    assert np.mean(errors < 3 * tracks.sigmas[found]) > 0.75


def test_what_no_other_photo_shows_keeps_the_rendered_depth_and_says_so(detected, true_inverse):
    tracks = triangulate_keypoints(detected[VIEW], [], true_inverse)
    np.testing.assert_array_equal(tracks.inverse, true_inverse)
    assert not tracks.sightings.any()
    assert tracks.sigmas.min() > 0.05


def test_the_misfit_follows_the_error_of_the_given_poses(detected, true_inverse):
    def misfit(radians):
        sources, turns = [], np.random.default_rng(0).normal(0, radians, (len(SOURCES), 3))
        for source, turn in zip((detected[i] for i in SOURCES), turns, strict=True):
            pose = from_step([0, 0, 0, *turn]) @ source.view.camera_from_map
            sources.append(replace(source, view=replace(source.view, camera_from_map=pose)))
        tracks = triangulate_keypoints(detected[VIEW], sources, true_inverse)
        return pose_misfit(resections(detected[VIEW], sources, tracks)).aim

    assert misfit(0) < 0.0005
    assert misfit(0.002) == pytest.approx(0.002, rel=0.5)
