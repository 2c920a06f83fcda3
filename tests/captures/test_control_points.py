import re

import numpy as np
import pytest
from hypothesis import given

from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.control_points import Distance
from splathloc.captures.position_files import read_positions
from splathloc.captures.read import open_capture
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
    return read_positions(tmp_path / "positions.txt")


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
        ("Photo #\tNorthing\tEasting\tElevation", "{name}\t{y}\t{x}\t{z}"),
        ("Survey,,,", "{name},{x},{y},{z}"),
        ("name,note,x,y,z", "{name},door # 3,{x},{y},{z} # checked"),
        ("name\t\tx\t\ty\t\tz", "{name}\t\t{x}\t{y}\t{z}"),
        ("name\t\tnote\tx\ty\tz", "{name}\t\t\t{x}\t{y}\t{z}"),
    ],
)
def test_positions_read_in_any_order_of_columns(tmp_path, header, form):
    known = {f"{index}.jpg": centre for index, centre in enumerate(CENTRES.tolist())}
    rows = [form.format(name=name, x=x, y=y, z=z) for name, (x, y, z) in known.items()]
    (tmp_path / "known.csv").write_text("\n".join([header, *rows]))
    assert read_positions(tmp_path / "known.csv").by_name == known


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
    read = read_positions(tmp_path / "gps.txt")
    assert (list(read.by_name.values()), read.datum) == (fixes, datum)


def one_row(tmp_path, text):
    (tmp_path / "known.csv").write_text(text)
    return read_positions(tmp_path / "known.csv")


EXIFTOOL = "SourceFile,GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef,GPSAltitude,GPSAltitudeRef"


@pytest.mark.parametrize(
    ("text", "height", "datum"),
    [
        (f"{EXIFTOOL}\na.jpg,12.51,S,47.25,W,30,0", 30, "sea_level"),
        (f"{EXIFTOOL}\na.jpg,-12.51,South,-47.25,West,30,1", -30, "sea_level"),
        (
            f"{EXIFTOOL},GPSMapDatum,GPSImgDirectionRef,GPSSpeedRef,ImageHeight,ResolutionUnit\n"
            'a.jpg,"12 deg 30\' 36.00"" S",South,"47 deg 15\' 0.00"" W",West,30 m Below Sea Level,'
            "Below Sea Level,WGS-84,True North,km/h,3000,inches",
            -30,
            "sea_level",
        ),
        ("photo;Lat;N/S;Lon;E/W;Alt\na.jpg;12,51;S;47,25;W;30,000", 30, "unknown"),
        ("photo\tlat\tlon\tnote\talt_ft\na.jpg\tS12°30.6'\tW47°15'\tpole 3\t100", 30.48, "unknown"),
        ("file,lat,lon,AGL,MSL,heading\na.jpg,12:30:36 S,47 15 0 W,5,30,S", 30, "sea_level"),
        ("file,lat,lon,alt\na.jpg,12\xa0deg\xa030.6'\xa0S,47\xa0deg\xa015'\xa0W,30\xa0m", 30, "unknown"),
        ("Sea wall orthophotos\na.jpg 12.51 S 47.25 W 30", 30, "unknown"),
        ("name,Latitude (S),Longitude (W),alt,alt_units\na.jpg,12.51,47.25,100,feet", 30.48, "unknown"),
        ("name,width,height,lat,lon,relative_altitude,altitude\na.jpg,9,9,-12.51,-47.25,5,30", 30, "unknown"),
        ("name,South latitude,West longitude,Elevation (masl)\na.jpg,12.51,47.25,30", 30, "sea_level"),
        ("name,lat,lon,alt,quadrant\na.jpg,12.51,47.25,30,S/W", 30, "unknown"),
        ("name,NS,lat,EW,lon,alt,reference\na.jpg,S,12.51,W,47.25,30,ellipsoid", 30, "ellipsoid"),
        ("name,lat,lon,alt,uom\na.jpg,-12.51,-47.25,100,ft", 30.48, "unknown"),
        ("# heights in US survey feet\nname,lat,lon,alt\na.jpg,-12.51,-47.25,100", 30.48, "unknown"),
        ("EPSG:4979\na.jpg -47.25 -12.51 30", 30, "unknown"),
        ("name,lat,lon,alt,vertical datum\na.jpg,-12.51,-47.25,30,EGM96", 30, "sea_level"),
        (
            "Name,Easting,Northing,Elevation,Longitude,Latitude,Ellipsoidal height,Elevation RMS,"
            "Antenna height,Antenna height units,Base latitude\na.jpg,1,2,41,-47.25,-12.51,30,0.1,2,m,7",
            30,
            "ellipsoid",
        ),
    ],
)
def test_header_decides_hemisphere_height_and_datum(tmp_path, text, height, datum):
    read = one_row(tmp_path, text)
    assert (read.by_name["a.jpg"], read.datum) == (pytest.approx([-12.51, -47.25, height]), datum)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ('Label,Easting (US survey ft),Northing (ft),Elev (ft)\na.jpg,"2,100,000.5","1,250",12', "ft"),
        ("Units: feet\nLabel;Y (Easting);X (Northing);Z\na.jpg;2.100.000,5;1.250;12,0", "ft"),
        ("name;x_mm;y_mm;z_cm\na.jpg;2 100 000,5;1250;1,2", "mm"),
        ("name;x;y;z\n;ft;ft;ft\na.jpg;2100000.5;1250,00;12", "ft"),
        ("+proj=lcc +lat_1=40 +units=us-ft\na.jpg 2100000.5 1250 12", "ft"),
        ("All lengths in feet\nname,x,y,z\na.jpg,2100000.5,1250,12", "ft"),
        ("name,x_in,y_in,z_in\na.jpg,2100000.5,1250,12", "in"),
        ("name,x,y,z,unit\na.jpg,2100000.5,1250,12,cm", "cm"),
    ],
)
def test_lengths_keep_their_unit(tmp_path, text, unit):
    read = one_row(tmp_path, text)
    assert (read.by_name["a.jpg"], read.unit) == (pytest.approx([2100000.5, 1250, 12]), unit)


@pytest.mark.parametrize(
    ("text", "refused"),
    [
        ("EPSG:2263\na.jpg 2100000.5 1250 12", True),
        ("name,x,y,z,crs\na.jpg,2100000.5,1250,12,EPSG:2263", True),
        ("name,x,y,z,epsg\na.jpg,2100000.5,1250,12,2263", True),
        ("EPSG:2263\nname,x (ft),y (ft),z (ft)\na.jpg,2100000.5,1250,12", False),
        ("EPSG:32633\na.jpg 500000.5 1250 12", False),
    ],
)
def test_grid_that_may_be_in_feet_is_not_taken_for_metres(tmp_path, text, refused):
    positions = one_row(tmp_path, text)
    with pytest.raises(InputError, match=r"EPSG:2263.*Pass --unit" if refused else "holds no"):
        open_capture(tmp_path, control_points=positions)
    with pytest.raises(InputError, match="holds no"):
        open_capture(tmp_path, control_points=positions, unit="ft")


@pytest.mark.parametrize("unit", ["ft", "FT", "in"])
def test_unit_that_contradicts_the_file_is_refused(tmp_path, unit):
    positions = one_row(tmp_path, "name,x (m),y (m),z (m)\na.jpg,1,2,3")
    with pytest.raises(InputError, match=f"--unit is {unit}, but .* gives lengths in m"):
        open_capture(tmp_path, control_points=positions, unit=unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,lon,alt (fathoms)\na.jpg,1,2,3", r"'fathoms' in .alt \(fathoms\)"),
        ("name,x,y,z\n-,paces,paces,paces\na.jpg,1,2,3", r"'paces' in .x \(paces\)"),
        ("name,lat,lon,alt\na.jpg,47.25W,12.51S,3", '"lat" has the other coordinate'),
        ("name,lat_rad,lon_rad,alt\na.jpg,1,2,3", "'rad' in .lat_rad"),
        ("name,lat,lat_ref,lon,alt\na.jpg,1,Sud,2,3", "'sud' in .lat_ref"),
        ("name,lat,lat_sign,lon,alt\na.jpg,1,-1,2,3", "'1' in .lat_sign"),
        ("name,lat,lon,alt,datum\na.jpg,1,2,3,Tokyo", "'tokyo' in .datum"),
        ("name,lat,lon,alt,is_south\na.jpg,1,2,3,true", "'true' in .is_south"),
        ("name;lat;NS;lon;OW;alt\na.jpg;1;N;2;O;3", "'o' in .OW"),
        ("name,lat,lat_h,lon,alt\na.jpg,1,Sur,2,3", "'sur' in .lat_h"),
        ("name,lat,min,lon,min,alt\na.jpg,1,24,2,36,3", "'24' in .min"),
        ("name,gcj02_lat,gcj02_lon,alt\na.jpg,1,2,3", "'gcj02' in .gcj02_lat"),
        ("name,lat,lon,alt,Coordinate system\na.jpg,1,2,3,NAD27", "'nad27' in .Coordinate system"),
        ("name,lat,lon,alt,side\na.jpg,1,2,3,S", '"side" may hold hemispheres'),
        ("name,lat,lon,alt,rtk_alt\na.jpg,1,2,3,4", 'both "alt" and "rtk_alt"'),
        ("name,x,y,z (ft)\na.jpg,100,200,3", 'no unit for "x"'),
        ("name,x,y,z,zone\na.jpg,1,2,3,32\nb.jpg,4,5,6,33", '"zone" varies'),
        ("Bild,Breite,Länge,Höhe\na.jpg,1,2,3", "no values for x among Bild, Breite"),
        ("Bild Nord (m) Ost (m) Höhe (m)\na.jpg 2 1 3", r"no values for x among Bild, Nord \(m\)"),
        ("Bild;Hochwert;Rechtswert;Höhe\na.jpg;2;1;3;fix", "5 cells under a header of 4"),
        ("Pt # Northing Easting Elev\na.jpg 2 1 3", "no values for z among Pt, #, Northing"),
        ("name,x,y,z\na.jpg,1,5,2,5,3,5", "7 cells under a header of 4"),
        ("name\tx\ty\tz\na.jpg\t1,250\t2\t3", "1,250 may have a decimal comma or a thousands"),
    ],
)
def test_column_that_is_not_understood_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        one_row(tmp_path, text)


def test_names_may_have_more_folders_than_the_photos(tmp_path, capture):
    moved = positions(tmp_path, CENTRES, [f"./shoot/{name}" for name in NAMES]).applied(capture)
    assert "Fitted to 4 positions" in moved.notes[0]


def test_photo_without_a_position_is_mentioned(tmp_path):
    (tmp_path / "known.csv").write_text("name,x,y,z\na.jpg,0,0,0\nb.jpg,,,\nc.jpg,1,0,0\nd.jpg,0,1,0\n")
    assert read_positions(tmp_path / "known.csv").notes == (
        'Of known.csv, these columns are used: "name", "x", "y", "z".',
        "known.csv gives no position for b.jpg.",
    )


@SEEDED
@given(
    damaged(["name,x,y,z\na.jpg,0,0,0\nb.jpg,1,0,0\nc.jpg,0,1,0", "a 60 10 1\nb 60.001 10 1\nc 60 10.001 2"])
)
def test_any_text_gives_positions_or_a_refusal_that_names_the_file(tmp_path, text):
    assert_read_or_refused(lambda p: list(read_positions(p).by_name.values()), tmp_path / "known.txt", text)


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
        ([["1,5", 2, 3], [1.5, 2, 3]], NAMES, "line 1: expected a number in column 2 but found '1,5'"),
    ],
)
def test_positions_that_fix_no_frame_are_refused(tmp_path, capture, centres, names, message):
    with pytest.raises(InputError, match=message):
        positions(tmp_path, centres, names).applied(capture)


@pytest.mark.parametrize("given", [("b.jpg", "x.jpg", 1), ("b.jpg", "B.jpg", 1), ("b.jpg", "c.jpg", -1)])
def test_distance_that_fixes_no_scale_is_refused(capture, given):
    with pytest.raises(InputError):
        Distance(*given).applied(capture)


@pytest.mark.parametrize("note", ['"by the door,\r\n1, 2, 3, ""left"""', '"'], ids=["two lines", "ditto"])
def test_a_note_in_quotes_neither_adds_a_row_nor_hides_one(tmp_path, capture, note):
    rows = [f"{name},{x},{y},{z},{note}\r\n" for name, (x, y, z) in zip(NAMES[:3], CENTRES, strict=False)]
    (path := tmp_path / "positions.csv").write_bytes("".join(["name,x,y,z,note\r\n", *rows]).encode())
    np.testing.assert_allclose(read_positions(path).applied(capture).points, POINT)
