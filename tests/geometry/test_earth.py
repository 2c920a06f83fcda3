from dataclasses import astuple

import numpy as np
import pycolmap
import pytest
from scipy.spatial.transform import Rotation

from splathloc.geometry.earth import EarthLink, from_ecef, geoid_height, to_ecef
from splathloc.geometry.earth_fit import NoFit, fit_link
from splathloc.geometry.pose import Pose, from_step
from splathloc.geometry.upright import UpPrior
from tests.geometry.globe import PLACES, geodetic, metres_apart

HERE = PLACES["north"]
WORLD_FROM_ENU, SCALE = from_step([3, -2, 1, 0.4, 1.0, -2.0]), 0.2
UP = WORLD_FROM_ENU.rotation[:, 2]
FACING_NORTH = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # enu_from_camera
_ANGLES = np.linspace(0, 5, 40)
SQUARE = np.c_[30 * np.cos(_ANGLES), 20 * np.sin(_ANGLES), np.sin(3 * _ANGLES)]
STREET = np.c_[0.01 * np.sin(9 * _ANGLES), 60 * _ANGLES, np.zeros(40)]


def in_world(enu):
    return WORLD_FROM_ENU.apply(SCALE * np.asarray(enu, float))


def held(headings, roll=0.0, pitch=-10.0):
    """camera_from_world rotations of a shaky hand. Angles are in degrees."""
    shake = np.random.default_rng(0).normal(0, 2, (len(headings), 2))
    angles = np.c_[headings, pitch + shake[:, 0], roll + shake[:, 1]]
    turns = Rotation.from_euler("ZXY", angles, degrees=True).as_matrix()
    return (WORLD_FROM_ENU.rotation @ turns @ FACING_NORTH).swapaxes(1, 2)


def degrees_from_up(direction):
    return np.degrees(np.arccos(min(1, UP @ direction)))


def noisy(enu, sigma, seed=0):
    return geodetic(HERE, enu + np.random.default_rng(seed).normal(0, sigma, enu.shape) * [1, 1, 2])


@pytest.mark.parametrize("place", [*PLACES.values(), (0.00001, -0.00001, 0)])
def test_exact_fixes_give_exact_geoposes(place):
    link, outvoted = fit_link(in_world(SQUARE), geodetic(place, SQUARE), "ellipsoid")
    link = EarthLink.model_validate_json(link.model_dump_json())
    geopose = link.geopose(Pose(WORLD_FROM_ENU.rotation @ FACING_NORTH, in_world([5, 7, 2])))
    assert metres_apart(astuple(geopose.position), geodetic(place, [5, 7, 2])) < 0.002
    assert astuple(geopose.quaternion) == pytest.approx((-(0.5**0.5), 0, 0, 0.5**0.5), abs=1e-4)
    np.testing.assert_allclose(link.to_world(geodetic(place, SQUARE)), in_world(SQUARE), atol=0.002 * SCALE)
    assert not len(outvoted)


def test_geopose_is_level_with_the_ground_under_the_camera_and_not_the_origin():
    link = fit_link(in_world(SQUARE), geodetic((0, 20, 0), SQUARE), "ellipsoid")[0]
    far = link.geopose(Pose(WORLD_FROM_ENU.rotation, link.to_world([1, 20, 0])))
    assert np.degrees(Rotation.from_quat(astuple(far.quaternion)).as_rotvec()) == pytest.approx(
        [1, 0, 0], abs=0.01
    )


def test_link_without_a_rotation_is_refused_when_it_is_read():
    link = fit_link(in_world(SQUARE), geodetic(HERE, SQUARE), "ellipsoid")[0]
    with pytest.raises(ValueError, match="length 1"):
        EarthLink(**link.model_dump() | {"wxyz": (0, 0, 0, 0)})


def test_link_follows_its_world():
    link, motion = fit_link(in_world(SQUARE), noisy(SQUARE, 1), "sea_level")[0], from_step([5, 1, 2, 1, 0, 2])
    moved = link.moved(7, motion).to_geodetic(motion.apply(7 * in_world(SQUARE)))
    assert metres_apart(moved, link.to_geodetic(in_world(SQUARE))).max() < 1e-5


@pytest.mark.parametrize("sigma", [0, 1])
def test_bad_fixes_are_outvoted(sigma):
    fixes, bad = noisy(SQUARE, sigma), [0, 3, 9, *range(20, 30)]
    fixes[0, :2], fixes[3, 2], fixes[9, 1] = (48, 2), 300, 10.001
    fixes[20:30, 0] += 0.0004
    link, outvoted = fit_link(in_world(SQUARE), fixes, "sea_level")
    assert outvoted.tolist() == bad
    assert metres_apart(link.origin, fixes[1]) == 0
    assert metres_apart(link.to_geodetic(in_world(SQUARE)), geodetic(HERE, SQUARE)).max() < 0.002 + 2 * sigma


def test_stated_accuracy_has_the_misfit_and_grows_away_from_the_fixes():
    link = fit_link(in_world(SQUARE), noisy(SQUARE, 3), "sea_level")[0]
    near, far = (link.accuracy(in_world([x, 0, 0]), np.zeros((6, 6))) for x in (0, 1000))
    assert (near.horizontal, near.vertical) == pytest.approx((3, 6), rel=0.25)
    miss = metres_apart(link.to_geodetic(in_world([1000, 0, 0])), geodetic(HERE, [1000, 0, 0]))
    assert 5 * near.horizontal < far.horizontal
    assert miss < 3 * np.hypot(far.horizontal, far.vertical)
    unsure = link.accuracy(in_world([0, 0, 0]), np.diag([(40 * SCALE) ** 2] * 3 + [0.25] * 3))
    assert (unsure.horizontal, unsure.rotation_deg) == pytest.approx((40, np.degrees(0.5)), rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_level_photos_settle_the_roll_about_a_straight_street(seed):
    fixes = noisy(STREET, 3, seed)
    with pytest.raises(NoFit, match="which way is up"):
        fit_link(in_world(STREET), fixes, "sea_level")
    link = fit_link(in_world(STREET), fixes, "sea_level", ups=[UpPrior.from_cameras(held(np.zeros(40)))])[0]
    assert degrees_from_up(link.up.direction) < 2 * np.degrees(link.up.sigma) < 5


def test_fixes_without_altitudes_still_place_the_map():
    fixes = noisy(SQUARE, 0.5) * [1, 1, np.nan]
    link = fit_link(in_world(SQUARE), fixes, "sea_level", ups=[UpPrior.from_cameras(held(70 * _ANGLES))])[0]
    assert link.height_datum == "origin"
    assert metres_apart(link.to_geodetic(in_world([0, 0, 0])), (*HERE[:2], 0)) < 0.5


LAWN = np.array(
    [[12 * row, 10 * (step if row % 2 else 7 - step), 0] for row in range(8) for step in range(8)]
)


@pytest.mark.parametrize("headings", [np.zeros(64), np.repeat([0, 180] * 4, 8)])
def test_heights_that_drift_over_a_flight_do_not_tilt_the_ground(headings):
    fixes = noisy(LAWN, 4) + np.outer(np.linspace(0, 80, 64), [0, 0, 1])
    ups = [UpPrior.from_survey(held(headings, pitch=-90), in_world(LAWN))]
    link = fit_link(in_world(LAWN), fixes, "sea_level", ups=ups)[0]
    assert degrees_from_up(link.up.direction) < 2 * np.degrees(link.up.sigma) < 11
    assert link.fit.vertical > 15


def test_scan_of_a_wall_is_not_taken_for_a_flight_over_the_ground():
    wall, cameras = LAWN[:, [0, 2, 1]] / 3, held(np.zeros(64), pitch=0)
    ups = [UpPrior.from_survey(cameras, in_world(wall)), UpPrior.from_cameras(cameras)]
    link = fit_link(in_world(wall), noisy(wall, 1), "sea_level", ups=ups)[0]
    assert degrees_from_up(link.up.direction) < 5


def test_good_fixes_overrule_photos_that_were_stored_upside_down():
    up = UpPrior.from_cameras(held(70 * _ANGLES, roll=180))
    link = fit_link(in_world(SQUARE), noisy(SQUARE, 1), "sea_level", ups=[up])[0]
    assert degrees_from_up(link.up.direction) < 3


@pytest.mark.parametrize(
    ("fixes", "cause"),
    [(noisy(SQUARE / 20, 8), "where north is"), (np.tile(HERE, (40, 1)), "different fixes")],
)
@pytest.mark.parametrize("scale", [None, 1 / SCALE])
def test_gps_in_one_room_gives_no_link(fixes, cause, scale):
    up = UpPrior.from_cameras(held(70 * _ANGLES))
    with pytest.raises(NoFit, match=cause):
        fit_link(in_world(SQUARE / 20), fixes, "sea_level", ups=[up], metres_per_unit=scale)


def test_photos_that_face_many_ways_show_up_though_they_look_down_and_some_are_sideways():
    cameras = np.r_[held(np.linspace(0, 120, 30), pitch=-35), held(np.linspace(0, 120, 5), roll=90)]
    up = UpPrior.from_cameras(cameras).clear()
    assert degrees_from_up(up.direction) < min(2, 2 * np.degrees(up.sigma))


@pytest.mark.parametrize(
    "cameras",
    [
        held(np.zeros(40)),
        held(70 * _ANGLES, roll=90),
        held(70 * _ANGLES, pitch=-90),
        Rotation.random(40, random_state=0).as_matrix(),
    ],
    ids=["one way", "sideways", "straight down", "tumbling"],
)
def test_photos_that_do_not_show_up_claim_nothing(cameras):
    prior = UpPrior.from_cameras(cameras)
    assert prior is None or prior.clear() is None


def test_geodetic_positions_convert_as_colmap_converts_them():
    places = np.random.default_rng(0).uniform((-90, -180, -500), (90, 180, 9000), (200, 3))
    theirs = pycolmap.GPSTransform(pycolmap.GPSTransformEllipsoid.WGS84).ellipsoid_to_ecef(places)
    assert to_ecef(places) == pytest.approx(np.array(theirs), abs=1e-6, rel=0)
    assert from_ecef(to_ecef(places)) == pytest.approx(places, abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("latitude", "longitude", "metres"),
    [(0, 0, 17.2), (4.7, 78.8, -107), (90, -170, 14.9), (-90, 180, -30.1), (48.14, 11.58, 45.5)],
)
def test_geoid_has_its_known_heights(latitude, longitude, metres):
    assert geoid_height(latitude, longitude) == pytest.approx(metres, abs=0.5)


@pytest.mark.parametrize(
    ("datum", "stated"), [("sea_level", "ellipsoid"), ("ellipsoid",) * 2, ("unknown",) * 2]
)
def test_geopose_is_above_the_ellipsoid_if_the_datum_is_known(datum, stated):
    link = fit_link(in_world(SQUARE), geodetic((48.14, 11.58, 520), SQUARE), datum)[0]
    pose = Pose(np.eye(3), in_world([0, 0, 0]))
    assert link.geopose(pose).position.h == pytest.approx(565.5 if datum == "sea_level" else 520, abs=0.3)
    assert link.accuracy(pose.translation, np.eye(6)).height_datum == stated
