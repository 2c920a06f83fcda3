"""Polycam's raw export, as the README of its polyform tools describes it."""

from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.files import Finder, left_out, list_files, list_images
from splathloc.captures.images.photos import first_size
from splathloc.captures.readers.reader import TRIED, Listing, Request, read_each, with_depth
from splathloc.captures.text import mentions, naming, read_json
from splathloc.captures.verification.conventions import OPENGL, Convention, Origin
from splathloc.captures.workspace import write_image
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

_CONVENTION = Convention(OPENGL)
_BORDER = 0.01  # of the longer side, where undistortion leaves black pixels


def find(path: Path) -> list[Path]:
    return [
        folder for folder in (path / "keyframes", path) if _has(folder, "") or _has(folder, "corrected_")
    ][:1]


def read(keyframes: Path, request: Request) -> Listing:
    """The corrected images and their optimised poses if the app made them, and otherwise ARKit's."""
    prefix = "corrected_" if _has(keyframes, "corrected_") else ""
    root = keyframes / f"{prefix}images"
    files = list_files(keyframes / f"{prefix}cameras", {".json"})
    size = first_size(root / name for name in list_images(root))
    frames, notes = read_each({f"{path.stem}.jpg": path for path in files}, lambda path: _photo(path, size))
    photos = [
        replace(photo, mask=_border_mask(*size, request) if prefix else None) for photo in frames.values()
    ]
    depth, confidence = Finder(keyframes / "depth"), Finder(keyframes / "confidence")
    capture = with_depth(photos, [(depth.find(p.name), confidence.find(p.name)) for p in photos], request)
    capture = capture.noted(
        "Polycam's corrected images are used, at its optimised poses. The uncorrected ones are not."
        if prefix
        else "The export holds no corrected cameras, so the poses are ARKit's, which may drift.",
        *notes,
    )
    posed = {path.stem for path in files}
    unposed = [name for name in list_images(keyframes / "images") if Path(name).stem not in posed]
    capture = capture.noted(*left_out(f"{prefix}cameras has no pose for them", unposed))
    return Listing(capture, Origin(_CONVENTION), root)


def _has(folder: Path, prefix: str) -> bool:
    cameras = folder / f"{prefix}cameras"
    files = islice(cameras.glob("[0-9]*.json"), TRIED) if (folder / f"{prefix}images").is_dir() else ()
    return any(folder.name == "keyframes" or mentions(file, "t_00") for file in files)


def _photo(path: Path, size: tuple[int, int]) -> PosedPhoto:
    """A corrected camera may give no size, and then has that of its photos."""
    fields = read_json(path)
    with naming(path):
        width, height = round(fields.get("width", size[0])), round(fields.get("height", size[1]))
        camera = Camera("PINHOLE", width, height, tuple(fields[key] for key in ("fx", "fy", "cx", "cy")))
        pose = Pose.from_matrix([[fields[f"t_{row}{column}"] for column in range(4)] for row in range(3)])
    return PosedPhoto(f"{path.stem}.jpg", path, camera, _CONVENTION.camera_from_world(pose))


def _border_mask(width: int, height: int, request: Request) -> Path:
    path = request.workspace.folder("border", [], width, height) / "mask.png"
    if not path.exists():
        mask, border = np.zeros((height, width), np.uint8), round(_BORDER * max(width, height))
        mask[border : height - border, border : width - border] = 255
        write_image(path, mask)
    return path
