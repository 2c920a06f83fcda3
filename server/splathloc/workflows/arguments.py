"""From what a caller of the library may pass to what the packages take.

Photos from memory are written out as a capture, so they are read and checked like any other.
"""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.calibration import parse_camera
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.files import plain_name, spelling
from splathloc.captures.images import photos as files
from splathloc.captures.pose_files import write_text_model
from splathloc.captures.workspace import write_whole
from splathloc.errors import InputError, writing_output
from splathloc.geometry.camera import Camera, CameraLike
from splathloc.geometry.pose import Pose, PoseLike
from splathloc.progress import track

AnyPath = str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Photo:
    """`image` is a path, an encoded image, or uint8 pixels: (H, W, 3) RGB or (H, W) grey."""

    image: AnyPath | bytes | np.ndarray
    camera: CameraLike | None = None
    world_from_camera: PoseLike | None = None  # the camera's axes are x right, y down, z forward
    _: KW_ONLY
    name: str | None = None  # in reports and in the map. By default its file's, or its number


Source = AnyPath | Iterable[Photo]


def path_of(given: AnyPath | None) -> Path | None:
    return None if given is None else Path(given)


def text_of(given: object) -> str | None:
    """Of a camera: the library's or the client's value, its text, or its file."""
    return None if given is None else str(given)


def name_of(source: Source) -> str:
    """What a map records of it."""
    return plain_name(Path(source).absolute().name) if isinstance(source, str | PathLike) else ""


def as_capture(source: Source, camera: str | None, scratch: Path) -> tuple[Path, str | None]:
    """A path and the `camera` option with which to read it. One photo is in memory at a time.

    Files that are in `scratch` already stay untouched, so the same photos resume a build.
    """
    if isinstance(source, str | PathLike):
        return Path(source), camera
    if not isinstance(source, Iterable):
        raise InputError(
            f"the photos are a {type(source).__name__}. Pass a path, or a list of splathloc.Photo."
        )
    folder, shared = scratch / "from-memory", None if camera is None else parse_camera(camera)
    written: dict[str, tuple[str, Camera | None, Pose | None]] = {}
    for index, photo in enumerate(track(source, "Copying photos")):
        if not isinstance(photo, Photo):
            raise InputError(f"photo {index} is a {type(photo).__name__}. Pass splathloc.Photo values.")
        try:
            name, content = _file_of(photo, index)
            if spelling(name) in written:
                raise InputError(f"an earlier photo is also called {name}. Give each a name of its own.")
            lens = shared if photo.camera is None else Camera.of(photo.camera)
            pose = None if photo.world_from_camera is None else Pose.of(photo.world_from_camera).inverse()
            if pose and not lens:
                raise InputError("it has a pose, and so it needs a camera.")
            with writing_output(name):
                if not (path := folder / "images" / name).is_file() or path.read_bytes() != content:
                    write_whole(path, content)
        except InputError as error:
            raise InputError(f"photo {index}: {error}") from None
        written[spelling(name)] = name, lens, pose
    if not written:
        raise InputError("there are no photos.")

    names, cameras, poses = zip(*written.values(), strict=True)
    kept = {folder / "images" / name for name in names}
    for stale in [path for path in folder.rglob("*") if path.is_file() and path not in kept]:
        stale.unlink()
    if all(poses):
        write_text_model([PosedPhoto(n, folder, c, p) for n, c, p in written.values() if c and p], folder)
        return folder, None
    if any(poses):
        raise InputError(
            f"{names[poses.index(None)]} has no pose, and others have. Give all a pose, or none."
        )
    if len(set(cameras)) > 1:
        raise InputError("photos without poses need the same camera, or none, which has each estimated.")
    return folder / "images", cameras[0] and str(cameras[0])


def _file_of(photo: Photo, index: int) -> tuple[str, bytes]:
    image, name = photo.image, f"{index:06}"
    if isinstance(image, np.ndarray):
        pixels = files.Photo.from_array(image).pixels[..., ::-1]
        content, suffix = cv2.imencode(".png", pixels)[1].tobytes(), ".png"
    elif isinstance(image, bytes):
        content, suffix = image, ".jpg"  # a decoder goes by the content
    elif isinstance(image, str | PathLike):
        content, name, suffix = files.read_file(Path(image)), Path(image).name, ".jpg"
    else:
        raise InputError(f"its image is a {type(image).__name__}. Pass a path, bytes or an array.")
    name = name if photo.name is None else str(photo.name)
    if name != plain_name(name).strip() or any(part[:1] in ("", ".") for part in name.split("/")):
        raise InputError(f"{name!r} cannot be a photo's name. Use a relative path that is not hidden.")
    return name if Path(name).suffix.lower() in files.SUFFIXES else name + suffix, content
