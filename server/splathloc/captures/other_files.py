"""What a capture holds besides the files that its reader uses."""

from contextlib import suppress
from pathlib import Path

from splathloc.captures.bags.bag import BAG_SUFFIXES
from splathloc.captures.calibration import camera_files
from splathloc.captures.capture import Capture
from splathloc.captures.files import (
    image_folders,
    left_out,
    list_files,
    natural_order,
    some,
    spelling,
)
from splathloc.captures.photo_folders import photos_in
from splathloc.captures.readers.reader import Listing, Request
from splathloc.captures.readers.table import find_sources
from splathloc.captures.trajectory_files import read_trajectory
from splathloc.errors import InputError
from splathloc.splats.ply import holds_splats

_MAX_TRIED = 20  # files or subfolders
_MAX_BYTES = 20_000_000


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
    subfolders = [
        each for each in sorted(folder.iterdir()) if each.is_dir() and not each.name.startswith(".")
    ]
    candidates = [*list_files(folder, {".txt", ".csv"})[:_MAX_TRIED], *subfolders[:_MAX_TRIED]]
    if posed := [
        each.name for each in (*filter(_holds_poses, candidates), *list_files(folder, BAG_SUFFIXES))
    ]:
        notes.append(f"No poses are taken from {some(posed)}. To use one, name it as the capture.")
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
