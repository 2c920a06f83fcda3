"""Stray Scanner's recordings: a video, and a row of odometry.csv for each of its frames."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.files import Finder
from splathloc.captures.images.depth import millimetres
from splathloc.captures.images.photos import MAX_PIXELS
from splathloc.captures.images.video import read_frames, video_length
from splathloc.captures.readers.reader import Listing, Request, Unposed, arkit_camera, with_depth
from splathloc.captures.tables import Table, is_blank, plain, read_table
from splathloc.captures.text import naming
from splathloc.captures.trajectory import spaced, spacing_notes
from splathloc.captures.trajectory_files import read_poses_table, read_trajectory
from splathloc.captures.verification.conventions import Origin
from splathloc.captures.workspace import write_image
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.progress import track

_LENS = ("fx", "fy", "cx", "cy")


def find(path: Path) -> list[Path]:
    odometry = path / "odometry.csv" if path.is_dir() else path
    recorded = odometry.name == "odometry.csv" and odometry.with_name("rgb.mp4").is_file()
    return [odometry] if recorded and odometry.is_file() else []


def read(odometry: Path, request: Request) -> Listing | Unposed:
    """The app has already turned ARKit's camera axes into OpenCV's."""
    folder, video = odometry.parent, odometry.with_name("rgb.mp4")
    first = next(read_frames(video, unedited=True)).photo(64)
    table = read_poses_table(odometry)
    if not table.rows:
        raise InputError(f"{odometry} has no rows. Export the recording again.")
    cameras = _cameras(table, folder, (first.width, first.height))
    if all(any(map(is_blank, row[2:9])) for row in table.rows):
        return Unposed(video, cameras[0], ("odometry.csv holds no poses: the app recorded without ARKit.",))
    file = read_trajectory(odometry)
    count = video_length(video)[0]
    named = len(set(file.frames) - {-1}) == len(table.rows) and max(file.frames) < count
    frames = file.frames if named else range(len(table.rows))
    posed = {row: pose for row, pose in enumerate(file.trajectory.at(file.row_times[:count])) if pose}
    kept = np.array(list(posed), int)[spaced(list(posed.values()))].tolist()
    root = request.workspace.folder("frames", [video])
    paths = {row: root / f"{frames[row]:06d}.jpg" for row in kept}
    _extract(video, {frames[row]: path for row, path in paths.items()}, count)
    photos = [
        PosedPhoto(path.name, path, cameras[row], posed[row].inverse(), time=file.row_times[row])
        for row, path in paths.items()
    ]
    depth, confidence = Finder(folder / "depth"), Finder(folder / "confidence")
    arrays = any(folder.glob("depth/*.npy"))
    files = [
        (depth.find(f"{p.path.stem}.npy" if arrays else p.name), confidence.find(p.name)) for p in photos
    ]
    capture = with_depth(photos, files, request, _array if arrays else None)
    capture = capture.noted(*file.notes, *spacing_notes(len(kept), len(posed)))
    if count != len(table.rows):
        capture = capture.noted(
            f"rgb.mp4 has {count} frames, and odometry.csv {len(table.rows)} rows. The rest is left out."
        )
    return Listing(capture, Origin(file.convention, trajectory=file.trajectory), root)


def _array(path: Path) -> np.ndarray:
    """The app's first versions saved their millimetres with NumPy."""
    try:
        counts = np.lib.format.open_memmap(path, "r")
    except Exception:  # NumPy's parser raises errors of many types
        raise InputError(f"{path} is damaged, or is no NumPy array.") from None
    if counts.ndim != 2 or counts.dtype.kind not in "uif" or not 0 < counts.size <= MAX_PIXELS:
        raise InputError(f"{path} holds no depth image.")
    return millimetres(counts / 1000)


def _cameras(table: Table, folder: Path, size: tuple[int, int]) -> list[Camera]:
    """Newer versions give each frame's intrinsics, which change with the focus."""
    header = list(map(plain, table.header))
    if set(_LENS) <= set(header):
        path, lenses = table.path, table.numbers([header.index(key) for key in _LENS])
        # A row that was cut short keeps the lens of the one before.
        lenses = lenses[np.maximum.accumulate(np.isfinite(lenses).all(1) * np.arange(len(lenses)))]
    else:
        k = read_table(path := folder / "camera_matrix.csv").numbers(range(3)).ravel()
        if len(k) != 9:
            raise InputError(f"{path} must hold three rows of three numbers. Export the recording again.")
        lenses = np.tile(k[[0, 4, 2, 5]], (len(table.rows), 1))
    with naming(path):
        return [arkit_camera(size, lens) for lens in lenses]


def _extract(video: Path, paths: Mapping[int, Path], count: int) -> None:
    if all(path.exists() for path in paths.values()):
        return
    # A frame before time 0 is hidden from players, but has its row like any other.
    for index, frame in enumerate(track(read_frames(video, unedited=True), "Extracting frames", count)):
        if index in paths and not paths[index].exists():
            write_image(paths[index], frame.photo().pixels)
