"""A ROS bag as a capture."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from splathloc.captures.bags.bag import BAG_SUFFIXES, Bag, files_of, is_bag, open_bag
from splathloc.captures.bags.depth import extract_depth, find_depth
from splathloc.captures.bags.images import IMAGE_KINDS, find_camera, images_on
from splathloc.captures.bags.poses import POSE_KINDS, TF_KINDS, find_path
from splathloc.captures.files import list_files, list_images
from splathloc.captures.images.photos import shrunk
from splathloc.captures.readers.reader import Listing, Request, Unposed, along
from splathloc.captures.sfm.selection import MAX_UNTHINNED, PREVIEW_SIDE, pick_frames
from splathloc.captures.trajectory import spacing_notes, thinned
from splathloc.captures.verification.conventions import Origin
from splathloc.captures.workspace import write_image
from splathloc.errors import InputError
from splathloc.progress import track


def find(path: Path) -> list[Path]:
    """A bag, or those in a folder that has no photos."""
    bags = list_files(path, BAG_SUFFIXES) if path.is_dir() else []
    if is_bag(path):
        read_with_it = files_of(path)
        return [path, *(bag for bag in bags if bag not in read_with_it)]
    return [] if bags and list_images(path) else bags


def read(path: Path, request: Request) -> Listing | Unposed:
    """A frame is named by its stamp."""
    root = request.workspace.folder("frames", files_of(path), sorted(request.topics))
    with open_bag(path) as bag:
        unread = set(bag.kinds.values()) - {*IMAGE_KINDS, *POSE_KINDS, *TF_KINDS}
        if other := bag.named(request.topics, *unread):
            raise InputError(f"{other} holds {bag.kinds[other]} messages. --topic takes images or poses.")
        images = find_camera(bag, request.topics, request.camera)
        count = bag.count(images.topic)
        in_frame, path_notes = find_path(bag, request.topics, images.frame)
        if in_frame is None:
            picked = _sharp_frames(bag, images.topic)
            notes = [*images.notes(), *path_notes, *_extract(bag, images.topic, picked, root)]
            notes += spacing_notes(len(list_images(root)), count) if picked else []
            return Unposed(root, images.camera, tuple(notes), picked=True)
        if images.camera is None:
            raise InputError(f"{path} holds no calibration for {images.topic}. Give it with --camera.")
        trajectory = in_frame.mounted(images.frame_from_camera)
        depth, depth_notes = find_depth(bag, images)
        frames = track(images_on(bag, images.topic), "Reading the bag", count)
        times = {_name(time): time for time, _ in frames}
        names = sorted(times, key=times.__getitem__)
        capture = along(trajectory, names, sorted(times.values()), images.camera, path)
        capture = thinned(capture.noted(*images.notes(depth), *path_notes, *depth_notes))
        notes = _extract(bag, images.topic, {photo.name for photo in capture.photos}, root)
        if repeats := count - len(times):
            notes.append(f"Left out, because they repeat a stamp or lack their keyframe: {repeats} images.")
        work = request.workspace.folder("bag-depth", files_of(path), sorted(request.topics))
        kept = {work / f"{p.name}.png": p for p in capture.photos if (root / p.name).exists()}
        notes += extract_depth(bag, depth, {f: times[p.name] for f, p in kept.items()}) if depth else []
    photos = (replace(p, depth=request.depth(f) if f.exists() else None) for f, p in kept.items())
    origin = Origin(body_from_camera=request.body_from_camera, trajectory=trajectory)
    return Listing(capture.with_photos(photos).noted(*notes), origin, root)


def _name(time: float) -> str:
    return f"{time:.6f}.jpg"


def _sharp_frames(bag: Bag, topic: str) -> set[str] | None:
    """Those that SfM would pick, or None for all of a short recording."""
    if bag.count(topic) <= MAX_UNTHINNED:
        return None
    names, damaged = [], set()

    def previews() -> Iterator[np.ndarray]:
        for time, decode in track(images_on(bag, topic), "Picking frames", bag.count(topic)):
            try:
                yield shrunk(decode().pixels, PREVIEW_SIDE)
                names.append(_name(time))
            except InputError:  # `_extract` will meet it again, and say why
                damaged.add(_name(time))

    return {names[index] for index in pick_frames(previews())} | damaged


def _extract(bag: Bag, topic: str, names: Collection[str] | None, root: Path) -> list[str]:
    """Writes the frames that are not there yet, and gives a note of those that cannot be decoded."""
    if names and all((root / name).exists() for name in names):
        return []
    faults = []
    for time, decode in track(images_on(bag, topic), "Extracting frames", bag.count(topic)):
        path = root / _name(time)
        if (names is None or path.name in names) and not path.exists():
            try:
                write_image(path, decode().pixels)
            except InputError as error:
                faults.append(error)
    if faults and not root.exists():
        raise InputError(f"{bag.path}: {faults[0]}")
    return [f"{len(faults)} images are left out. {faults[0]}"] if faults else []
