"""Reads a trajectory from a table: TUM's, EuRoC's, KITTI's, or any with named columns."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.captures import tables
from splathloc.captures.files import some
from splathloc.captures.tables import METRES, Table, is_text, plain, words
from splathloc.captures.trajectory import Trajectory, in_seconds, matrices
from splathloc.captures.verification.conventions import Convention, Order
from splathloc.errors import InputError

_TUM = "timestamp tx ty tz qx qy qz qw"
_TOLERANCE = 0.02  # of a quaternion's or a matrix column's length
_SAMPLE = 200  # rows that decide the layout
_QUATERNION = r"(.*_)?(q|quat|quaternion|orientation|ori|rot|rotation)(_[a-z]+)*_?"
_POSITION = r"(|t|p|pos|(.*_)?(p|t|pos|pose|position|trans|translation)(_[a-z]+)*_)"
_NAMES = {
    **{f"q{axis}": rf"{_QUATERNION}{axis}(_.+)?|[or]{axis}|q{n}" for n, axis in enumerate("xyz", 1)},
    "qw": _QUATERNION + "w(_.+)?|[or]?w|q[04]",
    **{axis: rf"{_POSITION}{axis}(_[a-z]+)*" for axis in "xyz"},
    "nanoseconds": r"(.*_)?(nsecs?|nanosecs?|nanoseconds?)",
    "microseconds": r"(.*_)?(usecs?|microsecs?|microseconds?)",
    "seconds": r"(.*_)?(secs?|seconds?)",
    "stamp": r"(.*_)?(time_?)?stamps?(_[a-z]+)?",
    "time": r"ts?(_[mun]?s)?|(.*_)?time(_[a-z]+)?",
    "frame": r"frame(_?(no|nr|num|number|index|idx))?",
    "name": r"(.*_)?(name|label|file|filename|image|img|photo|path)",
    "scale": r"scale(_factor)?",
    "body": r"(.*_)?(frame_id|body|camera|sensor)",
}
_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
_TICKS = {
    "h|hours?": 1 / 3600,
    "min(utes)?": 1 / 60,
    "s|sec.*": 1,
    "ms(ec)?|milli.*": 1e3,
    "[uµ]s(ec)?|micro.*": 1e6,
    "ns|nano.*": 1e9,
}
_FRACTIONS = {"nanoseconds": 1e-9, "microseconds": 1e-6}
_VINS_FILE = re.compile(r"(?i)vins_result.*|vio(_.*)?\.csv")
_VINS_WIDTHS = (9, 12)  # with a velocity or without, and a comma after the last number


@dataclass(frozen=True, eq=False)
class TrajectoryFile:
    trajectory: Trajectory
    row_times: np.ndarray  # of each row in the file's order, and NaN where it has no pose
    table: Table
    convention: Convention
    notes: tuple[str, ...]
    columns_used: tuple[str, ...]  # a further note, if a header decided them
    of_body: bool  # the format is known to hold a body's poses, and not a camera's
    unit: str | None  # "m" if the header gives one, from which the positions are converted
    names: list[str]  # of each row's image, if the rows have them
    frames: list[int]  # likewise its number in a video, or -1


@dataclass(frozen=True)
class _Layout:
    time: dict[int, float]  # the columns that add up to the time, each with its weight
    pose: Sequence[int]  # x y z qx qy qz qw, or the 12 or 16 numbers of a matrix

    def fits(self, values: np.ndarray) -> np.ndarray:
        """Which rows of (N, len(pose)) numbers are poses."""
        if len(self.pose) == 7:
            return np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) <= _TOLERANCE
        rotations = _three_rows(values)[..., :3]
        square = (np.abs(rotations @ rotations.mT - np.eye(3)) <= _TOLERANCE).all((1, 2))
        return square & (np.linalg.det(np.nan_to_num(rotations)) > 0)

    def poses(self, values: np.ndarray) -> np.ndarray:
        """(N, 4, 4), from rows that fit."""
        if self.order:
            return matrices(values[:, :3], values[:, 3:])
        rows = _three_rows(values)
        return matrices(rows[..., 3], Rotation.from_matrix(rows[..., :3]).as_quat())

    @property
    def order(self) -> Order | None:
        return None if len(self.pose) > 7 else "wxyz" if self.pose[6] < self.pose[3] else "xyzw"


def read_poses_table(path: Path) -> Table:
    return tables.read_table(path, lambda header: len(_roles(header).keys() & _POSE) >= len(_POSE) - 1)


def read_trajectory(path: Path, *, may_be_single: bool = False) -> TrajectoryFile:
    table = read_poses_table(path)
    least = 1 if may_be_single else 2
    too_few = InputError(f"{path} holds {'no pose' if may_be_single else 'fewer than two poses'}.")
    if not table.rows:
        raise too_few
    # VINS writes its IMU's poses, with qw first. Forks that write TUM's order drop the commas too.
    untouched = not (table.titles or table.header or table.rows[0][-1]) and len(table.rows[0]) in _VINS_WIDTHS
    vins = untouched and bool(_VINS_FILE.fullmatch(path.name))
    # Columns that name a file or a frame. Without a header, they come before the pose.
    texts = [c for c in range(len(table.header) or min(4, table.width - 7)) if table.mostly(c, is_text)]
    roles = _roles(table.header)
    for column in roles.get("body", []):
        if column in texts and len(bodies := set(table.cells(column)) - {""}) > 1:
            raise table.refusal(None, f"{table.title(column)} mixes the poses of {some(sorted(bodies))}.")
    for column in roles.get("scale", []):
        if np.nanmax(np.abs(table.numbers([column]) - 1), initial=0) > 1e-6:
            raise table.refusal(None, f"{table.title(column)} may change the poses. Apply it, and remove it.")
    named = [c for c in range(table.width) if table.mostly(c, tables.IMAGE_NAME.fullmatch)]
    named += [c for c in texts if c in roles.get("name", []) or not (c or table.header)]
    layout = _Layout({0: 1.0}, (1, 2, 3, 5, 6, 7, 4)) if vins else _layout(table, texts, bool(named))
    columns = [*layout.time, *layout.pose]
    whole = [row if len(row) > max(columns) else [] for row in table.rows]  # a lost tracker's stop short
    numbers = replace(table, rows=whole).numbers(columns)
    clock, values = np.split(numbers, [len(layout.time)], axis=1)
    rotation = values[:, 3:] if layout.order else values
    posed = np.isfinite(numbers).all(1) & rotation.any(1)
    for row in np.flatnonzero(posed & ~layout.fits(values)).tolist():
        cause = f"quaternion has length {math.hypot(*rotation[row]):.3g}, not 1"
        cause = cause if layout.order else "matrix is not rigid"
        raise table.refusal(row, f"its {cause}. Name the columns in a header: `{_TUM}`.")
    if posed.sum() < least:
        raise InputError(f"{too_few} Each row takes `{_TUM}`, and none may stop short.")
    times = clock @ list(layout.time.values()) if layout.time else np.arange(float(len(whole)))
    said = words(table.name(next(iter(layout.time), 0)))
    ticks = [
        count for unit, count in _TICKS.items() for word in said if layout.time and re.fullmatch(unit, word)
    ]
    times = np.where(posed, times / ticks[0] if ticks else in_seconds(times), np.nan)
    poses = layout.poses(values[posed])
    unit = _unit(table, layout.pose[:3] if layout.order else layout.pose[3:12:4])
    poses[:, :3, 3] *= METRES[unit or "m"]
    trajectory = replace(Trajectory.from_samples(times[posed], poses), timed=bool(layout.time))
    lines = np.array(table.lines)
    notes = _repeats(path, trajectory, times[posed], poses, lines[posed])
    if len(trajectory.times) < least:
        raise too_few
    notes += [] if posed.all() else [f"{path.name} has no pose on line {some(lines[~posed])}."]
    notes += [f"{path.name} is converted from {unit} to metres."] if unit not in (None, "m") else []
    frames = [cell for column in roles.get("frame", [])[:1] for cell in table.cells(column)]
    return TrajectoryFile(
        trajectory,
        times,
        table,
        Convention(order=layout.order),
        tuple(notes),
        (table.note([*named[:1], *columns]),) if table.header else (),
        vins,
        unit and "m",
        table.cells(named[0]) if named else [],
        [int(cell) if re.fullmatch(r"\d{1,9}", cell) else -1 for cell in frames],
    )


def _roles(header: Sequence[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for column, title in enumerate(header):
        if not tables.is_other_quantity(title):
            role = next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, plain(title))), "")
            found.setdefault(role, []).append(column)
    return found


def _unit(table: Table, columns: Sequence[int]) -> str | None:
    for column in columns if table.header else ():
        said = re.search(r"(?i)[(\[](.*)|[xyz][\W_]+([a-z]+)$", table.header[column])
        if said and not tables.UNITS.keys() & words(said[0]):
            raise InputError(f"{table.path}: {table.title(column)} has no known unit, such as m, mm or ft.")
    if len(units := {table.unit(column) for column in columns} - {None}) > 1:
        raise InputError(f"{table.path}: {some(map(table.title, columns))} have different units.")
    return next(iter(units), None)


def _layout(table: Table, texts: Sequence[int], has_names: bool) -> _Layout:
    """The header's, or else the first under which most rows hold a pose. If none does, its errors say why."""
    roles = _roles(table.header)
    if not (absent := [role for role in _POSE if role not in roles]):
        return _named(table, roles, texts if has_names else ())
    sample = replace(table, rows=table.rows[:: max(1, len(table.rows) // _SAMPLE)])
    kept = [column for column in range(max(12 + 5, sample.width) + len(texts)) if column not in texts]
    cells = [sample.cells(column) for column in kept]
    numbers = max((tables.parse_numbers(cells, mark) for mark in ".,"), key=lambda n: np.isfinite(n).sum())
    numbers[np.isinf(numbers)] = np.nan

    def fits(layout: _Layout) -> bool:
        values = numbers[:, layout.pose]
        filled = np.isfinite(values).all(1) & values[:, 3:].any(1)
        return layout.fits(values[filled]).sum() > 0.9 * filled.sum()

    usual = [*_usual(numbers, sample.width - len(texts)), *([_Layout({}, range(7))] if has_names else [])]
    best = next(filter(fits, usual), usual[0])
    if best.order:  # a matrix shows itself, whatever its columns are called
        said = words(" ".join([*table.header, *table.titles]))
        if {"roll", "pitch", "yaw"} <= set(said) and sample.width < 11:
            raise table.refusal(None, f"it holds Euler angles, and not their order. Write `{_TUM}`.")
        if table.header:
            raise InputError(
                f"{table.path} has no column named {some(absent, 7)} among {some(table.header, 12)}. "
                f"Its header must name those of `{_TUM}`."
            )
    return _Layout({kept[c]: weight for c, weight in best.time.items()}, [kept[c] for c in best.pose])


def _named(table: Table, roles: dict[str, list[int]], texts: Sequence[int]) -> _Layout:
    named = {role: columns[0] for role, columns in roles.items() if columns[0] not in texts}
    whole = next((named[role] for role in ("stamp", "seconds", "time") if role in named), None)
    parts = {named[role]: weight for role, weight in _FRACTIONS.items() if role in named}
    if whole is not None:
        time = {named.get("seconds", whole): 1.0} | parts if parts else {whole: 1.0}
    else:
        time = {min(parts, default=named.get("frame", 0)): 1.0}
    pose = [table.only(roles[role]) for role in _POSE]
    return _Layout({} if time.keys() & {*pose, *texts} else time, pose)


def _usual(numbers: np.ndarray, width: int) -> Iterator[_Layout]:
    if width in (12, 16):
        yield _Layout({}, range(width))
    if width in (13, 17):
        yield _Layout({0: 1.0}, range(1, width))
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


def _three_rows(values: np.ndarray) -> np.ndarray:
    """(N, 3, 4). A fourth row must hold the matrix's overall scale and nothing else, or gives NaN."""
    rows = values.reshape(len(values), values.shape[1] // 4, 4)
    if rows.shape[1] == 3:
        return rows
    homogeneous = np.abs(rows[:, 3, :3]).max(1) < 1e-3 * np.abs(rows[:, 3, 3])
    return rows[:, :3] / np.where(homogeneous, rows[:, 3, 3], np.nan)[:, None, None]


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
