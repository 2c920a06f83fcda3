import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL.ExifTags import GPS
from PIL.TiffImagePlugin import IFDRational

from splathloc.captures import read
from splathloc.captures.capture import Capture
from splathloc.captures.control_points import Distance, Positions
from splathloc.captures.placement import ARKIT_UP, ROBOT_UP, read_fixes, with_up
from splathloc.captures.position_files import read_positions
from splathloc.errors import InputError
from splathloc.geometry.pose import from_step
from tests.captures.forms import row
from tests.captures.geotags import geotag, gps_tags
from tests.geometry.globe import PLACES, geodetic, metres_apart

PLACE = PLACES["meridian"]
TURN = from_step([3, -2, 1, 0.4, 1.0, -2.0])


def centres(photos):
    return np.array([photo.camera_from_world.inverse().translation for photo in photos])


def tagged(room, folder, fixes):
    for photo, fix in zip(room.mapping_photos, fixes, strict=True):
        geotag(photo.path, folder / "images" / photo.name, gps_tags(*fix))
    return folder


@pytest.fixture
def truth(room):
    return geodetic(PLACE, centres(room.mapping_photos))


@pytest.fixture
def unposed(room, monkeypatch):
    """Opens a folder, with the room's poses in an arbitrary frame in place of SfM's."""
    found = Capture(room.mapping_photos).moved(0.3, TURN, None)
    monkeypatch.setattr("splathloc.captures.sfm.unposed.read_unposed", lambda *_: found)
    return lambda folder, **options: read.open_capture(folder, **options).with_poses(0)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, [-33.45, -70.66, -5]),
        ({GPS.GPSAltitudeRef: b"\x02"}, [-33.45, -70.66, 5]),
        ({GPS.GPSAltitude: IFDRational(0, 0)}, [-33.45, -70.66, np.nan]),
        ({GPS.GPSMeasureMode: "2"}, [-33.45, -70.66, np.nan]),
        ({GPS.GPSStatus: "V"}, None),
        ({GPS.GPSLatitudeRef: ""}, None),
        ({GPS.GPSLatitude: (IFDRational(0, 0),) * 3}, None),
        (gps_tags(0, 0, 0), None),
        (gps_tags(95, 0, 0), None),
    ],
)
def test_exif_gives_a_fix_only_if_it_holds_one(tmp_path, room, change, expected):
    geotag(room.mapping_photos[0].path, tmp_path / "a.jpg", gps_tags(-33.45, -70.66, -5) | change)
    found = read_fixes([("a", tmp_path / "a.jpg")]).by_name.get("a")
    assert found == (expected and pytest.approx(expected, nan_ok=True))


@pytest.mark.parametrize("unit", [None, "ft"])
def test_unposed_photos_with_gps_are_mapped_in_metres_east_north_and_up(tmp_path, room, truth, unposed, unit):
    truth[5, 0] += 0.001
    capture, true = unposed(tagged(room, tmp_path, truth), unit=unit), centres(room.mapping_photos)
    np.testing.assert_allclose(centres(capture.photos), true - true[0], atol=1e-3)
    assert (capture.unit, capture.earth.height_datum) == ("m", "sea_level")
    assert capture.up.direction == pytest.approx((0, 0, 1))
    assert f"outvoted by the others: {room.mapping_photos[5].name}." in " ".join(capture.notes)
    assert read.ARBITRARY_FRAME not in capture.notes


def test_fixes_of_a_receiver_that_is_stuck_are_counted(tmp_path, room, truth, unposed):
    truth[6:9] = truth[5]
    capture = unposed(tagged(room, tmp_path, truth))
    assert (capture.earth.fit.fixes, capture.earth.fit.outvoted) == (21, 0)
    assert "Fixes passed over because they repeat an earlier latitude and longitude: 3." in capture.notes


def test_a_measured_distance_sets_the_scale_and_gps_the_axes(tmp_path, room, truth, unposed):
    photos, true = room.mapping_photos, centres(room.mapping_photos)
    distance = Distance(photos[0].name, photos[-1].name, 1.02 * np.linalg.norm(true[0] - true[-1]))
    found = centres(unposed(tagged(room, tmp_path, truth), control_points=distance).photos)
    np.testing.assert_allclose(found - found[0], 1.02 * (true - true[0]), atol=0.005)


@pytest.mark.parametrize("in_file", [False, True])
def test_capture_with_poses_keeps_its_frame_and_gains_the_link(tmp_path, room, in_file):
    true = geodetic(PLACE, TURN.apply(10 * centres(room.mapping_photos)))
    shutil.copytree(room.mapping / "sparse", tmp_path / "sparse")
    tagged(room, tmp_path, true + [in_file, 0, 0])  # noqa: RUF005  (the file wins over a wrong EXIF)
    rows = [row(photo.name, *fix) for photo, fix in zip(room.mapping_photos, true, strict=True)]
    (tmp_path / "gps.txt").write_text("".join(rows))
    given = read_positions(tmp_path / "gps.txt") if in_file else None
    capture = read.read_capture(tmp_path, control_points=given)
    np.testing.assert_allclose(centres(capture.photos), centres(room.mapping_photos), atol=1e-6)
    assert capture.unit is None
    assert metres_apart(capture.earth.to_geodetic(centres(capture.photos)), true).max() < 0.002


@pytest.mark.parametrize("spoil", [lambda fixes: fixes * (1, -1, 1), lambda fixes: fixes[:, [1, 0, 2]]])
def test_positions_without_their_hemisphere_or_in_the_other_order_are_refused(tmp_path, room, spoil):
    fixes = spoil(geodetic((40.1, -75.2, 100), 10 * centres(room.mapping_photos)))
    rows = [row(photo.name, *fix) for photo, fix in zip(room.mapping_photos, fixes, strict=True)]
    (tmp_path / "gps.txt").write_text("".join(rows))
    with pytest.raises(InputError, match="far better as a mirror image"):
        read.read_capture(room.mapping, control_points=read_positions(tmp_path / "gps.txt"))


def test_useless_gps_gets_a_note_in_exif_and_stops_the_build_in_a_file(tmp_path, room, unposed):
    fixes = geodetic(PLACE, np.random.default_rng(0).normal(0, 10, (24, 3)))
    capture = unposed(tagged(room, tmp_path, fixes))
    assert (capture.earth, capture.unit) == (None, None)
    assert "GPS is not used: the fixes span" in capture.notes[0]
    names = [photo.name for photo in capture.photos]
    given = Positions(tmp_path / "gps.txt", dict(zip(names, fixes.tolist(), strict=True)), datum="unknown")
    with pytest.raises(InputError, match=r"gps\.txt cannot place the photos on Earth"):
        unposed(tmp_path, control_points=given)


def test_up_comes_from_the_format_or_else_from_the_photos(room):
    upright = Capture(room.mapping_photos)
    turned = upright.moved(2, TURN, None)
    assert with_up(upright, ROBOT_UP).up == ROBOT_UP
    assert with_up(replace(turned, photos=turned.photos[:2]), ARKIT_UP).up == ARKIT_UP
    for capture in (with_up(turned, ROBOT_UP), with_up(upright, None).moved(2, TURN, None)):
        assert capture.up.source == "photos"
        assert capture.up.direction == pytest.approx(TURN.rotation[:, 2], abs=0.02)


def test_exif_3_has_heights_above_the_ellipsoid_which_older_tags_then_join(room, tmp_path):
    forms = {"old.jpg": (b"0232", b"\0"), "new.jpg": (b"0300", b"\0"), "sea.jpg": (b"0300", b"\2")}
    for name, (version, reference) in forms.items():
        tags = gps_tags(48.14, 11.58, 500) | {GPS.GPSAltitudeRef: reference}
        geotag(room.mapping_photos[0].path, tmp_path / name, tags, version)
    fixes = read_fixes((name, tmp_path / name) for name in forms)
    assert [fix[2] for fix in fixes.by_name.values()] == pytest.approx([545.5, 500, 545.5], abs=0.3)
    assert (fixes.datum, read_fixes([("sea.jpg", tmp_path / "sea.jpg")]).datum) == ("ellipsoid", "sea_level")
