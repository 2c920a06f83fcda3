"""Photos with a trajectory and a camera file, as a robot's SLAM leaves them."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from splathloc.captures import calibration
from splathloc.captures.files import Finder, image_folders, list_files, list_images, namesakes
from splathloc.captures.images.depth import nearest_in_time
from splathloc.captures.photo_folders import PhotoFolder, find_photos, first_camera
from splathloc.captures.readers.reader import Listing, Request, along
from splathloc.captures.tables import read_table
from splathloc.captures.text import numbers, read_lines
from splathloc.captures.trajectory import TICKS, in_seconds, numbers_in
from splathloc.captures.trajectory_files import TrajectoryFile, read_trajectory
from splathloc.captures.verification.conventions import Origin
from splathloc.errors import InputError

_SUFFIXES = frozenset({".txt", ".tum", ".csv"})
# The second names count only where no file has one of the first.
_NAMES = (
    r".*\.tum|(.*traj.*|ground_?truth|.*poses.*|(.*[^a-z])?tum.*)\.txt",
    r"(.*traj.*|.*ground_?truth.*|.*poses.*|vio(_loop)?|vins_result.*)\.(txt|csv)",
)
_PHOTO_NAME = re.compile(r"(?i)\w\.(jpe?g|png|webp|hei[cf]|bmp|tiff?|p[pg]m)\b|\ds\b")
_JITTER = 0.002  # seconds


def find(path: Path) -> list[Path]:
    """Files named like a trajectory, except those whose rows name photos: pose files and positions."""
    if not path.is_dir():
        return [path] if path.suffix.lower() in _SUFFIXES else []
    for pattern in _NAMES:
        named = [file for file in list_files(path, _SUFFIXES) if re.fullmatch(pattern, file.name.lower())]
        if found := [file for file in named if not _names_photos(file)]:
            return found
    return []


def photos_folder(path: Path) -> Path:
    """A trajectory's own folder, unless that has no photos and the one above has, as with run/results/."""
    above = path.resolve().parent.parent
    alone = not (path.with_name("rgb.txt").is_file() or list_images(path.parent))
    return above if alone and image_folders(above) != [above] else path.parent


def _names_photos(path: Path) -> bool:
    try:
        return any(_PHOTO_NAME.search(line.text) for line in islice(read_lines(path), 2))
    except InputError:  # which matters only if it is the one to read
        return False


def read(path: Path, request: Request) -> Listing:
    folder = request.folder
    file = read_trajectory(path)
    if (folder / "rgb.txt").is_file():
        names, times = _read_list(folder / "rgb.txt")
        photos = PhotoFolder(folder, names, [])
    else:
        photos, times = _timed_photos(folder, file, path)
    notes = [*file.columns_used, *file.notes, *photos.notes]
    camera, body_from_camera = request.camera, request.body_from_camera
    if camera is None:
        camera_file = calibration.find_camera_file(folder, (photos.root / photos.names[0]).parent)
        images = filter(None, map(Finder(photos.root).find, photos.names))
        camera = calibration.read_camera(camera_file, note=notes.append, images=images)
        body_from_camera = calibration.read_mounting(camera_file)
    mounting = None
    if file.of_body and (mounting := body_from_camera):
        notes.append(f"{path.name} holds the IMU's poses, so the calibration's mounting is applied.")
    elif file.of_body:
        notes.append(f"{path.name} holds the IMU's poses, and no calibration gives the camera's mounting.")
    elif not re.search("(?i)ground_?truth", path.name):
        settings = [request.camera_file[0]] if request.camera_file else calibration.camera_files(folder)
        if mounting := calibration.read_rectification(settings, camera):
            notes.append(f"{path.name} is taken for ORB-SLAM's stereo run, whose rectification is undone.")
    trajectory = file.trajectory.mounted(mounting) if mounting else file.trajectory
    origin = Origin() if mounting else Origin(file.convention, body_from_camera)
    depths = _depths(folder, photos.names, times, notes)
    capture = along(trajectory, photos.names, times, camera, path, lambda n: request.depth(depths.get(n)))
    return Listing(replace(capture, unit=file.unit).noted(*notes), replace(origin, trajectory=trajectory))


def _read_list(path: Path) -> tuple[list[str], np.ndarray]:
    table = read_table(path)
    times, names = table.numbers([0])[:, 0], table.cells(1)
    if not (names and all(names) and len(set(names)) == len(names) and np.isfinite(times).all()):
        raise InputError(f"{path} must have rows of `timestamp filename`, one for each image.")
    return names, in_seconds(times)


def _timed_photos(folder: Path, file: TrajectoryFile, path: Path) -> tuple[PhotoFolder, np.ndarray]:
    photos = find_photos(folder)
    if not photos.names:
        raise InputError(" ".join([f"{folder} holds no photos. Put them in images/.", *photos.notes]))
    if rows := namesakes(file.names, photos.names):  # names decide, also beside a time
        by_photo = dict(zip(map(rows.get, file.names), file.row_times, strict=True))
        return photos, np.array([by_photo.get(name, np.nan) for name in photos.names])
    values, _ = numbers_in(photos.names)
    dotted = all(re.search(r"\d\.\d", Path(name).stem) for name in photos.names)
    stamped = file.trajectory.timed and bool(((values % 1 > 0) | (values >= 1e9)).any() or dotted)
    if stamped or len(values) != len(file.row_times):  # numbered sequences may follow one another
        photos = first_camera(photos)
        values, _ = numbers_in(photos.names)
    if stamped:
        return _by_time(photos, values, file)
    if (listed := listed_times(folder / "times.txt", len(values))) is not None and file.trajectory.timed:
        return photos, listed
    if len(values) == len(file.row_times):
        return photos, file.row_times
    times = file.trajectory.times
    if len(set(values)) == len(values) and (np.isin(values, times).all() or np.isin(times, values).all()):
        return photos, values
    if file.trajectory.timed and (values >= 1e4).all():  # the ticks of some clock
        return _by_time(photos, values, file)
    raise InputError(
        f"{path} has {len(file.row_times)} poses for {len(values)} photos, whose names are not timestamps. "
        "Give one pose for each photo, or list `timestamp filename` in rgb.txt."
    )


def _by_time(photos: PhotoFolder, values: np.ndarray, file: TrajectoryFile) -> tuple[PhotoFolder, np.ndarray]:
    """In the unit that shares most time with the trajectory."""
    start, end = file.trajectory.times[[0, -1]]
    step = np.ptp(values[np.isfinite(values)]) / len(values)
    scaled = [in_seconds(values), *(values / ticks for ticks in TICKS if step / ticks > _JITTER)]
    times = max(scaled, key=lambda each: max(0, min(np.nanmax(each), end) - max(np.nanmin(each), start)))
    if len(times) == len(file.row_times) > 2 and not any(file.trajectory.at(times)):
        offsets = (file.row_times - times)[np.isfinite(file.row_times)]
        if np.ptp(offsets) <= _JITTER:
            note = (
                f"Each photo takes the pose of its row, whose time is {offsets[0]:+.3f} s from the photo's."
            )
            return photos._replace(notes=[*photos.notes, note]), file.row_times
    return photos, times


def listed_times(path: Path, count: int) -> np.ndarray | None:
    """One time for each photo, as KITTI's layout has them."""
    if not path.is_file():
        return None
    times = []
    for line in read_lines(path):
        with line.expecting("timestamp"):
            times += numbers(line.text.split(), 1)
    return in_seconds(np.array(times)) if len(times) == count else None


def _depths(folder: Path, names: list[str], times: np.ndarray, notes: list[str]) -> dict[str, Path | None]:
    """Each photo's depth image: the nearest in time in depth.txt, or else its namesake in depth/."""
    try:
        if (folder / "depth.txt").is_file():
            (listed, stamps), finder = _read_list(folder / "depth.txt"), Finder(folder)
            paths = [None if i is None else finder.find(listed[i]) for i in nearest_in_time(stamps, times)]
        else:
            finder = Finder(folder / "depth")
            paths = [finder.find(name) or finder.find(Path(name).name) for name in names]
    except InputError as error:
        notes.append(f"The depth images are not used: {error}")
        return {}
    if (folder / "depth").is_dir() and not any(paths):
        notes.append("The depth images are not used: none has a photo's name, or its time in depth.txt.")
    return dict(zip(names, paths, strict=True))
