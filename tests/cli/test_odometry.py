from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from splathloc.cli.odometry import Odometry
from splathloc.errors import InputError
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "odometry.txt").write_text(text)
        return Odometry(tmp_path / "odometry.txt")

    return read


def test_a_time_is_interpolated_but_not_across_a_gap_or_past_the_ends(read):
    odometry = read("".join(f"{time} {time} 0 0 0 0 0 1\n" for time in (10, 10.5, 11, 11.5, 20)))
    assert odometry.at(10.6).translation[0] == pytest.approx(10.6)
    assert [odometry.at(time) for time in (9, 15, 21)] == [None] * 3


@pytest.mark.parametrize(
    "text",
    [
        "walk 1.jpg 1 2 3 0.6 0 0 0.8",
        "C:\\data\\cam0\\Walk 1.JPG 1 2 3 0.6 0 0 0.8\ncam1/walk 1.jpg 0 0 0 0 0 0 1",
        'image,qw,qx,qy,qz,x,y,z\n"run/cam0/walk 1",0.8,0.6,0,0,1,2,3\nb.png,1,0,0,0,0,0,0',
    ],
)
def test_a_name_is_found_however_much_of_its_path_the_file_gives(read, text):
    odometry = read(text)
    pose = odometry.of_name("cam0/walk 1.jpg", Path("/run/cam0/walk 1.jpg"))
    np.testing.assert_allclose([*pose.translation, *pose.wxyz], [1, 2, 3, 0.8, 0.6, 0, 0], atol=1e-12)
    assert odometry.of_name("cam0/k 1.jpg", None) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no pose"),
        ("name,tx,ty,tz,qx,qy,qz\na.jpg,1,2,3,0,0.6,0", "no column named qw"),
        ("0 0 0 0 0 0 1\n1 0 0 0 0 0 1", "no first column"),
        ("a.jpg 0 0 x 0 0 0 1", "line 1: expected a number in column 4 but found 'x'"),
        ("a.jpg 0 0 0 0 0 0 2", "line 1: its quaternion has length 2"),
        ("a.jpg 0 0 0 0 0 0 1\na.jpg 1 0 0 0 0 0 1", "line 2: a.jpg has another pose"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("header", ["t,filename,tx,ty,tz,qx,qy,qz,qw\n", ""])
def test_a_name_beside_a_time_decides(read, header):
    odometry = read(header + "".join(f"{n / 2},shot-{n}.jpg,{n},0,0,0,0,0,1\n" for n in range(9)))
    assert odometry.of_name("shot-3.jpg", None).translation[0] == 3
    assert odometry.of_file("other-3.jpg", 3) is None
    assert odometry.of_frame(5, 1.5).translation[0] == 3


def test_a_frames_number_is_not_taken_for_seconds(read):
    odometry = read("".join(f"{n / 2} {n} 0 0 0 0 0 1\n" for n in range(9)))
    assert odometry.of_file("shot-3.jpg", 3) is None
    assert odometry.of_file("3.0.jpg", 3).translation[0] == 6


def test_rows_on_a_phones_clock_go_by_their_frames(read):
    rows = "".join(f"{800 + n / 10}, {n:06d}, {n}, 0, 0, 0, 0, 0, 1\n" for n in range(5))
    odometry = read("timestamp, frame, x, y, z, qx, qy, qz, qw\n" + rows)
    assert odometry.of_frame(3, 0.3).translation[0] == odometry.of_file("3.jpg", 3).translation[0] == 3


@SEEDED
@given(damaged(["a.jpg 1 2 3 0.6 0 0 0.8\nb.jpg 0 0 0 0 0 0 1", "1.5 1 2 3 0.6 0 0 0.8\n2.5 0 0 0 0 0 0 1"]))
def test_any_text_gives_odometry_or_a_refusal_that_names_the_file(tmp_path, text):
    def pose(path):
        found = (odometry := Odometry(path)).of_name("a.jpg", None) or odometry.at(1.5)
        return found.matrix if found else []

    assert_read_or_refused(pose, tmp_path / "odometry.txt", text)
