import re

import numpy as np
import pytest
from hypothesis import given

from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.control_points import Distance, Positions
from splathloc.demo.room import mapping_poses
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose, from_step
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import CAMERA, SAVED_TABLES, row

NAMES = ["my room 1.jpg", "b.jpg", "c.jpg", "d.jpg"]
TRUTH = mapping_poses(4)
CENTRES = np.array([pose.inverse().translation for pose in TRUTH])
POINT = np.array([[0.5, 1.5, 1.0]])


@pytest.fixture
def capture(tmp_path):
    """The truth, turned, moved and at a seventh of its size."""
    motion = from_step([3, -2, 1, 0.4, 1.0, -2.0])
    photos = tuple(
        PosedPhoto(
            name,
            tmp_path,
            CAMERA,
            Pose(pose.rotation, pose.translation / 7) @ motion,
            DepthImage(tmp_path, 1),
        )
        for name, pose in zip(NAMES, TRUTH, strict=True)
    )
    return Capture(photos, motion.inverse().apply(POINT / 7))


def positions(tmp_path, centres, names=NAMES, save=str.encode):
    text = "".join(row(name, *centre) for name, centre in zip(names, centres, strict=False))
    (tmp_path / "positions.txt").write_bytes(save(text))
    return Positions.from_file(tmp_path / "positions.txt")


def test_positions_bring_poses_points_and_depth_into_their_frame(tmp_path, capture):
    moved = positions(tmp_path, CENTRES[:3]).applied(capture)
    for photo, truth in zip(moved.photos, TRUTH, strict=True):
        np.testing.assert_allclose(photo.camera_from_world.matrix, truth.matrix, atol=1e-9)
        assert photo.depth.unit == pytest.approx(7)
    np.testing.assert_allclose(moved.points, POINT)
    assert moved.unit == "m"


def test_positions_may_all_have_a_height_of_zero(tmp_path, capture):
    flat = (CENTRES[:3] - CENTRES[0]) @ np.linalg.svd(CENTRES[:3] - CENTRES[0])[2].T * [1, 1, 0]
    moved = positions(tmp_path, flat).applied(capture)
    np.testing.assert_allclose(moved.photos[2].camera_from_world.inverse().translation, flat[2], atol=1e-9)


SPREADSHEETS = [
    lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
    lambda text: f"name x y z\n{text}   \n".replace(" ", ",").replace("\n", ",\n").encode(),
    lambda text: text.replace(" ", "; ").encode(),
    lambda text: re.sub(r"\S+", r'"\g<0>"', text).replace(" ", ",").encode(),
]


@pytest.mark.parametrize("save", [*SAVED_TABLES.values(), *SPREADSHEETS])
def test_positions_read_however_they_were_saved(tmp_path, save):
    read = positions(tmp_path, CENTRES, "abcd", save)
    assert read.by_name == dict(zip("abcd", CENTRES.tolist(), strict=True))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("#Label,X/Easting,Y/Northing,Z/Altitude,Yaw,Pitch", "{name},{x},{y},{z},0,90"),
        ("Survey of 5 May\nNorthing (m);Easting (m);Height (m);Photo", "{y};{x};{z};{name}"),
        ("id z y x image", "7 {z} {y} {x} {name}"),
        ("", "{name} {x} {y} {z} 0.02 0.05"),
        ("", "{x}\t{y}\t{z}\t{name}"),
    ],
)
def test_positions_read_in_any_order_of_columns(tmp_path, header, form):
    known = {f"{index}.jpg": centre for index, centre in enumerate(CENTRES.tolist())}
    rows = [form.format(name=name, x=x, y=y, z=z) for name, (x, y, z) in known.items()]
    (tmp_path / "known.csv").write_text("\n".join([header, *rows]))
    assert Positions.from_file(tmp_path / "known.csv").by_name == known


@pytest.mark.parametrize(
    ("header", "form", "datum"),
    [
        ("", "{name} {lat} {lon} {z}", "unknown"),
        ("EPSG:4326", "{name} {lon} {lat} {z}", "unknown"),
        ("SourceFile,GPSAltitude,GPSLongitude,GPSLatitude", "{name},{z},{lon},{lat}", "sea_level"),
        ("name,lat,lon,ellipsoidal height (m)", "{name},{lat},{lon},{z}", "ellipsoid"),
    ],
)
def test_latitude_and_longitude_are_recognised(tmp_path, header, form, datum):
    fixes = [[-16.8, 179.9999, 12], [-16.8, -179.9998, 13], [-16.8002, 179.9999, 12], [-17.8, 179, 9]]
    rows = [form.format(name=f"{i}.jpg", lat=lat, lon=lon, z=z) for i, (lat, lon, z) in enumerate(fixes)]
    (tmp_path / "gps.txt").write_text("\n".join([header, *rows]))
    read = Positions.from_file(tmp_path / "gps.txt")
    assert (list(read.by_name.values()), read.datum) == (fixes, datum)


def test_photo_without_a_position_is_mentioned(tmp_path):
    (tmp_path / "known.csv").write_text("name,x,y,z\na.jpg,0,0,0\nb.jpg,,,\nc.jpg,1,0,0\nd.jpg,0,1,0\n")
    assert Positions.from_file(tmp_path / "known.csv").notes == ("known.csv gives no position for b.jpg.",)


@SEEDED
@given(
    damaged(["name,x,y,z\na.jpg,0,0,0\nb.jpg,1,0,0\nc.jpg,0,1,0", "a 60 10 1\nb 60.001 10 1\nc 60 10.001 2"])
)
def test_any_text_gives_positions_or_a_refusal_that_names_the_file(tmp_path, text):
    assert_read_or_refused(
        lambda p: list(Positions.from_file(p).by_name.values()), tmp_path / "known.txt", text
    )


def test_distance_fixes_the_scale(capture):
    moved = Distance("MY ROOM 1.JPG", "d", np.linalg.norm(CENTRES[0] - CENTRES[3])).applied(capture)
    for photo, truth in zip(moved.photos, TRUTH, strict=True):
        np.testing.assert_allclose(photo.camera_from_world.apply(moved.points), truth.apply(POINT))


def test_position_of_a_photo_without_a_pose_is_mentioned(tmp_path, capture):
    moved = positions(tmp_path, CENTRES, [*NAMES[:3], "lost.jpg"]).applied(capture)
    assert "lost.jpg" in moved.notes[-1]


def test_row_of_totals_does_not_put_the_positions_on_one_line(tmp_path, capture):
    centres = CENTRES + np.array([500_000, 4_100_000, 0])
    moved = positions(tmp_path, [*centres, centres.sum(0)], [*NAMES, "Total"]).applied(capture)
    np.testing.assert_allclose(
        [p.camera_from_world.inverse().translation for p in moved.photos], centres, atol=1e-6
    )
    assert "Total" in moved.notes[-1]


@pytest.mark.parametrize(
    ("centres", "names", "message"),
    [
        (CENTRES[:2], NAMES, "needs three"),
        (np.outer(range(4), [1, 2, 3]), NAMES, "on one line"),
        (CENTRES[[1, 0, 2, 3]], NAMES, "does not fit the photos"),
        (CENTRES, ["b.jpg", "c.jpg", "x.jpg", "y.jpg"], "names x.jpg, y.jpg, without a pose"),
        (CENTRES, ["b.jpg", "b.jpg"], "line 2: b.jpg already has another position"),
        ([["1,5", "2,5", "3,5"]], NAMES, "line 1: expected `name x y z`"),
    ],
)
def test_positions_that_fix_no_frame_are_refused(tmp_path, capture, centres, names, message):
    with pytest.raises(InputError, match=message):
        positions(tmp_path, centres, names).applied(capture)


@pytest.mark.parametrize("given", [("b.jpg", "x.jpg", 1), ("b.jpg", "B.jpg", 1), ("b.jpg", "c.jpg", -1)])
def test_distance_that_fixes_no_scale_is_refused(capture, given):
    with pytest.raises(InputError):
        Distance(*given).applied(capture)
