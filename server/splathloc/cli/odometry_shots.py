"""`localize --odometry`: gives each shot its odometry_from_camera."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from splathloc.captures.calibration import to_stderr
from splathloc.captures.files import some
from splathloc.captures.odometry_files import Odometry
from splathloc.cli.shots import Shot, Take
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose


def with_odometry(take: Take, odometry: Odometry) -> Take:
    """Some shot must have a pose. Before any work, a recording is read as far as the first that has."""
    if not any(_pose(shot, odometry) for shot in take.shots):
        first = next(iter(take.shots))
        raise InputError(
            f"{odometry.path} has a pose for none of the images. It holds {odometry}, and the first image is "
            f"{first.name} (time {first.time:.3f}). Give it a column of their `name`, `time` or `frame`."
        )

    def shots() -> Iterator[Shot]:
        missing = []
        for shot in take.shots:
            if (pose := _pose(shot, odometry)) is None:
                missing.append(shot.name)
            yield replace(shot, odometry_from_camera=pose)
        if missing:
            to_stderr(f"{odometry.path.name} has no pose for {some(missing)}.")

    return replace(take, shots=list(shots()) if isinstance(take.shots, list) else shots())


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
