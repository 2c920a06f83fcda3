"""`localize --odometry`: a trajectory whose rows go with images by their names, frames or times."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from splathloc.captures.calibration import to_stderr
from splathloc.captures.files import Names, some
from splathloc.captures.trajectory import MAX_GAP
from splathloc.captures.trajectory_files import read_trajectory
from splathloc.cli.shots import ImageSequence, Shot
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose

_GAP_STEPS = 2.5  # of the file's usual step, which an image may be interpolated across
_MAX_COUNT = 10_000  # a smaller whole number in an image's name counts frames, and is no time


class Odometry:
    def __init__(self, path: Path) -> None:
        self.path, file = path, read_trajectory(path, may_be_single=True)
        self.notes, self._timed = (*file.columns_used, *file.notes), file.trajectory.timed
        if not (file.trajectory.timed or file.names):
            raise InputError(f"{path} has no first column with a time or an image's name before each pose.")
        steps = np.diff(file.trajectory.times)
        gap = max(MAX_GAP, _GAP_STEPS * float(np.median(steps))) if len(steps) else MAX_GAP
        self._trajectory, self._counts = replace(file.trajectory, max_gap=gap), not (steps % 1).any()
        poses, self._by_name = file.trajectory.at(file.row_times), dict[str, Pose]()
        for row, (name, pose) in enumerate(zip(file.names, poses, strict=False)):
            if pose and np.abs(self._by_name.setdefault(name, pose).matrix - pose.matrix).max() > 1e-6:
                raise file.table.refusal(row, f"{name} has another pose already. Keep one.")
        self._names = Names(self._by_name)
        self._by_frame = {frame: pose for frame, pose in zip(file.frames, poses, strict=False) if frame >= 0}

    def of_name(self, name: str, path: Path | None) -> Pose | None:
        """The file may name an image with fewer of its folders, or with those of another machine."""
        return self._by_name.get(
            (path and self._names.find(str(path.absolute()))) or self._names.find(name) or ""
        )

    def of_file(self, name: str, number: float) -> Pose | None:
        """By the number in an image's name, unless the rows name their images."""
        if self._by_name:
            return None
        if number % 1 or number >= _MAX_COUNT or re.search(r"\d\.\d", name):
            return self.at(number)
        return self._by_frame.get(int(number)) if self._by_frame or not self._counts else self.at(number)

    def of_frame(self, index: int, time: float) -> Pose | None:
        """A video's clock starts at 0. Where the file's does not, the rows' frame numbers count."""
        by_time = self._trajectory.times[0] < 1 and not self._counts
        return self._by_frame.get(index) if self._by_frame and not by_time else self.at(time)

    def at(self, time: float) -> Pose | None:
        return self._trajectory.at(np.array([time]))[0] if self._timed else None

    def __str__(self) -> str:
        if self._by_name:
            return f"names such as {next(iter(self._by_name))}"
        return f"times from {self._trajectory.times[0]:.3f} to {self._trajectory.times[-1]:.3f}"


def with_odometry(sequence: ImageSequence, odometry: Odometry) -> ImageSequence:
    """Some shot must have a pose. Before any work, a recording is read as far as the first that has."""
    if not any(_pose(shot, odometry) for shot in sequence.shots):
        first = next(iter(sequence.shots))
        raise InputError(
            f"{odometry.path} has a pose for none of the images. It holds {odometry}, and the first image is "
            f"{first.name} (time {first.time:.3f}). Give it a column of their `name`, `time` or `frame`."
        )

    def shots() -> Iterator[Shot]:
        missing = []
        for shot in sequence.shots:
            if (pose := _pose(shot, odometry)) is None:
                missing.append(shot.name)
            yield replace(shot, odometry_from_camera=pose)
        if missing:
            to_stderr(f"{odometry.path.name} has no pose for {some(missing)}.")

    return replace(sequence, shots=list(shots()) if isinstance(sequence.shots, list) else shots())


def _pose(shot: Shot, odometry: Odometry) -> Pose | None:
    """A name gives the pose of the named image's camera, and a time that of a rig's reference camera."""
    for view in (shot, *shot.others):
        if pose := odometry.of_name(view.name, view.image if isinstance(view.image, Path) else None):
            return pose @ view.camera_from(shot)
    if isinstance(shot.image, Path):
        pose = odometry.of_file(shot.name, shot.time)
    else:
        pose = odometry.at(shot.time) if shot.frame is None else odometry.of_frame(shot.frame, shot.time)
    return pose and pose @ shot.rig_from_camera
