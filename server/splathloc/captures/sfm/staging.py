"""Makes SfM's working copies of photos or video frames: upright, of a bounded size, and plainly named."""

from collections.abc import Collection, Iterator
from pathlib import Path

import cv2
import numpy as np
from pydantic import BaseModel

from splathloc.captures.files import namesakes, plain_name
from splathloc.captures.images.panorama import MODEL, PANORAMA
from splathloc.captures.images.photos import Photo, fit_grid, mirroring, oriented, read_photo, shrunk
from splathloc.captures.images.video import read_frames
from splathloc.captures.sfm.pictures import Pictures
from splathloc.captures.sfm.selection import PREVIEW_SIDE, pick_frames
from splathloc.captures.workspace import write_image
from splathloc.geometry.camera import Camera, resized
from splathloc.progress import track

_MAX_SIDE, _MAX_PANORAMA = 1600, 3200


class Staged(BaseModel):
    """One working copy. Its masks are in masks/ and sky/, as `file` with .png added."""

    name: str
    file: str  # in images/
    index: int  # among the user's photos or frames
    time: float | None = None  # seconds into a video
    width: int
    height: int
    camera: str | None  # if the user gave one
    focal: float | None  # from EXIF
    zoom: float = 1.0  # digital


def stage_photos(pictures: Pictures, keep: Collection[str], work: Path) -> list[Staged]:
    """Hundreds of photos are usually a video's frames, and are thinned like them, except those in `keep`."""
    root, names = pictures.root, pictures.names
    chosen = list(enumerate(names))
    if pictures.thin:
        previews = (shrunk(read_photo(root / name).pixels, PREVIEW_SIDE) for name in names)
        picked = set(pick_frames(track(previews, "Picking photos", len(names))))
        kept = set(namesakes(list(keep), names).values())
        chosen = [(index, name) for index, name in chosen if index in picked or name in kept]
    staged = []
    for index, name in track(chosen, "Preparing photos"):
        photo, camera = read_photo(root / name), PANORAMA if name in pictures.panoramas else pictures.camera
        staged.append(_stage(photo, name, index, camera, work))
        for kind, path in (("masks", pictures.files[name].mask), ("sky", pictures.files[name].sky)):
            if path:
                mask = oriented(read_photo(path).pixels, _grid(photo, camera, name)[0]).max(2)
                size = staged[-1].width, staged[-1].height
                mask = cv2.resize(mask, size, interpolation=cv2.INTER_NEAREST_EXACT)
                write_image(work / kind / f"{staged[-1].file}.png", mask)
    return staged


def stage_video(pictures: Pictures, keep: Collection[str], work: Path) -> list[Staged]:
    """A frame's name is its time, such as `12.400s`. The times in `keep` get their nearest frames."""
    path, camera = pictures.source, pictures.camera
    times = []

    def previews() -> Iterator[np.ndarray]:
        for frame in track(read_frames(path), "Picking frames", pictures.count):
            times.append(frame.time)
            yield frame.photo(PREVIEW_SIDE).pixels

    names = {index: f"{times[index]:.3f}s" for index in pick_frames(previews())}
    for name in keep:
        names[int(np.abs(np.array(times) - float(name[:-1])).argmin())] = name
    return [
        _stage(frame.photo(_max_side(camera), camera), names[index], index, camera, work, frame.time)
        for index, frame in enumerate(track(read_frames(path), "Extracting frames", len(times)))
        if index in names
    ]


def _max_side(camera: Camera | None) -> int:
    return _MAX_PANORAMA if camera == PANORAMA else _MAX_SIDE


def _grid(photo: Photo, camera: Camera | None, name: str) -> tuple[int, Camera | None]:
    if camera is None:
        return photo.orientation, None
    orientation, fitted = fit_grid(photo, camera, name)
    return mirroring(photo.orientation) if orientation == 1 else orientation, fitted


def _stage(
    photo: Photo, name: str, index: int, camera: Camera | None, work: Path, time: float | None = None
) -> Staged:
    orientation, fitted = _grid(photo, camera, name)
    pixels = oriented(shrunk(photo.pixels, _max_side(camera)), orientation)
    height, width = pixels.shape[:2]
    file = f"{index:07d}.jpg"
    write_image(work / "images" / file, pixels)
    return Staged(
        name=plain_name(name),
        file=file,
        index=index,
        time=time,
        width=width,
        height=height,
        camera=MODEL if camera == PANORAMA else fitted and str(resized(fitted, width, height)),
        focal=photo.focal and photo.focal * max(width, height) / max(photo.width, photo.height),
        zoom=photo.zoom,
    )
