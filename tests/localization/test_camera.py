"""A wrong camera is corrected, and what no image can show of it widens the covariance."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from splathloc import InputError, Localizer, Reason, Stream
from splathloc.captures.images.photos import Photo
from splathloc.geometry.camera import Camera, to_colmap, zoomed
from splathloc.geometry.pose import from_step
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.query.camera_prior import STATED, CameraError, camera_prior, error_between
from splathloc.localization.query.request import Query
from tests.localization.rooms import POSES, assert_near, shot

POSE = POSES[2]
PHONE = Camera("PINHOLE", 320, 240, (330, 330, 160, 120))  # which is not the mapping camera
NARROW = Camera("PINHOLE", 320, 240, (450, 450, 160, 120))
AT_A_WALL = from_step([0, 0, 0, -0.2, 0, 0]) @ POSE


def deviations(result, camera_from_world):
    """How many of its own standard deviations the position and the rotation are off, at most."""
    error = UncertainPose(result.world_from_camera, result.covariance).error_to(camera_from_world.inverse())
    return np.sqrt((error**2).reshape(2, 3).sum(1) / result.covariance.diagonal().reshape(2, 3).sum(1)).max()


def sigma(result):
    return np.sqrt(result.covariance[:3, :3].trace())


@pytest.fixture(scope="module")
def by_phone(room):
    return shot(room.scenery, POSE, PHONE)


@pytest.mark.parametrize("factor", [0.7, 0.9, 0.96, 1.04, 1.1])
def test_a_wrong_focal_length_is_corrected(pipeline, by_phone, factor):
    result = pipeline.localize(replace(by_phone, camera=zoomed(PHONE, factor)))
    assert_near(result, POSE, 0.04)
    assert result.camera.pinhole.fx == pytest.approx(330, rel=0.015)
    assert deviations(result, POSE) < 3


def test_so_is_the_mapping_cameras_when_another_camera_took_the_photo(pipeline, room, by_phone):
    result = pipeline.localize(replace(by_phone, camera=room.camera))
    assert_near(result, POSE, 0.04)
    assert result.camera.pinhole.fx == pytest.approx(330, rel=0.015)


def test_and_when_the_mapping_camera_has_zoomed_a_little(pipeline, room):
    true = zoomed(room.camera, 1.05)
    result = pipeline.localize(replace(shot(room.scenery, POSE, true), camera=room.camera))
    assert_near(result, POSE, 0.04)
    assert result.camera.pinhole.fx == pytest.approx(true.pinhole.fx, rel=0.015)


@pytest.mark.parametrize("roll", [0, 1], ids=["upright", "on its side"])
@pytest.mark.parametrize("centre", [(176, 120), (160, 104), (120, 160)], ids=["right", "up", "swapped"])
def test_a_wrong_principal_point_is_corrected(pipeline, room, centre, roll):
    pose = from_step([0, 0, 0, 0, 0, roll * np.pi / 2]) @ POSE
    query = replace(shot(room.scenery, pose, PHONE), camera=replace(PHONE, params=(330, 330, *centre)))
    result = pipeline.localize(query)
    assert_near(result, pose, 0.04, 1.0)
    assert result.camera.params[2:] == pytest.approx((160, 120), abs=5)
    assert deviations(result, pose) < 3


def test_a_distorted_lens_is_undistorted_again_about_its_true_centre(pipeline, room):
    camera, wide = (
        Camera("SIMPLE_RADIAL", 320, 240, (290, 160, 120, -0.2)),
        replace(PHONE, params=(230, 230, 160, 120)),
    )
    rays = to_colmap(camera).cam_from_img(np.indices((240, 320))[::-1].reshape(2, -1).T + 0.5)
    sources = (230 * rays + (159.5, 119.5)).reshape(240, 320, 2).astype(np.float32)
    photo = Photo.from_array(cv2.remap(room.scenery.look(POSE, wide)[0], sources, None, cv2.INTER_LINEAR))
    result = pipeline.localize(Query(photo, replace(camera, params=(290, 190, 120, -0.2))))
    assert_near(result, POSE, 0.04, 1.0)
    assert deviations(result, POSE) < 3


def test_a_right_calibration_stays_as_it_is(pipeline, room, by_phone):
    assert pipeline.localize(shot(room.scenery, POSE, room.camera)).camera == room.camera
    result = pipeline.localize(by_phone)
    assert_near(result, POSE, 0.01, 0.2)
    assert result.camera.params == pytest.approx(PHONE.params, abs=1)


@pytest.mark.parametrize("factor", [0.9, 0.96, 1.04, 1.1])
def test_where_a_flat_view_cannot_tell_the_covariance_holds_the_error(pipeline, room, factor):
    query = shot(room.scenery, AT_A_WALL, NARROW)
    result = pipeline.localize(replace(query, camera=zoomed(NARROW, factor)))
    assert deviations(result, AT_A_WALL) < 4


def test_focal_sigma_says_how_far_the_calibration_is_trusted(pipeline, room):
    query = shot(room.scenery, AT_A_WALL, NARROW)
    exact, loose = (pipeline.localize(replace(query, focal_sigma=each)) for each in (0.0, 0.05))
    assert sigma(loose) > 1.5 * sigma(exact)


def test_a_camera_that_may_not_be_corrected_is_named(pipeline, by_phone):
    query = replace(by_phone, camera=zoomed(PHONE, 1.25), focal_sigma=0.001)
    assert pipeline.localize(query).reason is Reason.FOCAL_MISMATCH


@pytest.mark.parametrize(("camera", "value"), [(PHONE, -0.01), (PHONE, 2.0), (PHONE, np.nan), (None, 0.01)])
def test_a_bad_focal_sigma_is_an_error(by_phone, camera, value):
    with pytest.raises(InputError, match="focal_sigma"):
        Query(by_phone.photo, camera, focal_sigma=value)


def test_a_stream_learns_its_camera_and_follows_a_zoom(room_map, room, device):
    localizer, stream, stated = Localizer(room_map, device=str(device)), Stream(), zoomed(NARROW, 1.06)
    for pose in POSES:
        localizer.localize(room.scenery.look(pose, NARROW)[0], stated, stream=stream)
    flat = room.scenery.look(AT_A_WALL, NARROW)[0]
    pooled, alone = localizer.localize(flat, stated, stream=stream), localizer.localize(flat, stated)
    assert pooled.camera.pinhole.fx == pytest.approx(450, rel=0.015)
    assert sigma(pooled) < 0.7 * sigma(alone)
    wider = localizer.localize(room.scenery.look(POSE, zoomed(NARROW, 0.7))[0], stated, stream=stream)
    assert wider.camera.pinhole.fx == pytest.approx(0.7 * 450, rel=0.03)


@pytest.mark.parametrize(("stated", "corrected"), [((381.0, 245.0), False), ((376.0, 240.0), True)])
def test_a_faint_hint_does_not_make_another_units_calibration_the_mapping_cameras(stated, corrected):
    """A principal point in the very middle was never measured, so there the hint counts."""
    camera = Camera("PINHOLE", 752, 480, (458, 458, *stated))
    to_mapping = error_between(camera.pinhole, replace(camera.pinhole, cx=367.0, cy=249.0))
    hint = CameraError(to_mapping, np.diag([0.004, 0.008, 0.008, 0.008, 1, 1, 1]) ** 2)
    found = camera_prior(camera, STATED, tuple(to_mapping[:4])).given(hint).error.mean
    assert found == pytest.approx(corrected * to_mapping, abs=1e-3)
