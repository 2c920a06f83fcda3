"""Reads a capture, from its files to posed photos."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from splathloc.captures.calibration import CameraFile
from splathloc.captures.capture import Capture, Piece
from splathloc.captures.control_points import ControlPoints, Positions, is_geographic
from splathloc.captures.files import files_below, some
from splathloc.captures.formats import BAG, TRAJECTORY, Reader, find_sources, unlisted_photos, unused_files
from splathloc.captures.images.depth import with_depth_unit, with_usable_depth
from splathloc.captures.images.panorama import as_views
from splathloc.captures.images.photos import SUFFIXES
from splathloc.captures.images.video import VIDEO_SUFFIXES, is_video
from splathloc.captures.placement import Fixes, east_north_up, linked, read_fixes, with_up
from splathloc.captures.readers import colmap, tum
from splathloc.captures.readers.datasets import one_side
from splathloc.captures.readers.reader import Listing, Request, Split, Unposed
from splathloc.captures.screening import with_files
from splathloc.captures.sfm.pictures import Pictures, find_pictures
from splathloc.captures.tables import METRES, UNITS
from splathloc.captures.text import reading
from splathloc.captures.verification.verify import verified
from splathloc.captures.workspace import Workspace, is_archive, unpack
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.earth_fit import NoFit

ARBITRARY_FRAME = (
    "The scale is arbitrary: positions are not in metres, and the axes point anywhere. "
    "--distance gives metres, and --positions a frame too."
)


@dataclass(frozen=True)
class Opened:
    """A capture, read as far as it can be without SfM."""

    kind: str
    folder: Path  # unpacked, if it came as a zip
    content: Capture | Pictures
    control_points: ControlPoints | None
    workspace: Workspace
    unit: str | None = None  # as the user names it

    def with_poses(self, seed: int) -> Capture:
        if isinstance(self.content, Capture):
            return self.content
        from splathloc.captures.sfm.unposed import read_unposed  # only SfM needs pycolmap

        with reading(self.folder):
            keep = self.control_points.names if self.control_points else ()
            capture = as_views(read_unposed(self.content, self.workspace, keep, seed), self.workspace)
            given, fixes = self.control_points, self.content.fixes
            capture = replace(capture, pieces=tuple(self._located(piece, fixes) for piece in capture.pieces))
        # SfM's lengths have no unit of their own, so the user's can only be that of what was measured.
        unit = self.unit if given and not is_geographic(given) else None
        capture = _placed(with_up(capture, None), given, unit, fixes)
        if not isinstance(given, Positions) or given.datum:
            capture = east_north_up(capture)
        return capture if capture.unit else replace(capture, unit=self.unit).noted(ARBITRARY_FRAME)

    def _located(self, piece: Piece, fixes: Fixes) -> Piece:
        own = Workspace(self.workspace.folder(f"piece-{piece.capture.photos[0].path.stem}", []))
        return replace(piece, capture=_placed(with_up(as_views(piece.capture, own), None), None, None, fixes))


def read_capture(folder: Path, *, scratch: Path | None = None, seed: int = 0, **options: Any) -> Capture:
    """`open_capture`, with poses. Those given are taken on trust, and SfM runs only with a `scratch`."""
    opened = open_capture(folder, scratch=scratch, **options)
    if scratch is None and isinstance(opened.content, Pictures):
        raise InputError(f"{folder} holds no poses: no COLMAP model, transforms.json or trajectory.")
    return opened.with_poses(seed)


def open_capture(
    path: Path,
    *,
    split: Split = "mapping",
    camera: Camera | None = None,
    camera_file: CameraFile | None = None,
    depth_scale: float | None = None,
    control_points: ControlPoints | None = None,
    topics: Sequence[str] = (),
    scratch: Path | None = None,
    verify: bool = False,
    unit: str | None = None,
) -> Opened:
    """`path` is a folder, a zip, a video, a bag, or the file or model that holds the poses.

    `split` matters only if the capture sets test images aside. `camera` is for captures that hold no
    calibration, and `camera_file` gave it, with any mounting. `scratch` is a folder for working copies.
    `verify` tests the poses against the photos, and decodes them, their masks and their depth images.
    """
    if depth_scale is not None and not 0 < depth_scale < math.inf:
        raise InputError("--depth-scale must be positive: 1000 for millimetres.")
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if isinstance(control_points, Positions):
        _check_unit(unit, control_points.unit, control_points.path)
        if control_points.grid and not unit:
            raise InputError(
                f"{control_points.path} is in EPSG:{control_points.grid}, and a grid may be in metres or in "
                "feet. Pass --unit m or --unit ft."
            )
    workspace = Workspace(scratch)
    with reading(path):
        path, sources = _locate(path, workspace)
        request = Request(_capture_folder(path), split, camera, depth_scale, topics, workspace, camera_file)
        kind, listing = _listed(path, sources, request)
        if isinstance(listing, Unposed):
            pictures = find_pictures(listing, control_points, decode=verify or scratch is not None)
            kind = kind if sources or pictures.names else "video"
            return Opened(kind, request.folder, pictures, control_points, workspace, unit)
        if control_points is None or is_geographic(control_points):
            _check_unit(unit, listing.capture.unit, path)
        source, reader = next(iter(sources.items()))
        listed = one_side(listing, source, request)
        capture = with_files(
            listed, request.folder, listing.root, control_points, decode=verify, queries=split == "queries"
        )
        capture = with_usable_depth(replace(capture, brought=len(listed.photos)), workspace, decode=verify)
        if verify:
            capture = verified(capture, listing.origin)
        if reader is TRAJECTORY:  # whose files do not give the unit of their depth images
            capture = with_depth_unit(capture, depth_scale)
        elif count := sum(bool(photo.depth) for photo in capture.photos):
            capture = capture.noted(f"{count} photos have depth images.")
        if listing.every_photo:
            capture = capture.noted(*unlisted_photos(capture, listing, source))
        fixes = listing.fixes or read_fixes((photo.name, photo.path) for photo in capture.photos)
    capture = _placed(with_up(capture, listing.up or reader.up), control_points, unit, fixes)
    return Opened(kind, request.folder, as_views(capture, workspace), None, workspace)


def files_of_capture(path: Path) -> Iterator[Path]:
    """All in the capture's folder, and its poses wherever they lie. It reads no photo and unpacks nothing."""
    yield path
    if not path.exists() or is_archive(path):
        return
    with reading(path):
        path, sources = _locate(path, Workspace())
        yield from sources
        if BAG not in sources.values() or path.is_dir():
            yield from files_below(_capture_folder(path))


def _check_unit(named: str | None, stated: str | None, source: Path) -> None:
    known = named and UNITS.get(named.lower(), named.lower())
    if known in METRES and stated not in (None, known):
        raise InputError(f"--unit is {named}, but {source} gives lengths in {stated}. Leave out --unit.")


def _placed(capture: Capture, given: ControlPoints | None, unit: str | None, fixes: Fixes) -> Capture:
    """Applies what the user has measured, and then the photos' own GPS, which never stops a build."""
    if given:
        capture = given.applied(replace(capture, unit=unit or capture.unit))
    capture = replace(capture, unit=unit or capture.unit)
    if capture.earth or not fixes.by_name:
        return capture
    try:
        return linked(capture, fixes, "the photos' GPS")
    except NoFit as cause:
        return capture.noted(f"The photos' GPS is not used: {cause}.")


def _locate(path: Path, workspace: Workspace) -> tuple[Path, dict[Path, Reader]]:
    """Looks inside a zip, and inside a folder that holds no picture and only one subfolder."""
    packed = is_archive(path)
    inner = path = unpack(path, workspace) if packed else path
    while not (sources := find_sources(inner)) and inner.is_dir():
        entries = [entry for entry in inner.iterdir() if not entry.name.startswith((".", "__MACOSX"))]
        main = [e for e in entries if e.is_dir() or e.suffix.lower() in SUFFIXES | VIDEO_SUFFIXES]
        if len(main) != 1 or main[0].is_symlink() or not main[0].is_dir():
            break
        if packed and inner == path and len(entries) == 1:
            path = main[0]
        inner = main[0]
    return inner if sources else path, sources


def _listed(path: Path, sources: dict[Path, Reader], request: Request) -> tuple[str, Listing | Unposed]:
    if request.topics and BAG not in sources.values():
        raise InputError(f"--topic is for ROS bags, and {path} is none.")
    if not sources:
        if not (path.is_dir() or is_video(path)):
            kinds = "a folder, a zip, a video, a bag, a transforms.json or a trajectory"
            raise InputError(f"{path} is not a capture. Name {kinds}.")
        colmap.refuse_partial_model(path)
        notes = unused_files(path, request) if path.is_dir() else ()
        return "photos without poses", Unposed(path, request.camera, notes)
    (source, reader), *others = sources.items()
    if request.camera and not reader.takes_camera:
        raise InputError(f"{source} has its own calibration. Leave out --camera.")
    listing = reader.read(source, request)
    if others:
        used, *unused = (f"{each}{colmap.size_of(each)}" for each in sources)
        choice = f"from {used}. To use {some(unused)}, name it as the capture."
        if isinstance(listing, Listing):
            listing = replace(listing, capture=listing.capture.noted(f"Poses are {choice}"))
        else:
            listing = replace(listing, notes=(*listing.notes, f"Photos are {choice}"))
    return reader.name, listing


def _capture_folder(given: Path) -> Path:
    """The folder that holds the photos, which for a model such as sparse/1 is further up."""
    folder = given if given.is_dir() else given.parent
    if given.is_file() and tum.find(given) and not colmap.is_model(folder):
        return tum.photos_folder(given)
    if not colmap.is_model(folder):
        return folder
    model = folder.resolve()
    if model.parent.name == "sparse":
        model = model.parent
    if model.name not in ("sparse", "sfm_gt"):
        return folder
    return model.parent.parent if model.parent.name == "colmap" else model.parent
