"""Scanning apps' exports, whose poses are ARKit's: Polycam, 3D Scanner App, Record3D, Stray Scanner."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.files import Finder, image_folders, left_out, list_files, list_images
from splathloc.captures.images.depth import millimetres, read_values
from splathloc.captures.images.photos import MAX_PIXELS, SUFFIXES, first_size, read_file
from splathloc.captures.images.video import read_frames, video_length
from splathloc.captures.readers.reader import Listing, Request, Unposed, along, read_each
from splathloc.captures.tables import Table, is_blank, plain, read_table
from splathloc.captures.text import mentions, naming, read_json, unit_pose
from splathloc.captures.trajectory import thinned
from splathloc.captures.trajectory_files import read_poses_table, read_trajectory
from splathloc.captures.verification.conventions import OPENGL, Convention, Origin
from splathloc.captures.workspace import write_image
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.progress import track

_CONVENTION = Convention(OPENGL)
_TRIED = 3  # frames' files by which a format is recognised, in case the first is damaged
_BORDER = 0.01  # of the longer side, where Polycam's undistortion leaves black pixels
_SCANNER_POSE = "cameraPoseARFrame"
_RECORD3D = Convention(OPENGL, order="xyzw")
_RECORD3D_PHOTOS = {"metadata": "rgbd", "metadata.json": "rgb"}
_LENS = ("fx", "fy", "cx", "cy")


def find_polycam(path: Path) -> list[Path]:
    return [each for each in (path / "keyframes", path) if _has(each, "") or _has(each, "corrected_")][:1]


def read_polycam(keyframes: Path, request: Request) -> Listing:
    """The corrected images and their optimised poses if the app made them, and otherwise ARKit's."""
    prefix = "corrected_" if _has(keyframes, "corrected_") else ""
    root = keyframes / f"{prefix}images"
    files = {f"{path.stem}.jpg": path for path in list_files(keyframes / f"{prefix}cameras", {".json"})}
    size = first_size(root / name for name in list_images(root))
    mask = _border_mask(*size, request) if prefix else None
    depths, levels = Finder(keyframes / "depth"), Finder(keyframes / "confidence")

    def photo(name: str) -> PosedPhoto:
        fields, depth = read_json(files[name]), request.depth(depths.find(name), levels.find(name))
        with naming(files[name]):
            width, height = round(fields.get("width", size[0])), round(fields.get("height", size[1]))
            camera = Camera("PINHOLE", width, height, tuple(fields[key] for key in ("fx", "fy", "cx", "cy")))
            pose = Pose.from_matrix([[fields[f"t_{row}{column}"] for column in range(4)] for row in range(3)])
        return PosedPhoto(name, root, camera, _CONVENTION.camera_from_world(pose), depth, mask)

    photos, notes = read_each(photo, files)
    unposed = [name for name in list_images(keyframes / "images") if f"{Path(name).stem}.jpg" not in files]
    capture = Capture(tuple(photos.values()), unit="m").noted(
        "Polycam's corrected images are used, at its optimised poses. The uncorrected ones are not."
        if prefix
        else "The export holds no corrected cameras, so the poses are ARKit's, which may drift.",
        *notes,
        *left_out(f"{prefix}cameras has no pose for them", unposed),
    )
    return Listing(capture, Origin(_CONVENTION), root)


def _has(folder: Path, prefix: str) -> bool:
    cameras = folder / f"{prefix}cameras"
    files = islice(cameras.glob("[0-9]*.json"), _TRIED) if (folder / f"{prefix}images").is_dir() else ()
    return any(folder.name == "keyframes" or mentions(file, "t_00") for file in files)


def _border_mask(width: int, height: int, request: Request) -> Path:
    path = request.workspace.folder("border", [], width, height) / "mask.png"
    if not path.exists():
        border = round(_BORDER * max(width, height))
        write_image(path, np.pad(np.full((height - 2 * border, width - 2 * border), 255, np.uint8), border))
    return path


def find_scanner_app(path: Path) -> list[Path]:
    firsts = (sorted(folder.glob("frame_*.json"))[:_TRIED] for folder in (path, path / "optimized_poses"))
    return [path] if any(mentions(file, _SCANNER_POSE) for file in chain(*firsts)) else []


def read_scanner_app(folder: Path, request: Request) -> Listing:
    """The app's optimised poses if it made them, and otherwise ARKit's. Only some frames have a photo."""
    poses = folder / "optimized_poses" if any(folder.glob("optimized_poses/frame_*.json")) else folder
    for root in image_folders(folder):
        if images := [path for path in list_files(root, SUFFIXES) if path.name.startswith("frame_")]:
            break
    else:
        raise InputError(f'{folder} holds poses, but no frame_*.jpg. Share the scan as "All Data".')
    files, finder = {image.name: poses / f"{image.stem}.json" for image in images}, Finder(folder)

    def photo(name: str) -> PosedPhoto:
        file, original = files[name], folder / files[name].name
        fields = (read_json(original) if original.is_file() else {}) | read_json(file)
        size = first_size(chain([root / name], images))  # a damaged photo is left out later
        with naming(file):
            camera = _arkit_camera(size, [fields["intrinsics"][place] for place in (0, 4, 2, 5)])
            pose = _CONVENTION.camera_from_world(Pose.from_matrix(np.reshape(fields[_SCANNER_POSE], (4, 4))))
        depth, levels = (finder.find(f"{file.stem.replace('frame', kind)}.png") for kind in ("depth", "conf"))
        return PosedPhoto(name, root, camera, pose, request.depth(depth, levels))

    photos, notes = read_each(photo, [name for name in files if files[name].is_file()])
    notes += ["The poses are the app's optimised ones."] if poses != folder else []
    notes += left_out(f"{poses} has no pose for them", [name for name in files if not files[name].is_file()])
    return Listing(Capture(tuple(photos.values()), unit="m").noted(*notes), Origin(_CONVENTION), root)


def find_record3d(path: Path) -> list[Path]:
    files = [each / name for each in (path, path / "EXR_RGBD") for name in _RECORD3D_PHOTOS]
    for file in (each for each in (path, *files) if each.name in _RECORD3D_PHOTOS and each.is_file()):
        own = file.name == "metadata" or mentions(file, "poses") or any(file.parent.glob("depth/*.exr"))
        if own and file.with_name(_RECORD3D_PHOTOS[file.name]).is_dir():
            return [file]
    return []


def read_record3d(path: Path, request: Request) -> Listing | Unposed:
    """An .r3d file, or the export as EXR and JPG."""
    fields, root = read_json(path), path.with_name(_RECORD3D_PHOTOS[path.name])
    with naming(path):
        rows, lenses = fields["poses"], fields.get("perFrameIntrinsicCoeffs") or []
        if len(lenses) != len(rows):
            lenses = [[fields["K"][place] for place in (0, 4, 6, 7)]] * len(rows)  # K is written by columns
    packed = path.name == "metadata"
    finder = Finder(root if packed else path.with_name("depth"))

    def photo(name: str) -> PosedPhoto:
        number = int(Path(name).stem)
        with naming(path):
            x, y, z, w, tx, ty, tz = rows[number]
            pose = _RECORD3D.camera_from_world(unit_pose((w, x, y, z), (tx, ty, tz)))
            camera = _arkit_camera((fields["w"], fields["h"]), lenses[number])
        decode = partial(_read_lzfse, aspect=camera.width / camera.height) if packed else _read_exr
        depth, levels = (finder.find(f"{number}.{kind}") for kind in ("depth" if packed else "exr", "conf"))
        return PosedPhoto(name, root, camera, pose, request.depth(depth, levels, decode))

    posed, notes = read_each(photo, [f"{number}.jpg" for number in range(len(rows))])
    photos = list(posed.values())
    if len({each.camera_from_world.matrix.tobytes() for each in photos}) < 2:
        note = f"{path.name} holds no motion, as in recordings with the Face ID camera."
        return Unposed(root, photos[0].camera if photos else None, (note,))
    return Listing(thinned(Capture(tuple(photos), unit="m").noted(*notes)), Origin(_RECORD3D), root)


def _read_exr(path: Path) -> np.ndarray:
    """(H, W) millimetres, from the red channel or the only one."""
    import OpenEXR

    try:
        low, high = OpenEXR.File(str(path), header_only=True).header()["dataWindow"]
        if np.prod(high - low + 1.0) > MAX_PIXELS:
            raise ValueError
        channels = OpenEXR.File(str(path), separate_channels=True).channels()
        (channel,) = [channels["R"]] if "R" in channels else channels.values()
    except (RuntimeError, ValueError, IndexError):
        raise InputError(f"{path} cannot be decoded as an RGB or grey EXR image.") from None
    if channel.pixels.dtype.kind != "f":
        raise InputError(f"{path} holds no floating-point distances.")
    return millimetres(channel.pixels)


def _read_lzfse(path: Path, aspect: float) -> np.ndarray:
    """(H, W) millimetres, or levels of confidence. The file has no size, so `aspect` gives W / H."""
    try:
        import lzfse
    except ImportError:
        raise InputError(f"{path} is packed with LZFSE. Run `pip install 'splathloc[record3d]'`.") from None
    content = read_file(path)
    try:
        if not content.endswith(b"bvx$"):  # without this mark, the library asks for ever more memory
            raise ValueError
        values = np.frombuffer(lzfse.decompress(content), "u1" if path.suffix == ".conf" else "<f4")
    except (lzfse.error, ValueError, MemoryError):
        raise InputError(f"{path} cannot be unpacked: it is damaged or cut short.") from None
    height = round(math.sqrt(len(values) / aspect))
    if not height or len(values) > MAX_PIXELS or len(values) % height:
        raise InputError(f"{path} holds {len(values)} values, which make no image of its photo's shape.")
    return (values if path.suffix == ".conf" else millimetres(values)).reshape(height, -1)


def find_stray(path: Path) -> list[Path]:
    odometry = path / "odometry.csv" if path.is_dir() else path
    recorded = odometry.name == "odometry.csv" and odometry.with_name("rgb.mp4").is_file()
    return [odometry] if recorded and odometry.is_file() else []


def read_stray(odometry: Path, request: Request) -> Listing | Unposed:
    """A video, and a row for each of its frames. The app has turned ARKit's camera axes into OpenCV's."""
    folder, video = odometry.parent, odometry.with_name("rgb.mp4")
    first = next(read_frames(video, unedited=True)).photo(64)
    table = read_poses_table(odometry)
    if not table.rows:
        raise InputError(f"{odometry} has no rows. Export the recording again.")
    cameras = _stray_cameras(table, folder, (first.width, first.height))
    if all(any(map(is_blank, row[2:9])) for row in table.rows):
        return Unposed(video, cameras[0], ("odometry.csv holds no poses: the app recorded without ARKit.",))
    file = read_trajectory(odometry)
    count = video_length(video)[0]
    rows = {f"{frame:06d}.jpg": row for row, frame in enumerate(file.frames) if 0 <= frame < count}
    if 2 * len(rows) <= min(count, len(table.rows)):  # the column is absent, or counts something else
        rows = {f"{row:06d}.jpg": row for row in range(min(count, len(table.rows)))}
    depths, levels = Finder(folder / "depth"), Finder(folder / "confidence")

    def depth(name: str) -> DepthImage | None:
        array = depths.find(name.replace(".jpg", ".npy"))
        return request.depth(array or depths.find(name), levels.find(name), _read_npy if array else None)

    lenses, times = {name: cameras[row] for name, row in rows.items()}, file.row_times[list(rows.values())]
    capture = thinned(along(file.trajectory, list(rows), times, lenses, odometry, depth))
    root = request.workspace.folder("frames", [video])
    if wanted := {photo.name for photo in capture.photos if not (root / photo.name).exists()}:
        # A frame before time 0 is hidden from players, but has its row like any other.
        for index, frame in enumerate(track(read_frames(video, unedited=True), "Extracting frames", count)):
            if (name := f"{index:06d}.jpg") in wanted:
                write_image(root / name, frame.photo().pixels)
    capture = capture.noted(*file.notes)
    if count != len(table.rows):
        capture = capture.noted(
            f"rgb.mp4 has {count} frames, and odometry.csv {len(table.rows)} rows. The rest is left out."
        )
    return Listing(capture, Origin(file.convention, trajectory=file.trajectory), root)


def _read_npy(path: Path) -> np.ndarray:
    """The app's first versions saved their millimetres with NumPy."""
    if path.suffix != ".npy":
        return read_values(path)
    try:
        counts = np.lib.format.open_memmap(path, "r")
    except Exception:  # NumPy's parser raises errors of many types
        raise InputError(f"{path} is damaged, or is no NumPy array.") from None
    if counts.ndim != 2 or counts.dtype.kind not in "uif" or not 0 < counts.size <= MAX_PIXELS:
        raise InputError(f"{path} holds no depth image.")
    return millimetres(counts / 1000)


def _stray_cameras(table: Table, folder: Path, size: tuple[int, int]) -> list[Camera]:
    """Newer versions give each frame's intrinsics, which change with the focus."""
    header = list(map(plain, table.header))
    if set(_LENS) <= set(header):
        path, lenses = table.path, table.numbers([header.index(key) for key in _LENS])
        # A row that was cut short keeps the lens of the one before.
        lenses = lenses[np.maximum.accumulate(np.isfinite(lenses).all(1) * np.arange(len(lenses)))]
    else:
        k = read_table(path := folder / "camera_matrix.csv").numbers(range(3)).ravel()
        if len(k) != 9:
            raise InputError(f"{path} must hold three rows of three numbers. Export the recording again.")
        lenses = np.tile(k[[0, 4, 2, 5]], (len(table.rows), 1))
    with naming(path):
        return [_arkit_camera(size, lens) for lens in lenses]


def _arkit_camera(size: Sequence[float], lens: Sequence[float]) -> Camera:
    """From the width and height, and fx, fy, cx and cy. ARKit counts from the first pixel's centre."""
    fx, fy, cx, cy = lens
    return Camera("PINHOLE", round(size[0]), round(size[1]), (fx, fy, cx + 0.5, cy + 0.5))
