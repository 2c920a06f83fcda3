"""KITTI: an odometry sequence with the poses of its rectified camera 0, or a drive of the raw recordings."""

import math
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.captures.files import list_files, photos_of
from splathloc.captures.images.photos import first_size
from splathloc.captures.photo_folders import camera_notes
from splathloc.captures.placement import Fixes
from splathloc.captures.readers import tum
from splathloc.captures.readers.reader import Listing, Request, Unposed, along
from splathloc.captures.text import naming, numbers, read_lines
from splathloc.captures.trajectory import Trajectory, numbers_in
from splathloc.captures.trajectory_files import read_trajectory
from splathloc.captures.verification.conventions import Origin
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.earth import ecef_from_enu, from_ecef
from splathloc.geometry.pose import Pose
from splathloc_client.calibration import from_opencv

_CAMERAS = (2, 0, 3, 1)  # colour before grey, and left before right
_LENSES = "calib_cam_to_cam.txt"
_RAW = "image_0{}/data"


def find(path: Path) -> list[Path]:
    """The sequence's poses, or its folder if it has none."""
    folder = path if path.is_dir() else path.parent
    if not ((folder / "calib.txt").is_file() and _image_folders(folder)):
        return []
    if not path.is_dir():
        return tum.find(path)
    name = f"{folder.resolve().name}.txt"
    published = [folder / name, folder.resolve().parent.parent / "poses" / name]
    return [*(file for file in published if file.is_file()), *tum.find(folder), folder][:1]


def read(path: Path, request: Request) -> Listing | Unposed:
    root, *others = _image_folders(request.folder)
    names = photos_of(root)
    size = first_size(root / name for name in names)
    camera, first_from_camera = _projection(request.folder / "calib.txt", f"P{root.name[-1]}", size)
    notes = camera_notes(root, others)
    if path.is_dir():
        return Unposed(root, camera, tuple(notes))
    file = read_trajectory(path)
    times = numbers_in(names)[0]
    if file.trajectory.timed:
        listed = tum.listed_times(request.folder / "times.txt", len(names))
        if listed is None:
            raise InputError(f"{path} has timestamps, so times.txt must give one for each photo in {root}.")
        times = listed
    trajectory = file.trajectory.mounted(first_from_camera)
    capture = along(trajectory, names, times, camera, path)
    capture = replace(capture, unit=None if file.trajectory.timed else "m").noted(*file.notes, *notes)
    return Listing(capture, Origin(trajectory=trajectory), root)


def _image_folders(folder: Path, layout: str = "image_{}") -> list[Path]:
    return [path for number in _CAMERAS if (path := folder / layout.format(number)).is_dir()]


def _projection(path: Path, key: str, size: tuple[int, int]) -> tuple[Camera, Pose]:
    """The camera, and camera0_from_camera. P = K [I | t] projects a point in camera 0's frame."""
    p = _entry(path, key, 3, 4)
    with naming(f"{path}, {key}"):
        camera = Camera(*from_opencv(p[:, :3], (), *size, fisheye=False))
    return camera, Pose(np.eye(3), -np.linalg.solve(p[:, :3], p[:, 3]))


def _entry(path: Path, key: str, *shape: int) -> np.ndarray:
    """The numbers on the line that starts with `key` and a colon."""
    for line in read_lines(path):
        name, _, values = line.text.partition(":")
        if name.strip().lower() == key.lower():
            with line.expecting(f"{key}: and {math.prod(shape)} numbers"):
                return np.reshape(numbers(values.split(), math.prod(shape)), shape)
    raise InputError(f"{path} has no line {key}.")


def find_drives(path: Path) -> list[Path]:
    """A drive, or those of a day's folder. Other data sets name their cameras alike."""
    drives = [each for each in (path, *sorted(path.glob("*_drive_*"))) if _image_folders(each, _RAW)]
    return [drive for drive in drives if _calibration_folder(drive) or (drive / "oxts").is_dir()]


def read_drive(drive: Path, request: Request) -> Listing | Unposed:
    """Each pose has a file from the GPS and IMU. They become metres east, north and up from the first fix."""
    used, *others = (photos.parent for photos in _image_folders(drive, _RAW))
    root, notes, day = used / "data", camera_notes(used, others), _calibration_folder(drive)
    if day is None:
        raise InputError(f"{drive} has no {_LENSES}. Unpack its day's calibration into it or beside it.")
    names = photos_of(root)
    size = first_size(root / name for name in names)
    camera, first_from_camera = _camera(day / _LENSES, used.name[-2:], size)
    packets = list_files(drive / "oxts/data", {".txt"}) if (drive / "oxts/data").is_dir() else []
    if not packets:
        return Unposed(root, camera, tuple(notes))

    first_from_imu = _rigid(day / "calib_velo_to_cam.txt") @ _rigid(day / "calib_imu_to_velo.txt")
    ecef_from_world, world_from_imu = _poses(packets)
    times, packet_times = numbers_in(names)[0], numbers_in([packet.name for packet in packets])[0]
    timed = (used / "timestamps.txt").is_file() and (drive / "oxts/timestamps.txt").is_file()
    if timed:
        times, packet_times = _stamps(used, times), _stamps(drive / "oxts", packet_times)
    trajectory = replace(Trajectory.from_samples(packet_times, world_from_imu), timed=timed)
    trajectory = trajectory.mounted(first_from_imu.inverse() @ first_from_camera)
    capture = along(trajectory, names, times, camera, drive / "oxts").noted(*notes)
    fixes = {
        photo.name: from_ecef((ecef_from_world @ photo.camera_from_world.inverse()).translation).tolist()
        for photo in capture.photos
    }
    return Listing(capture, Origin(trajectory=trajectory), root, fixes=Fixes(fixes, "unknown"))


def _calibration_folder(drive: Path) -> Path | None:
    return next((each for each in (drive, drive.resolve().parent) if (each / _LENSES).is_file()), None)


def _camera(path: Path, number: str, size: tuple[int, int]) -> tuple[Camera, Pose]:
    """With unrectified camera 0 from this camera. A drive's images are rectified if it is a "sync" one."""
    if tuple(_entry(path, f"S_{number}", 2)) == size:
        k, terms = _entry(path, f"K_{number}", 3, 3), _entry(path, f"D_{number}", 5)
        with naming(f"{path}, K_{number}"):
            camera = Camera(*from_opencv(k, terms, *size, fisheye=False))
        return camera, _rigid(path, f"R_{number}", f"T_{number}").inverse()
    width, height = _entry(path, f"S_rect_{number}", 2)
    camera, rectified_from_camera = _projection(path, f"P_rect_{number}", (round(width), round(height)))
    return camera, _rigid(path, "R_rect_00", None).inverse() @ rectified_from_camera


def _rigid(path: Path, rotation: str = "R", translation: str | None = "T") -> Pose:
    matrix = np.c_[_entry(path, rotation, 3, 3), _entry(path, translation, 3) if translation else np.zeros(3)]
    with naming(path):
        return Pose.from_matrix(matrix)


def _poses(packets: list[Path]) -> tuple[Pose, np.ndarray]:
    """ecef_from_world, and (N, 4, 4) world_from_imu. The angles are from the level, facing east."""
    places, poses = [], []
    for packet in packets:
        if (line := next(read_lines(packet), None)) is None:
            raise InputError(f"{packet} is empty. Unpack the drive again.")
        with line.expecting("lat lon alt roll pitch yaw ..."):
            *fix, roll, pitch, yaw = numbers(line.text.split()[:6], 6)
            if (np.abs([*fix, roll, pitch, yaw]) > (90, 180, 1e5, 7, 7, 7)).any():
                raise ValueError
        places.append(ecef_from_enu(fix))
        level_from_imu = Pose(Rotation.from_euler("xyz", [roll, pitch, yaw]).as_matrix(), np.zeros(3))
        poses.append((places[0].inverse() @ places[-1] @ level_from_imu).matrix)
    return places[0], np.array(poses)


def _stamps(sensor: Path, frames: np.ndarray) -> np.ndarray:
    """Seconds for each frame's number, from a file that has a date and a time on each line."""
    path, stamps = sensor / "timestamps.txt", []
    for line in read_lines(path):
        with line.expecting("2011-09-26 13:02:25.964389445"):
            stamps.append(datetime.fromisoformat(line.text).replace(tzinfo=UTC).timestamp())
    if not (frames < len(stamps)).all():
        raise InputError(f"{path} has {len(stamps)} lines, so not one for each file in {sensor / 'data'}.")
    return np.array(stamps)[frames.astype(int)]
