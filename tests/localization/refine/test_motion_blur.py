from dataclasses import replace

import cv2
import numpy as np
import pytest

from splathloc.captures.images.photos import Photo, read_photo
from splathloc.kernels.pyramid import Pyramid
from splathloc.localization.propose import rivals
from splathloc.localization.query.request import Query
from splathloc.localization.refine.motion_blur import smeared_like
from splathloc.localization.render import MapRenderer
from tests.localization.checks import assert_at, leader_of


@pytest.fixture
def pixels(room):
    return read_photo(room.query_photos[5].path).pixels


@pytest.mark.parametrize("box", [(15, 1), (1, 9)])
def test_the_streak_is_found_despite_the_exposure(pixels, box):
    grey = pixels[..., 1].astype(np.float32) / 255
    blurred = cv2.blur(grey, box)
    smeared = smeared_like(grey, Pyramid(0.6 * blurred + 0.1))
    assert np.abs(smeared - blurred).mean() < 0.25 * np.abs(grey - blurred).mean()


def test_a_sharp_query_leaves_the_render_alone(pixels):
    grey = pixels[..., 1].astype(np.float32) / 255
    assert smeared_like(grey, Pyramid(grey)) is grey


def test_a_blurred_frame_keeps_most_of_its_inliers(pipeline, room, pixels):
    sharp, blurred = (
        pipeline.localize(Query(Photo.from_array(image), room.camera))
        for image in (pixels, cv2.blur(pixels, (13, 1)))
    )
    assert_at(blurred, room.query_photos[5])
    assert blurred.inliers > 0.7 * sharp.inliers


def explained(pipeline, room, image):
    return leader_of(pipeline, Query(Photo.from_array(image), room.camera))


def test_a_render_that_is_already_aligned_is_smeared_and_not_drawn_again(pipeline, room, pixels, monkeypatch):
    estimate = explained(pipeline, room, cv2.blur(pixels, (13, 1))).estimate
    draw, drawn = MapRenderer.grey_view, []
    monkeypatch.setattr(MapRenderer, "grey_view", lambda *given: drawn.append(given) or draw(*given))
    start = replace(estimate.candidate, viewpoint=estimate.camera.camera_from_map, consensus=None, near=True)
    assert pipeline.blocks[0].refiner.refine(start).evidence.smeared
    assert len(drawn) == 1


def test_a_rival_is_allowed_motion_blur_only_if_the_pose_that_it_rivals_needed_it(pipeline, room, pixels):
    blurred = explained(pipeline, room, cv2.blur(pixels, (13, 1)))
    for leader, smeared in ((blurred, True), (explained(pipeline, room, pixels), False)):
        (rival,) = rivals.at(blurred.search, blurred.pose.pose, leader)
        assert rival.evidence.smeared == smeared
