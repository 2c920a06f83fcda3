"""What SfM will be given, checked before it starts."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from splathloc.captures.control_points import ControlPoints, check_left_out
from splathloc.captures.files import list_files, plain_name, some
from splathloc.captures.images.panorama import PANORAMA, is_panorama
from splathloc.captures.images.photos import Header, fit_grid, read_photo
from splathloc.captures.images.video import VIDEO_SUFFIXES, is_video, read_frames, video_camera, video_length
from splathloc.captures.photo_folders import find_photos, first_camera
from splathloc.captures.placement import Fixes, read_fixes
from splathloc.captures.readers.datasets import held_out_names
from splathloc.captures.readers.reader import Unposed
from splathloc.captures.screening import PhotoFiles, screen
from splathloc.captures.sfm.selection import MAX_UNTHINNED
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera

MIN_PHOTOS = 3
ADVICE = "Walk, do not turn on the spot, and let each view share most of its picture with the next."


@dataclass(frozen=True)
class Pictures:
    source: Path  # a video, or the folder that holds masks/ and sky/
    root: Path  # of the photos
    names: list[str]  # none for a video
    count: int
    size: tuple[int, int]  # of the first
    camera: Camera | None
    notes: tuple[str, ...]
    thin: bool = True  # whether SfM takes only some of them
    files: Mapping[str, PhotoFiles] = field(default_factory=dict)  # by name, with their masks
    fixes: Fixes = field(default_factory=lambda: Fixes({}, "unknown"))
    panoramas: Collection[str] = ()  # by name, if there is no `camera`

    @property
    def noun(self) -> str:
        return "photos" if self.names else "frames"


def find_pictures(unposed: Unposed, control_points: ControlPoints | None, *, decode: bool = True) -> Pictures:
    """Without `decode`, a damaged photo is noticed only if its header is damaged."""
    if is_video(unposed.source):
        return _video(unposed.source, unposed, control_points)
    return _folder(unposed.source, unposed, control_points, decode)


def check_enough(pictures: Pictures, count: int) -> None:
    if count < MIN_PHOTOS:
        raise InputError(
            f"{pictures.source} gives {count} distinct {pictures.noun}, and SfM needs {MIN_PHOTOS}. {ADVICE}"
        )


def _folder(folder: Path, unposed: Unposed, control_points: ControlPoints | None, decode: bool) -> Pictures:
    found = find_photos(folder)
    root, names, notes = first_camera(found, named_only=True) if unposed.camera else found
    videos = list_files(folder, VIDEO_SUFFIXES)
    if len(videos) == 1 and len(names) < MIN_PHOTOS:
        notes += [f"Not used beside {videos[0].name}: {some(names)}."] if names else []
        notes += [
            f"{kind}/ is not used with a video." for kind in ("masks", "sky") if (folder / kind).is_dir()
        ]
        return _video(videos[0], Unposed(folder, unposed.camera, (*unposed.notes, *notes)), control_points)
    if not names and videos:
        raise InputError(f"{folder} holds several videos ({some(v.name for v in videos)}). Name one of them.")
    if not names:
        absent = f"{folder} holds no photos, video, COLMAP model, transforms.json or trajectory."
        raise InputError(" ".join([absent, *notes]))
    if held_out_names(folder, None, names) is not None:
        raise InputError(
            f"{folder} lists test images but has no poses. Run SfM on all its photos with COLMAP first."
        )
    if videos:
        notes.append(f"The photos are used, and not {some(v.name for v in videos)}. To use a video, name it.")
    screened = screen(
        [PhotoFiles(name, root / name) for name in names], folder, least=MIN_PHOTOS, decode=decode
    )
    names, notes = list(screened.photos), [*unposed.notes, *notes, *screened.notes]
    if unposed.camera:
        for name in names:
            fit_grid(screened.headers[name], unposed.camera, str(root / name))
    check_left_out(control_points, names, screened.left_out)
    size, thin = screened.headers[names[0]][:2], len(names) > MAX_UNTHINNED and not unposed.picked
    panoramas = [] if unposed.camera else _panoramas(root, {name: screened.headers[name] for name in names})
    notes += [f"{len(panoramas)} photos are taken for 360-degree panoramas."] if panoramas else []
    fixes = read_fixes((plain_name(name), root / name) for name in names)
    pictures = Pictures(folder, root, names, len(names), size, unposed.camera, tuple(notes), thin)
    return replace(pictures, files=screened.photos, fixes=fixes, panoramas=panoramas)


def _panoramas(root: Path, headers: Mapping[str, Header]) -> list[str]:
    """A few photos decide for all of their size."""
    alike = defaultdict(list)
    for name, header in headers.items():
        if header.equirectangular or header.width == 2 * header.height:
            alike[header].append(name)
    return [
        name
        for names in alike.values()
        if any(is_panorama(read_photo(root / each), each) for each in names[:: 1 + len(names) // 4])
        for name in names
    ]


def _video(path: Path, unposed: Unposed, control_points: ControlPoints | None) -> Pictures:
    count, seconds = video_length(path)
    for name in control_points.names if control_points else ():
        if not re.fullmatch(r"\d+(\.\d+)?s", name):
            raise InputError(f"{name}: a frame of a video is named by its time, such as 12.4s.")
        if float(name[:-1]) > seconds + 0.5:
            raise InputError(f"{path} ends at {seconds:.1f}s, before {name}.")
    if control_points:
        control_points.check_names(control_points.names)  # for positions that lie on one line
    camera = video_camera(path, unposed.camera)
    photo = next(read_frames(path)).photo(64, camera)
    if camera:
        fit_grid(photo, camera, str(path))
    notes = ("It is taken for a 360-degree video.",) if camera == PANORAMA else ()
    return Pictures(path, path, [], count, (photo.width, photo.height), camera, (*unposed.notes, *notes))
