"""Rough positions and gravity."""

from dataclasses import replace

import numpy as np
import pytest

from splathloc import InputError, Localizer, Near, Reason
from splathloc.geometry.earth import EarthLink, GpsFit, Up
from splathloc.geometry.pose import from_step
from splathloc.localization.pipeline import Pipeline
from tests.localization.rooms import MISSES_THE_TABLE, POSES, assert_near, next_door, shot

POSE = POSES[1]
DOWN = POSE.rotation @ [0, 0, -1]
EARTH = EarthLink(
    origin=(-33.9, 179.99999, 40),
    height_datum="ellipsoid",
    metres_per_unit=1,
    wxyz=(1, 0, 0, 0),
    translation=(0, 0, 0),
    covariance=np.zeros((7, 7)).tolist(),
    fit=GpsFit(fixes=20, outvoted=0, median=0.1, worst=0.2, horizontal=0.1, vertical=0.1),
)


def knowing(pipeline, device, **facts):
    return Pipeline(replace(pipeline.scene, info=pipeline.scene.info.model_copy(update=facts)), device=device)


def around(camera_from_world, radius=2.0):
    return Near(position=tuple(camera_from_world.inverse().translation + 0.5), radius=radius)


@pytest.fixture(scope="module")
def upright(pipeline, device):
    return knowing(pipeline, device, up=Up(direction=(0, 0, 1), sigma=0, source="poses"))


def test_a_rough_position_tells_twin_rooms_apart(twins, both_rooms, room):
    query = shot(both_rooms, MISSES_THE_TABLE, room.camera)
    for pose in (MISSES_THE_TABLE, next_door(MISSES_THE_TABLE)):
        assert_near(twins.localize(replace(query, near=around(pose))), pose)
    assert twins.localize(replace(query, near=around(MISSES_THE_TABLE, 10))).reason is Reason.AMBIGUOUS


def test_so_do_a_latitude_and_a_longitude(twins, both_rooms, room, device):
    on_earth, query = knowing(twins, device, earth=EARTH), shot(both_rooms, MISSES_THE_TABLE, room.camera)
    for pose in (MISSES_THE_TABLE, next_door(MISSES_THE_TABLE)):
        lat, lon, _ = EARTH.to_geodetic(pose.inverse().translation)
        assert_near(on_earth.localize(replace(query, near=Near(lat=lat, lon=lon, radius=2))), pose)
    antipode = Near(lat=33.9, lon=-0.00001, radius=50_000)
    assert on_earth.localize(replace(query, near=antipode)).reason is Reason.OUTSIDE_RADIUS


def test_no_pose_lies_outside_the_radius(pipeline, room):
    query = shot(room.scenery, POSE, room.camera)
    assert pipeline.localize(replace(query, near=around(POSE, 0.5))).reason is Reason.OUTSIDE_RADIUS
    elsewhere = pipeline.localize(replace(query, near=Near(position=(100, 0, 0), radius=5)))
    assert (elsewhere.reason, list(elsewhere.seconds)) == (Reason.OUTSIDE_RADIUS, [])


def test_the_library_takes_a_rough_position_and_measured_gravity(room_map, room, device):
    localizer, pixels = Localizer(room_map, device=str(device)), room.scenery.look(POSE, room.camera)[0]
    far, tilted = Near(position=(100, 0, 0), radius=5), POSE.rotation @ [0.6, 0, -1]
    assert localizer.localize(pixels, room.camera, near=far).reason is Reason.OUTSIDE_RADIUS
    measured = localizer.localize(pixels, room.camera, gravity=tilted, gravity_sigma_deg=1)
    assert measured.reason is Reason.GRAVITY_MISMATCH


def test_a_latitude_needs_a_map_that_is_on_earth(pipeline, room):
    with pytest.raises(InputError, match="no place on Earth"):
        pipeline.localize(shot(room.scenery, POSE, room.camera, near=Near(lat=1, lon=2, radius=3)))


@pytest.mark.parametrize(
    "fields",
    [
        {"position": (0, 0, 0), "radius": 0},
        {"position": (0, 0, 0), "radius": np.nan},
        {"position": (0, np.inf, 0), "radius": 1},
        {"position": (0, 0), "radius": 1},
        {"position": (0, 0, 0), "lat": 1, "lon": 2, "radius": 1},
        {"lat": 1, "radius": 1},
        {"lat": 91, "lon": 2, "radius": 1},
        {"lat": 1, "lon": np.nan, "radius": 1},
    ],
)
def test_a_bad_rough_position_is_an_error(fields):
    with pytest.raises(InputError, match="near"):
        Near(**fields)


def test_measured_gravity_corrects_the_tilt_and_not_the_heading(upright, room):
    query = shot(room.scenery, POSE, room.camera)
    free, held = (
        upright.localize(query),
        upright.localize(replace(query, gravity=9.8 * DOWN, gravity_sigma_deg=0.002)),
    )

    def tilt(result):
        return np.linalg.norm(result.world_from_camera.rotation @ DOWN - [0, 0, -1])

    assert_near(held, POSE)
    assert tilt(held) < 0.2 * tilt(free)
    shares = held.covariance.diagonal()[3:] / free.covariance.diagonal()[3:]
    assert shares[:2].max() < 0.1 < 0.5 < shares[2]


def test_gravity_refuses_a_pose_only_if_it_is_a_measurement_and_the_map_knows_up(
    pipeline, upright, room, device
):
    hinted = shot(room.scenery, POSE, room.camera, gravity=from_step([0, 0, 0, 0.2, 0, 0]).apply(DOWN))
    measured = replace(hinted, gravity_sigma_deg=1)
    assert upright.localize(measured).reason is Reason.GRAVITY_MISMATCH
    assert_near(upright.localize(hinted), POSE)
    assert_near(upright.localize(replace(hinted, gravity_sigma_deg=10)), POSE)
    assert_near(knowing(pipeline, device, up=None).localize(measured), POSE)
