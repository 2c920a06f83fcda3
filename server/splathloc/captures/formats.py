"""Recognises what a capture holds, and says what of it is not used."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from splathloc.captures.bags.bag import BAG_SUFFIXES
from splathloc.captures.calibration import camera_files
from splathloc.captures.capture import Capture
from splathloc.captures.files import image_folders, left_out, list_files, natural_order, some, spelling
from splathloc.captures.photo_folders import photos_in
from splathloc.captures.placement import ARKIT_UP, ROBOT_UP
from splathloc.captures.readers import apps, bag, colmap, datasets, euroc, kitti, rtabmap, transforms, tum
from splathloc.captures.readers.reader import Listing, Request, Unposed
from splathloc.captures.trajectory_files import read_trajectory
from splathloc.errors import InputError
from splathloc.geometry.earth import Up
from splathloc.splats.ply import holds_splats

_ORB_SLAM = ["CameraTrajectory.txt", "KeyFrameTrajectory.txt"]
_MAX_TRIED = 20  # files or subfolders
_MAX_BYTES = 20_000_000


@dataclass(frozen=True)
class Reader:
    name: str
    find: Callable[[Path], Sequence[Path]]  # what it can read of a folder or a file, best first
    read: Callable[[Path, Request], Listing | Unposed]
    takes_camera: bool = False
    up: Up | None = None


BAG = Reader("ROS bag", bag.find, bag.read, takes_camera=True, up=ROBOT_UP)
TRAJECTORY = Reader("trajectory", tum.find, tum.read, takes_camera=True)
READERS = (  # where a folder holds several, the first is read
    Reader("COLMAP model", colmap.find, colmap.read),
    Reader("published data set", datasets.find, datasets.read),
    Reader("transforms.json", transforms.find, transforms.read),
    Reader("Polycam export", apps.find_polycam, apps.read_polycam, up=ARKIT_UP),
    Reader("Stray Scanner recording", apps.find_stray, apps.read_stray, up=ARKIT_UP),
    Reader("Record3D export", apps.find_record3d, apps.read_record3d, up=ARKIT_UP),
    Reader("3D Scanner App export", apps.find_scanner_app, apps.read_scanner_app, up=ARKIT_UP),
    Reader("RTAB-Map export", rtabmap.find, rtabmap.read, takes_camera=True, up=ROBOT_UP),
    Reader("KITTI sequence", kitti.find, kitti.read),
    Reader("KITTI raw drive", kitti.find_drives, kitti.read_drive, up=ROBOT_UP),
    TRAJECTORY,
    Reader("COLMAP model", colmap.find_nested, colmap.read),
    Reader("EuRoC sequence", euroc.find, euroc.read, takes_camera=True, up=ROBOT_UP),
    BAG,
)


def find_sources(path: Path) -> dict[Path, Reader]:
    """Each model, file or folder that a reader knows in a capture. The first is the one to read."""
    sources: dict[Path, Reader] = {}
    for reader in READERS:
        for source in reader.find(path):
            sources.setdefault(source, reader)
        if sources and not path.is_dir():
            break
    readers = list(sources.values())
    # Nothing says which is better, except that ORB-SLAM's keyframes are some of its frames.
    if readers[:2] == [TRAJECTORY, TRAJECTORY] and [source.name for source in sources] != _ORB_SLAM:
        several = some(source for source, reader in sources.items() if reader is TRAJECTORY)
        raise InputError(f"{path} holds several trajectories ({several}). Name one as the capture.")
    return sources


def unlisted_photos(capture: Capture, listing: Listing, source: Path) -> list[str]:
    """Those that lie among the posed ones, such as the photos that SfM could not register."""
    listed = [*(photo.name for photo in listing.capture.photos), *listing.explained]
    known = {spelling(name).rpartition("/")[2] for name in listed}
    unlisted = [
        name
        for folder in sorted({photo.path.parent for photo in capture.photos})
        for name in photos_in(folder, by_content=False).names
        if "/" not in name and spelling(name) not in known
    ]
    return left_out(f"{source} has no pose for them", unlisted)


def unused_files(folder: Path, request: Request) -> tuple[str, ...]:
    """In a folder whose photos go to SfM: poses, calibrations and depth that the user may have meant."""
    notes = []
    subfolders = [each for each in sorted(folder.glob("[!.]*")) if each.is_dir()]
    candidates = [*list_files(folder, {".txt", ".csv"})[:_MAX_TRIED], *subfolders[:_MAX_TRIED]]
    if posed := [*filter(_holds_poses, candidates), *list_files(folder, BAG_SUFFIXES)]:
        names = some(each.name for each in posed)
        notes.append(f"No poses are taken from {names}. To use one, name it as the capture.")
    if not request.camera and (files := camera_files(folder)):
        notes.append(f"{some(file.name for file in files)} is not used. To use it, pass it with --camera.")
    if (folder / "depth").is_dir() and image_folders(folder) != [folder]:
        notes.append("The images in depth/ are not used, because the capture has no poses.")
    return tuple(notes)


def _holds_poses(path: Path) -> bool:
    with suppress(InputError, OSError):
        if path.is_dir():
            return bool(find_sources(path))
        return path.stat().st_size <= _MAX_BYTES and bool(read_trajectory(path))
    return False


def find_splats(folder: Path) -> Path | None:
    """A 3DGS PLY in the folder itself, or else the last one that the reference trainer saved there."""
    beside = [path for path in list_files(folder, {".ply"}) if holds_splats(path)]
    if len(beside) > 1:
        raise InputError(f"{folder} holds several splat files ({some(beside)}). To use one, pass --splats.")
    saved = folder.glob("point_cloud/iteration_*/point_cloud.ply")
    return max(beside or saved, key=lambda path: natural_order(str(path)), default=None)
