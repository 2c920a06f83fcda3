"""The layout of the EuRoC MAV data set: a folder for each sensor, with its data and its sensor.yaml."""

from pathlib import Path

from splathloc.captures.calibration import read_camera, read_mounting
from splathloc.captures.files import photos_of
from splathloc.captures.photo_folders import camera_notes
from splathloc.captures.readers.reader import Listing, Request, Unposed, along
from splathloc.captures.trajectory import in_seconds, numbers_in
from splathloc.captures.trajectory_files import read_trajectory
from splathloc.captures.verification.conventions import Origin
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose

_POSE_SENSORS = ("state_groundtruth_estimate0", "mocap0", "vicon0")


def find(path: Path) -> list[Path]:
    """The folder that holds the sensors."""
    folders = (folder for folder in (path / "mav0", path) if (folder / "cam0/data").is_dir())
    return [folder for folder in folders if (folder / "cam0/sensor.yaml").is_file() or _poses(folder)][:1]


def read(folder: Path, request: Request) -> Listing | Unposed:
    """Each sensor.yaml gives body_from_sensor as T_BS."""
    root, calibration, path = folder / "cam0/data", folder / "cam0/sensor.yaml", _poses(folder)
    notes = camera_notes(root.parent, sorted(folder.glob("cam[1-9]")))
    if not (request.camera or calibration.is_file()):
        raise InputError(f"{calibration} is missing. Give the calibration with --camera.")
    camera = request.camera or read_camera(calibration, note=notes.append)
    if path is None:
        return Unposed(root, camera, tuple(notes))
    file, names = read_trajectory(path), photos_of(root)
    body_from_camera = request.body_from_camera or read_mounting(calibration)
    if body_from_camera is None:
        notes.append("No calibration gives the camera's T_BS, so the poses are taken to be the camera's own.")
    body_from_sensor = read_mounting(path.with_name("sensor.yaml")) or Pose.identity()
    trajectory = file.trajectory.mounted(body_from_sensor.inverse() @ (body_from_camera or Pose.identity()))
    capture = along(trajectory, names, in_seconds(numbers_in(names)[0]), camera, path)
    return Listing(capture.noted(*file.notes, *notes), Origin(trajectory=trajectory), root)


def _poses(folder: Path) -> Path | None:
    return next((path for sensor in _POSE_SENSORS if (path := folder / sensor / "data.csv").is_file()), None)
