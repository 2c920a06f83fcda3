"""The "All Data" export of 3D Scanner App: a JSON file for every frame, and a photo for some."""

from itertools import chain
from pathlib import Path

import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.files import Finder, image_folders, left_out, list_files
from splathloc.captures.images.photos import SUFFIXES, first_size
from splathloc.captures.readers.reader import TRIED, Listing, Request, arkit_camera, read_each, with_depth
from splathloc.captures.text import mentions, naming, read_json
from splathloc.captures.verification.conventions import OPENGL, Convention, Origin
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose

_CONVENTION = Convention(OPENGL)
_POSE = "cameraPoseARFrame"


def find(path: Path) -> list[Path]:
    firsts = (sorted(folder.glob("frame_*.json"))[:TRIED] for folder in (path, path / "optimized_poses"))
    return [path] if any(mentions(file, _POSE) for file in chain(*firsts)) else []


def read(folder: Path, request: Request) -> Listing:
    """The app's optimised poses if it made them, and otherwise ARKit's."""
    optimised = any(folder.glob("optimized_poses/frame_*.json"))
    poses = folder / "optimized_poses" if optimised else folder
    for root in image_folders(folder):
        if images := [path for path in list_files(root, SUFFIXES) if path.name.startswith("frame_")]:
            break
    else:
        raise InputError(f'{folder} holds poses, but no frame_*.jpg. Share the scan as "All Data".')
    files = {image: poses / f"{image.stem}.json" for image in images}

    def photo(image: Path) -> PosedPhoto:
        size = first_size(chain([image], images))  # a damaged photo is left out later, whatever its size
        return _photo(image, size, files[image], folder / files[image].name)

    frames, notes = read_each({image.name: image for image, file in files.items() if file.is_file()}, photo)
    photos = list(frames.values())
    finder = Finder(folder)
    numbers = [Path(photo.name).stem.removeprefix("frame_") for photo in photos]
    capture = with_depth(
        photos, [(finder.find(f"depth_{n}.png"), finder.find(f"conf_{n}.png")) for n in numbers], request
    )
    notes += ["The poses are the app's optimised ones."] if optimised else []
    notes += left_out(
        f"{poses} has no pose for them", [i.name for i, file in files.items() if not file.is_file()]
    )
    return Listing(capture.noted(*notes), Origin(_CONVENTION), root)


def _photo(image: Path, size: tuple[int, int], file: Path, original: Path) -> PosedPhoto:
    fields = (read_json(original) if original.is_file() else {}) | read_json(file)
    with naming(file):
        camera = arkit_camera(size, [fields["intrinsics"][place] for place in (0, 4, 2, 5)])
        pose = Pose.from_matrix(np.reshape(fields[_POSE], (4, 4)))
    return PosedPhoto(image.name, image, camera, _CONVENTION.camera_from_world(pose))
