"""Reads a trajectory from a table: TUM's, EuRoC's, KITTI's, or any with named columns."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from splathloc.captures.files import some
from splathloc.captures.tables import Table, cells, is_blank, is_number, read_table
from splathloc.captures.text import Line
from splathloc.captures.times import in_seconds
from splathloc.captures.trajectory import Trajectory, matrices
from splathloc.captures.verification.conventions import Convention, Order
from splathloc.errors import InputError

_TUM = "timestamp tx ty tz qx qy qz qw"
_TOLERANCE = 0.02  # of a quaternion's or a matrix column's length
_SAMPLE = 200  # rows that decide the layout
_QUATERNION = r"(.*_)?(q|quat|quaternion|orientation|ori|rot|rotation)(_[a-z]+)*_?"
_POSITION = r"(|t|p|pos|(.*_)?(p|t|pos|pose|position|trans|translation)(_[a-z]+)*_)"
_NAMES = {
    **{f"q{axis}": _QUATERNION + axis for axis in "xyz"},
    "qw": _QUATERNION + "w|w",
    **{axis: _POSITION + axis for axis in "xyz"},
    "nanoseconds": r"(.*_)?(nsecs?|nanosecs?|nanoseconds?)",
    "microseconds": r"(.*_)?(usecs?|microsecs?|microseconds?)",
    "seconds": r"(.*_)?(secs?|seconds?)",
    "stamp": r"(.*_)?(time_?)?stamps?(_[a-z]+)?",
    "time": r"ts?(_[mun]?s)?|(.*_)?time(_[a-z]+)?",
}
_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
_EULER = {angle: rf"(.*_)?{angle}(_.*)?" for angle in ("roll", "pitch", "yaw")}
_VINS_FILE = re.compile(r"(?i)vins_result.*|vio(_.*)?\.csv")
_VINS_WIDTHS = (9, 12)  # with a velocity or without, and a comma after the last number
_WORD = re.compile(r"[A-Za-z/_][\w/.-]*")


@dataclass(frozen=True, eq=False)
class TrajectoryFile:
    trajectory: Trajectory
    row_times: np.ndarray  # of each row in the file's order, and NaN where it has no pose
    rows: list[list[str]]  # their cells
    convention: Convention
    notes: tuple[str, ...]
    of_body: bool  # the format is known to hold a body's poses, and not a camera's

    @property
    def timed(self) -> bool:
        return self.trajectory.timed


@dataclass(frozen=True)
class _Layout:
    time: dict[int, float]  # the columns that add up to the time, each with its weight
    pose: Sequence[int]  # x y z qx qy qz qw, or the 12 numbers of a 3x4 matrix

    def fits(self, values: np.ndarray) -> np.ndarray:
        """Which rows of (N, len(pose)) numbers are poses."""
        if len(self.pose) == 7:
            return np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) <= _TOLERANCE
        rotations = values.reshape(-1, 3, 4)[..., :3]
        square = (np.abs(rotations @ rotations.mT - np.eye(3)) <= _TOLERANCE).all((1, 2))
        return square & (np.linalg.det(np.nan_to_num(rotations)) > 0)

    @property
    def order(self) -> Order | None:
        return None if len(self.pose) > 7 else "wxyz" if self.pose[6] < self.pose[3] else "xyzw"


def read_trajectory(path: Path) -> TrajectoryFile:
    return trajectory_in(read_table(path), path)


def trajectory_in(table: Table, path: Path, *, may_be_single: bool = False) -> TrajectoryFile:
    least, too_few = (
        (1, f"{path} holds no pose.") if may_be_single else (2, f"{path} holds fewer than two poses.")
    )
    if not table.rows:
        raise InputError(too_few)
    rows = [cells(line.text) for line in table.rows]
    vins = _is_vins(table, rows, path)
    layout = _Layout({0: 1.0}, (1, 2, 3, 5, 6, 7, 4)) if vins else _layout(table, rows, path)
    columns = [*layout.time, *layout.pose]
    numbers = np.array([_numbers(*each, columns) for each in zip(table.rows, rows, strict=True)])
    clock, values = np.split(numbers, [len(layout.time)], axis=1)
    rotation = values[:, 3:] if layout.order else values
    posed = np.isfinite(numbers).all(1) & rotation.any(1)
    if len(wrong := np.flatnonzero(posed & ~layout.fits(values))):
        cause = f"quaternion has length {math.hypot(*rotation[wrong[0]]):.3g}, not 1"
        raise InputError(
            f"{path}, line {table.rows[wrong[0]].number}: its "
            f"{cause if layout.order else 'matrix is not rigid'}. Name the columns in a header: `{_TUM}`."
        )
    if posed.sum() < least:
        raise InputError(too_few)
    times = in_seconds(clock @ list(layout.time.values())) if layout.time else np.arange(float(len(rows)))
    times = np.where(posed, times, np.nan)
    poses = matrices(values[posed, :3], values[posed, 3:]) if layout.order else _rigid(values[posed])
    trajectory = replace(Trajectory.from_samples(times[posed], poses), timed=bool(layout.time))
    lines = np.array([line.number for line in table.rows])
    notes = _repeats(path, trajectory, times[posed], poses, lines[posed])
    if len(trajectory.times) < least:
        raise InputError(too_few)
    if not posed.all():
        notes.append(f"{path.name} has no pose on line {some(lines[~posed])}.")
    convention = Convention(order=layout.order)
    return TrajectoryFile(trajectory, times, rows, convention, tuple(notes), of_body=vins)


def _is_vins(table: Table, rows: Sequence[Sequence[str]], path: Path) -> bool:
    """VINS writes its IMU's poses, with qw first. Forks that write TUM's order drop the commas too."""
    untouched = not table.heading and len(rows[0]) in _VINS_WIDTHS and not rows[0][-1]
    return untouched and bool(_VINS_FILE.fullmatch(path.name))


def _layout(table: Table, rows: Sequence[Sequence[str]], path: Path) -> _Layout:
    """The first layout under which most rows hold a pose. If none does, the first, whose errors say why."""
    sample = rows[:: max(1, len(rows) // _SAMPLE)]
    width = max(12 + 5, *map(len, sample))
    numbers = np.array([[*map(_number, row), *[np.nan] * (width - len(row))] for row in sample])
    widest, words = max(map(len, sample)), _word_columns(sample)
    kept = [column for column in range(width) if column not in words]
    layouts = list(_named(table, width))
    if not layouts and widest < 11 and table.columns(_EULER, len(_EULER)):
        raise InputError(f"{path} holds Euler angles, whose order it does not give. Write `{_TUM}`.")
    for usual in _usual(numbers[:, kept], widest - len(words)):
        time = {kept[column]: weight for column, weight in usual.time.items()}
        layouts.append(_Layout(time, [kept[column] for column in usual.pose]))
    for layout in layouts:
        values = numbers[:, layout.pose]
        filled = np.isfinite(values).all(1) & values[:, 3:].any(1)
        if layout.fits(values[filled]).sum() > 0.9 * filled.sum():
            return layout
    named = table.columns(_NAMES, len(_POSE) - 1)
    if len(absent := [role for role in _POSE if role not in named]) == 1:
        raise InputError(f"{path} has no column named {absent[0]}. Its header must name those of `{_TUM}`.")
    return layouts[0]


def _word_columns(rows: Sequence[Sequence[str]]) -> set[int]:
    """Those between the time and the pose that name a frame or a file, as `ros2 topic echo --csv` has."""
    return {
        column
        for column in range(1, 4)
        if all(len(row) > column + 7 and _WORD.fullmatch(row[column]) for row in rows)
        and not any(is_blank(row[column]) for row in rows)
    }


def _named(table: Table, width: int) -> Iterator[_Layout]:
    named = table.columns(_NAMES, len(_POSE))
    if not named.keys() >= set(_POSE) or max(named.values()) >= width:
        return
    whole = next((named[role] for role in ("stamp", "seconds", "time") if role in named), None)
    parts = {
        named[role]: 1 / ticks
        for role, ticks in (("nanoseconds", 1e9), ("microseconds", 1e6))
        if role in named
    }
    if whole is not None:
        time = {named.get("seconds", whole): 1.0} | parts if parts else {whole: 1.0}
    else:
        time = {min(parts, default=0): 1.0}
    pose = [named[role] for role in _POSE]
    yield _Layout({} if time.keys() & set(pose) else time, pose)


def _usual(numbers: np.ndarray, width: int) -> Iterator[_Layout]:
    if width in (12, 16):
        yield _Layout({}, range(12))
    if width in (13, 17):
        yield _Layout({0: 1.0}, range(1, 13))
    if width == 7:
        yield _Layout({}, range(7))
    first, second = numbers[np.isfinite(numbers[:, :2]).all(1), :2].T
    whole = not (first % 1).any(), not (second % 1).any()
    if width > 8 and len(first) and any(whole):
        # Two leading columns: seconds and nanoseconds, or a time and a frame's number in either order.
        if all(whole) and 1e6 < second.max() < 1e9:
            yield _Layout({0: 1.0, 1: 1e-9}, range(2, 9))
        elif all(whole) and second.max() < 1e6 and (np.diff(second) < 0).any():
            yield _Layout({0: 1.0, 1: 1e-6}, range(2, 9))
        else:
            column = int(second.max() > first.max()) if all(whole) else whole.index(False)
            yield _Layout({column: 1.0}, range(2, 9))
    yield _Layout({0: 1.0}, range(1, 8))


def _number(cell: str) -> float:
    value = float(cell) if is_number(cell) and "," not in cell else np.nan
    return value if abs(value) < 1e30 else np.nan


def _numbers(line: Line, row: Sequence[str], columns: Sequence[int]) -> list[float]:
    """NaN for a row that stops short or says that it has no value."""
    with line.expecting(_TUM):
        if len(row) <= max(columns) and not any(" " in cell for cell in row[:2]):
            return [np.nan] * len(columns)
        values = [_number(row[column]) for column in columns]
        if any(math.isnan(v) and not is_blank(row[c]) for v, c in zip(values, columns, strict=True)):
            raise ValueError
        return values


def _rigid(values: np.ndarray) -> np.ndarray:
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    poses[:, :3] = values.reshape(-1, 3, 4)
    left, _, right = np.linalg.svd(poses[:, :3, :3])
    poses[:, :3, :3] = left @ right
    return poses


def _repeats(
    path: Path, trajectory: Trajectory, times: np.ndarray, poses: np.ndarray, lines: np.ndarray
) -> list[str]:
    kept = trajectory.poses[np.searchsorted(trajectory.times, times)]
    differing = lines[np.abs(kept - poses).max((1, 2)) > 1e-6]
    if len(differing) >= len(times) / 2:
        raise InputError(
            f"{path}, line {differing[0]}: its time has another pose already, as {len(differing)} rows' do. "
            "Write timestamps with more digits."
        )
    if not len(differing):
        return []
    return [f"{path.name} repeats a time on line {some(differing)}. The first pose at each time is used."]
