from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from splathloc.captures.odometry_files import read_odometry
from splathloc.errors import InputError
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "odometry.txt").write_text(text)
        return read_odometry(tmp_path / "odometry.txt")

    return read


def test_a_time_is_interpolated_but_not_across_a_gap_or_past_the_ends(read):
    odometry = read("".join(f"{time} {time} 0 0 0 0 0 1\n" for time in (10, 10.5, 11, 11.5, 20)))
    assert odometry.at(10.6, "", None).translation[0] == pytest.approx(10.6)
    assert [odometry.at(time, "", None) for time in (9, 15, 21)] == [None] * 3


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
    pose = odometry.at(0, "cam0/walk 1.jpg", Path("/run/cam0/walk 1.jpg"))
    np.testing.assert_allclose([*pose.translation, *pose.wxyz], [1, 2, 3, 0.8, 0.6, 0, 0], atol=1e-12)
    assert odometry.at(0, "cam0/k 1.jpg", None) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no pose"),
        ("name,tx,ty,tz,qx,qy,qz\na.jpg,1,2,3,0,0.6,0", "no column named qw"),
        ("0 0 0 0 0 0 1\n1 0 0 0 0 0 1", "no first column"),
        ("a.jpg 0 0 x 0 0 0 1", "line 1: expected `name tx .* but found 'a.jpg 0"),
        ("a.jpg 0 0 0 0 0 0 2", "line 1: its quaternion has length 2"),
        ("a.jpg 0 0 0 0 0 0 1\na.jpg 1 0 0 0 0 0 1", "line 2: a.jpg has another pose"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@SEEDED
@given(damaged(["a.jpg 1 2 3 0.6 0 0 0.8\nb.jpg 0 0 0 0 0 0 1", "1.5 1 2 3 0.6 0 0 0.8\n2.5 0 0 0 0 0 0 1"]))
def test_any_text_gives_odometry_or_a_refusal_that_names_the_file(tmp_path, text):
    def pose(path):
        found = read_odometry(path).at(1.5, "a.jpg", None)
        return found.matrix if found else []

    assert_read_or_refused(pose, tmp_path / "odometry.txt", text)
