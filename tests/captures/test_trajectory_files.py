import numpy as np
import pytest
from hypothesis import given

from splathloc.captures.trajectory_files import read_trajectory
from splathloc.demo.room import mapping_poses
from splathloc.errors import InputError
from tests.captures.damage import SEEDED, assert_read_or_refused, damaged
from tests.captures.forms import SAVED_TABLES

POSES = [pose.inverse() for pose in mapping_poses(5)]
NANOSECONDS = [1_700_000_000_750_000_000 + index * 125_000_000 for index in range(5)]
TUM = "{s} {x} {y} {z} {qx} {qy} {qz} {qw}"
POSE = TUM.removeprefix("{s} ")
ROSTOPIC = ",".join(
    ["%time", "field.header.seq", "field.header.stamp", "field.header.frame_id"]
    + [f"field.pose.pose.position.{axis}" for axis in "xyz"]
    + [f"field.pose.pose.orientation.{axis}" for axis in "xyzw"]
    + ["field.twist.twist.linear.x"]
)
FORMS = {
    "TUM": ("# ground truth, 2 cameras, 100 Hz\n# timestamp tx ty tz qx qy qz qw", TUM),
    "a title and a header": ("Run of 5 May\ntime x y z qx qy qz qw", TUM),
    "an id": ("", TUM + " {id}"),
    "four more columns": ("", TUM + " 0.1 0.2 0.3 OK"),
    "milliseconds": ("", "{ms} " + POSE),
    "microseconds": ("", "{us} " + POSE),
    "nanoseconds": ("", "{ns}.000000 " + POSE),
    "split": ("", "{sec} {nsec} " + POSE),
    "split and named": ("sec,nanosec,x,y,z,qx,qy,qz,qw", "{sec},{nsec}," + POSE.replace(" ", ",")),
    "a frame first": ("", "{id} " + TUM),
    "a frame second": ("", "{s} {id} " + POSE),
    "any order": ("QW;QX;QY;QZ;Time (s);X [m];Y [m];Z [m]", "{qw};{qx};{qy};{qz};{s};{x};{y};{z};"),
    "rostopic": (ROSTOPIC, "5,{id},{ns},odom," + POSE.replace(" ", ",") + ",0.4"),
    "ros2 topic echo": ("", "{sec},{nsec},odom,base_link," + POSE.replace(" ", ",") + ",0.0" * 42),
    "a file's name": ("", "{s} rgb/{id}.png " + POSE),
    "exposures": ("exposure_time time exposure_usec x y z qx qy qz qw", "0.01 {s} 9 " + POSE),
    "short names": ("Time PX PY PZ OX OY OZ OW", TUM),
    "frames in the names": (
        "utc_timestamp_us tx_a_b ty_a_b tz_a_b qx_a_b qy_a_b qz_a_b qw_a_b",
        "{us} " + POSE,
    ),
    "matrices": ("", "{s} {matrix}"),
    "matrices scaled as a whole": ("", "{s} {doubled}"),
}


def text_of(header, form):
    lines = [header]
    for index, (pose, ns) in enumerate(zip(POSES, NANOSECONDS, strict=True)):
        values = dict(
            zip(("x", "y", "z", "qw", "qx", "qy", "qz"), [*pose.translation, *pose.wxyz], strict=True)
        )
        times = {
            "s": ns / 10**9,
            "ms": ns // 10**6,
            "us": ns // 1000,
            "ns": ns,
            "sec": ns // 10**9,
            "nsec": ns % 10**9,
        }
        values["doubled"] = " ".join(map(str, 2 * pose.matrix.ravel()))
        lines.append(
            form.format(**values, **times, id=index, matrix=" ".join(map(str, pose.matrix[:3].ravel())))
        )
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, save=str.encode):
        (tmp_path / "poses.txt").write_bytes(save(text))
        return read_trajectory(tmp_path / "poses.txt")

    return read


def assert_whole(file):
    np.testing.assert_allclose(file.trajectory.times - 1.7e9, 0.75 + np.arange(5) / 8, atol=1e-6)
    np.testing.assert_allclose(file.trajectory.poses, [pose.matrix for pose in POSES], atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_trajectory_however_it_was_saved(read, form):
    for save in SAVED_TABLES.values():
        file = read(text_of(*FORMS[form]), save)
        assert_whole(file)
        assert not file.notes


@pytest.mark.parametrize("ticks", [1, 1e3, 1e6, 1e9])
def test_clock_that_counts_from_boot_is_read_in_any_unit(read, ticks):
    times = 5000 + np.arange(3) / 20
    file = read("".join(f"{time * ticks:f} {time} 0 0 0 0 0 1\n" for time in times))
    np.testing.assert_allclose(file.trajectory.times, times)


@pytest.mark.parametrize("rest", [" nan" * 7, " 0" * 7, " LOST", "", " 0.1 0.2"])
def test_row_without_a_pose_is_skipped_and_named(read, rest):
    file = read(text_of("", TUM) + f"1700000002.0{rest}\n")
    assert_whole(file)
    assert file.notes == ("poses.txt has no pose on line 7.",)


def test_repeated_time_keeps_its_first_pose(read):
    file = read(text_of("", TUM) + "1700000000.75 9 9 9 0 0 0 1\n")
    assert_whole(file)
    assert "repeats a time on line 7" in file.notes[0]


@pytest.mark.parametrize("separator", [" ", ";", "\t"])
def test_decimal_comma_is_read(read, separator):
    assert_whole(read(text_of("", TUM).replace(".", ",").replace(" ", separator)))


def test_header_gives_the_units(read):
    file = read("Time (ms),x_mm,y_mm,z_mm,q0,q1,q2,q3\n0,0,0,0,1,0,0,0\n2,1500,0,0,0.8,0.6,0,0\n")
    assert (file.trajectory.times[1], file.trajectory.poses[1, 0, 3], file.unit) == (0.002, 1.5, "m")
    assert file.trajectory.poses[1, 1, 1] == pytest.approx(0.28)
    assert '"Time (ms)", "x_mm"' in file.columns_used[0]


@pytest.mark.parametrize(
    ("unit", "seconds"), [("s", 2e4), ("min", 12e5), ("h", 72e6), ("microseconds", 0.02)]
)
def test_unit_of_time_in_the_header_wins_over_the_size_of_its_steps(read, unit, seconds):
    file = read(f"time ({unit}),x,y,z,qx,qy,qz,qw\n0,0,0,0,0,0,0,1\n20000,1,0,0,0,0,0,1\n")
    assert file.trajectory.times[1] == pytest.approx(seconds)


def test_name_after_the_pose_is_found_without_a_header(read):
    assert read(text_of("", TUM + " {id}.png")).names == [f"{index}.png" for index in range(5)]


@pytest.mark.parametrize(
    ("header", "rest", "message"),
    [
        ("t,x [px],y,z,qx,qy,qz,qw", "", "no column named x"),
        ("t,x [paces],y,z,qx,qy,qz,qw", "", r'"x \[paces\]" has no known unit'),
        ("t,x_mm,y_m,z_m,qx,qy,qz,qw", "", "different units"),
        ("t,x,y,z,a,b,c,d", "", "no column named qx, qy, qz, qw among t, x, y, z, a"),
        ("t,x,y,z,qx,qy,qz,qw,scale", ",2.5", '"scale" may change the poses'),
        ("t,x,y,z,qx,qy,qz,qw,true_pos_x", ",1", 'both "x" and "true_pos_x"'),
        ("t,x,y,z,qx,qy,qz,qw,child_frame_id", ",link{id}", '"child_frame_id" mixes the poses of link0'),
    ],
)
def test_column_that_is_not_understood_is_named(read, header, rest, message):
    with pytest.raises(InputError, match=message):
        read(text_of(header, TUM.replace(" ", ",") + rest))


@SEEDED
@given(damaged(text_of(*form) for form in FORMS.values()))
def test_any_text_gives_a_trajectory_or_a_refusal_that_names_the_file(tmp_path, text):
    assert_read_or_refused(lambda path: read_trajectory(path).trajectory.poses, tmp_path / "poses.txt", text)


@pytest.mark.parametrize(
    ("form", "of_body"),
    [
        ("{ns},{x},{y},{z},{qw},{qx},{qy},{qz},0.1,0.2,0.3,", True),
        ("{ns},{x},{y},{z},{qw},{qx},{qy},{qz},", True),
        (TUM, False),
    ],
)
def test_vins_has_qw_first_unless_it_was_changed_to_tums_form(tmp_path, form, of_body):
    (path := tmp_path / "vins_result_loop.csv").write_text(text_of("", form))
    assert_whole(file := read_trajectory(path))
    assert file.of_body is of_body


def test_euler_angles_are_refused_as_such(read):
    with pytest.raises(InputError, match="holds Euler angles"):
        read(text_of("time x y z roll pitch yaw", "{s} {x} {y} {z} 0.1 0.2 0.3"))
