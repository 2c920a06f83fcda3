"""The images that `localize` is given: files, folders, videos and bags."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from splathloc.captures.bags.bag import BAG_SUFFIXES, files_of, is_bag, open_bag
from splathloc.captures.bags.images import IMAGE_KINDS, find_camera, images_on
from splathloc.captures.files import natural_order, plain_name
from splathloc.captures.images.panorama import PANORAMA
from splathloc.captures.images.photos import Photo, fit_grid, oriented
from splathloc.captures.images.video import is_video, read_frames, video_camera, video_length
from splathloc.captures.photo_folders import find_photos, first_camera
from splathloc.captures.readers.apps import find_stray
from splathloc.captures.text import reading
from splathloc.captures.trajectory import in_seconds, numbers_in
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.localization.query.request import MAX_VIEWS, by_direction

_MAX_VIDEO_SIDE = 2048


@dataclass(frozen=True, eq=False)
class Shot:
    name: str
    time: float  # seconds, or a frame number
    image: Path | Photo | InputError  # a file, a recording's frame, or why that cannot be decoded
    camera: Camera | None
    rig_from_camera: Pose = field(default_factory=Pose.identity)  # into the rig's reference camera
    others: tuple["Shot", ...] = ()  # the rig's other images of this instant
    odometry_from_camera: Pose | None = None
    frame: int | None = None  # its number in a video

    def camera_from(self, other: "Shot") -> Pose:
        return self.rig_from_camera.inverse() @ other.rig_from_camera

    @property
    def others_to_send(self) -> list["Shot"]:
        """As many as a query takes."""
        chosen = by_direction([self.camera_from(other) for other in self.others])[: MAX_VIEWS - 1]
        return [self.others[index] for index in sorted(chosen)]


@dataclass(frozen=True)
class Recording:
    """Shots that are decoded afresh each time that they are gone through."""

    read: Callable[[], Iterator[Shot]]

    def __iter__(self) -> Iterator[Shot]:
        return self.read()


@dataclass(frozen=True)
class ImageSequence:
    """The loose files, or one folder, video or bag."""

    shots: Iterable[Shot]
    tracked: bool  # whether each shot starts from the pose of the one before
    notes: Sequence[str] = ()


def list_sequences(
    paths: Sequence[Path], camera: Camera | None, topics: Sequence[str] = (), *, track_loose: bool = False
) -> list[ImageSequence]:
    """The loose files first, each on its own. Then each folder, each video and each bag as a stream."""
    sequences, recordings = sort_inputs(paths, camera, topics, track_loose=track_loose)
    return sequences + [
        ImageSequence(video_shots(path, name, camera), tracked=True)
        if is_video(path)
        else _bag(path, name, camera, topics)
        for path, name in recordings
    ]


def sort_inputs(
    paths: Sequence[Path],
    camera: Camera | None,
    topics: Sequence[str],
    *,
    track_loose: bool,
    every_camera: bool = False,
) -> tuple[list[ImageSequence], list[tuple[Path, str]]]:
    """The sequences of image files, and each video or bag with its name.

    With `track_loose`, the loose files are a stream too, in natural order. With `every_camera`, a folder
    keeps the images of all a rig's cameras, even of one that is so dark that they look like masks.
    """
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(f"{missing[0]} does not exist.")
    recordings = [path for path in paths if is_video(path) or is_bag(path)]
    if topics and not any(map(is_bag, recordings)):
        raise InputError("--topic is for ROS bags, and none is given.")
    loose = [path for path in paths if not (path.is_dir() or path in recordings)]
    if track_loose:
        loose.sort(key=lambda path: natural_order(path.name))
    groups: list[tuple[dict[Path, str], list[str]]] = (
        [({path: path.name for path in loose}, [])] if loose else []
    )
    folders = [path for path in paths if path.is_dir() and path not in recordings]
    groups += [_photos_in(path, camera, every_camera) for path in folders]
    uses = Counter([*(name for files, _ in groups for name in files.values()), *(p.name for p in recordings)])

    def distinct(path: Path, name: str) -> str:
        return plain_name(name if uses[name] == 1 else str(path))

    sequences = []
    for index, (files, notes) in enumerate(groups):
        timed = zip(files.items(), timestamps(list(files.values())), strict=True)
        shots = [Shot(distinct(path, name), time, path, camera) for (path, name), time in timed]
        sequences.append(ImageSequence(shots, tracked=track_loose or index > 0 or not loose, notes=notes))
    return sequences, [(path, distinct(path, path.name)) for path in recordings]


def timestamps(names: Sequence[str]) -> list[float]:
    """For writing a trajectory: the numbers in the names if they rise, and otherwise 0, 1, 2 and so on."""
    values, _ = numbers_in(names)
    rising = np.isfinite(values).all() and (np.diff(values) > 0).all()
    return list((in_seconds(values) if rising else np.arange(len(names), dtype=float)).tolist())


def image_files(sequences: Iterable[ImageSequence]) -> Iterator[Path]:
    """Of every camera. No recording is decoded."""
    for shot in listed_shots(sequences):
        yield from (view.image for view in (shot, *shot.others) if isinstance(view.image, Path))


def listed_shots(sequences: Iterable[ImageSequence]) -> Iterator[Shot]:
    """Those of image files. A recording's are known only as it is read."""
    return (shot for sequence in sequences if isinstance(sequence.shots, list) for shot in sequence.shots)


def bag_files(paths: Iterable[Path]) -> Iterator[Path]:
    """Without whatever else lies in a bag's folder."""
    for bag in filter(is_bag, paths):
        yield from (f for f in files_of(bag) if f.name == "metadata.yaml" or BAG_SUFFIXES & {*f.suffixes})


def _photos_in(folder: Path, camera: Camera | None, every_camera: bool) -> tuple[dict[Path, str], list[str]]:
    with reading(folder):
        found = find_photos(folder, by_content=not every_camera)
    root, names, notes = first_camera(found, named_only=True) if camera and not every_camera else found
    if not names:
        raise InputError(" ".join([f"{folder} holds no images.", *notes]))
    return {root / name: name for name in names}, notes


def video_shots(path: Path, name: str, camera: Camera | None) -> Recording:
    video_length(path)  # a file that is no video fails before any work
    camera = video_camera(path, camera)
    side = _MAX_VIDEO_SIDE * (2 if camera == PANORAMA else 1)

    def shots() -> Iterator[Shot]:
        for index, frame in enumerate(read_frames(path, unedited=bool(find_stray(path.parent)))):
            photo = _at_its_size(frame.photo(side, camera), camera, str(path))
            yield Shot(f"{name}@{frame.time:.3f}s", frame.time, photo, camera, frame=index)

    return Recording(shots)


def bag_shots(path: Path, name: str, topic: str, camera: Camera | None) -> Recording:
    def shots() -> Iterator[Shot]:
        with open_bag(path) as bag:
            for time, decode in images_on(bag, topic):
                frame = f"{name}@{time:.3f}s"
                image: Photo | InputError
                try:
                    image = _at_its_size(decode(), camera, frame)
                except InputError as error:
                    image = error
                yield Shot(frame, time, image, camera)

    return Recording(shots)


def _bag(path: Path, name: str, camera: Camera | None, topics: Sequence[str]) -> ImageSequence:
    if len(topics) > 1:
        raise InputError("--topic names several cameras, which needs --rig.")
    with open_bag(path) as bag:
        if topics and not bag.named(topics, *IMAGE_KINDS):
            raise InputError(f"{topics[0]} holds no images. --topic takes an image topic.")
        images = find_camera(bag, topics, camera)
    return ImageSequence(
        bag_shots(path, name, images.topic, images.camera), tracked=True, notes=images.notes()
    )


def _at_its_size(photo: Photo, camera: Camera | None, name: str) -> Photo:
    """A frame as a server can take it: at the size of its pixels, unmirrored, and on the camera's grid."""
    photo = photo.unmirrored()
    turn = fit_grid(photo, camera, name)[0] if camera else 1
    turned = Photo.from_array(oriented(photo.pixels, turn))
    return replace(turned, orientation=photo.orientation) if turn == 1 else turned
