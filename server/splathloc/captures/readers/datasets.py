"""7-Scenes, 12-Scenes and Cambridge Landmarks as published, and the test splits that any capture may have."""

import re
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.files import left_out, list_images, some, spelling
from splathloc.captures.images.photos import SUFFIXES
from splathloc.captures.readers.reader import Listing, Request
from splathloc.captures.text import numbers, read_lines, read_text, unit_pose
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

_KINECT = Camera("SIMPLE_PINHOLE", 640, 480, (525, 320, 240))
_CAMBRIDGE_SIZE = (1920, 1080)
_CAMBRIDGE_MAX_DISTANCE = 1e4  # metres; a few of its cameras were placed far outside the town
_COUNT = r"\d{1,18}(?!\d)"  # int() raises on thousands of digits


def is_dataset(folder: Path) -> bool:
    return _is_7_scenes(folder) or _is_12_scenes(folder) or _is_cambridge(folder)


def find(path: Path) -> list[Path]:
    """A scene that has no COLMAP model."""
    has_model = any(path.glob("sfm_gt/images.*")) or any(path.glob("sparse/**/images.*"))
    return [path] if path.is_dir() and is_dataset(path) and not has_model else []


def read(folder: Path, request: Request) -> Listing:
    if _is_cambridge(folder):
        return Listing(_read_nvm(folder / "reconstruction.nvm"))
    camera = _KINECT if _is_7_scenes(folder) else _read_info(folder / "info.txt")
    if not (references := sorted([*folder.glob("*_train.txt"), *folder.glob("*_test.txt")])):
        return Listing(_read_pose_files(folder, camera))
    if len({path.name.rpartition("_")[0] for path in references}) > 1:
        raise InputError(f"{folder} holds several scenes' poses ({some(references)}). Keep its own.")
    return Listing(Capture(tuple(p for path in references for p in _read_reference(path, camera)), unit="m"))


def held_out_names(folder: Path, model: Path | None, names: Sequence[str]) -> list[str] | None:
    """The test images by every list that the capture holds, or None if it holds none."""
    files = (model or folder) / "list_test.txt", folder / "list_test.txt", folder / "dataset_test.txt"
    lists = [_listed_names(path) for path in dict.fromkeys(files) if path.is_file()]
    if _is_7_scenes(folder):
        lists.append(_in_test_sequences(folder / "TestSplit.txt", names))
    if _is_12_scenes(folder):
        lists.append(_in_first_sequence(folder / "split.txt", names))
    return [name for listed in lists for name in listed] if lists else None


def _is_7_scenes(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("TestSplit.txt", "TrainSplit.txt"))


def _is_12_scenes(folder: Path) -> bool:
    return (folder / "data").is_dir() and (folder / "info.txt").is_file()


def _is_cambridge(folder: Path) -> bool:
    listed = (folder / "dataset_test.txt").is_file()
    if (folder / "dataset_train.txt").is_file() and not listed:
        raise InputError(f"{folder} lacks dataset_test.txt, so its test images cannot be kept out.")
    return listed


def _listed_names(path: Path) -> list[str]:
    """Each line's file name, without any numbers that follow it. Cambridge's lists also have titles."""
    name = re.compile(rf'(?i)"?(.*?(?:{"|".join(map(re.escape, SUFFIXES))}))(?:["\s,;]|$)')
    lines = [line.text for line in read_lines(path) if path.stem == "list_test" or name.match(line.text)]
    if not lines:
        raise InputError(f"{path} names no image. Fill it, or remove it to map every photo.")
    return [match[1] if (match := name.match(text)) else text for text in lines]


def _in_test_sequences(path: Path, names: Sequence[str]) -> list[str]:
    sequences = set()
    for line in read_lines(path):
        with line.expecting("sequenceN"):
            sequences.add(int(re.sub(r"(?i)^seq(uence)?[- ]?", "", line.text)))
    if not sequences:
        raise InputError(f"{path} names no sequence.")
    return _numbered(names, "seq", sequences)


def _in_first_sequence(path: Path, names: Sequence[str]) -> list[str]:
    pattern = rf"(?im)^\s*sequence0\b.*start\s*=\s*({_COUNT})\s*;\s*end\s*=\s*({_COUNT})\s*\]"
    span = re.search(pattern, read_text(path))
    if not span:
        raise InputError(f"{path} has no line like `sequence0 [frames=357] [start=0 ; end=356]`.")
    return _numbered(names, "frame", range(int(span[1]), int(span[2]) + 1))


def _numbered(names: Sequence[str], word: str, among: Container[int]) -> list[str]:
    pattern = re.compile(rf"(?i){word}-({_COUNT})")
    return [name for name in names if (found := pattern.search(name)) and int(found[1]) in among]


def _read_info(path: Path) -> Camera:
    fields = {key.strip(): value for key, _, value in (line.text.partition("=") for line in read_lines(path))}
    with suppress(KeyError, ValueError):
        k = numbers(fields["m_calibrationColorIntrinsic"].split(), 16)
        size = int(fields["m_colorWidth"]), int(fields["m_colorHeight"])
        return Camera("PINHOLE", *size, (k[0], k[5], k[2] + 0.5, k[6] + 0.5))
    raise InputError(f"{path} must give m_colorWidth, m_colorHeight and a 4x4 m_calibrationColorIntrinsic.")


def _read_reference(path: Path, sensor: Camera) -> Iterator[PosedPhoto]:
    """The SfM poses of Brachmann et al., "On the Limits of Pseudo Ground Truth", ICCV 2021."""
    width, height = sensor.width, sensor.height
    for line in read_lines(path):
        with line.expecting("name qw qx qy qz tx ty tz focal"):
            name, *fields = line.text.rsplit(maxsplit=8)
            *pose, focal = numbers(fields, 8)
            camera = Camera("SIMPLE_PINHOLE", width, height, (focal, width / 2, height / 2))
            yield PosedPhoto(name, Path(name), camera, unit_pose(pose[:4], pose[4:]))


def _read_pose_files(folder: Path, camera: Camera) -> Capture:
    names = [name for name in list_images(folder) if ".color." in name]
    if not names:
        raise InputError(f"{folder} holds no frame-*.color images. Unpack the sequences' archives in it.")
    photos, lost = [], []
    for name in names:
        path = folder / f"{name.partition('.color.')[0]}.pose.txt"
        fields = [field for line in read_lines(path) for field in line.text.split()]
        if any("inf" in field.lower() for field in fields):  # how 12-Scenes marks a frame that lost track
            lost.append(name)
            continue
        try:
            world_from_camera = Pose.from_matrix(np.reshape(numbers(fields, 16), (4, 4)))
        except ValueError:
            raise InputError(f"{path} does not hold a rigid 4x4 matrix.") from None
        photos.append(PosedPhoto(name, Path(name), camera, world_from_camera.inverse()))
    return Capture(tuple(photos), unit="m").noted(
        "These are the data set's depth-SLAM poses. The paper's figures are against the SfM poses: "
        "copy the scene's sfm_gt folder into the capture to use those.",
        *left_out("the data set has no pose for them", lost),
    )


def _read_nvm(path: Path) -> Capture:
    lines = read_lines(path)
    start = [line.text for line in islice(lines, 2)]
    if len(start) < 2 or start[0] != "NVM_V3" or not start[1].isdecimal():
        raise InputError(f"{path} does not start with NVM_V3 and the number of cameras.")
    width, height = _CAMBRIDGE_SIZE
    photos, lost = [], []
    for line in islice(lines, int(start[1])):
        with line.expecting("name focal qw qx qy qz x y z radial 0"):
            name, *fields = line.text.rsplit(maxsplit=10)
            focal, *pose, radial, _ = numbers(fields, 10)
            rotation = unit_pose(pose[:4], (0, 0, 0)).rotation
            camera_from_world = Pose(rotation, -rotation @ pose[4:])
            if np.abs(camera_from_world.translation).max() > _CAMBRIDGE_MAX_DISTANCE:
                lost.append(name)
                continue
            # NVM's term undistorts, where COLMAP's distorts.
            camera = Camera("SIMPLE_RADIAL", width, height, (focal, width / 2, height / 2, -radial))
            photos.append(PosedPhoto(name, Path(name), camera, camera_from_world))
    if len(photos) + len(lost) < int(start[1]):
        raise InputError(f"{path} is cut short: it has fewer than its {start[1]} cameras.")
    return Capture(tuple(photos), unit="m").noted(*left_out("their poses are kilometres away", lost))


def one_side(listing: Listing, source: Path, request: Request) -> Capture:
    """The photos of the split asked for, which is all of them if no test images are listed."""
    capture, testing = listing.capture, request.split == "queries"
    names = [photo.name for photo in capture.photos]
    listed = held_out_names(request.folder, source if source.is_dir() else None, names)
    if listing.held_out or listed is not None:
        capture = _part(capture, [*listing.held_out, *(listed or [])], testing, source)
    if not capture.photos:
        raise InputError(f"{source} gives no photo with a pose{' to test with' if testing else ''}.")
    return capture


def _part(capture: Capture, held_out: list[str], testing: bool, source: Path) -> Capture:
    """Without the points: test images had a part in triangulating those."""
    tests = {spelling(name).removeprefix("images/") for name in held_out}
    names = [spelling(photo.name).removeprefix("images/") for photo in capture.photos]
    if tests and tests.isdisjoint(names):
        raise InputError(
            f"none of the test images ({some(held_out)}) is among the photos of {source} "
            f"({some(photo.name for photo in capture.photos)}), so they cannot be told apart."
        )
    photos = [photo for photo, name in zip(capture.photos, names, strict=True) if (name in tests) == testing]
    part = capture.with_photos(photos).without_points()
    if not testing:
        part = part.noted(f"{len(names) - len(photos)} test images are kept out of the map.")
    if unposed := sorted(tests.difference(names)):
        part = part.noted(f"Listed as test images, but without a pose: {some(unposed)}.")
    return part
