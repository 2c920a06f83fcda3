"""Record3D's .r3d files, and its export as EXR and JPG."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.files import Finder
from splathloc.captures.images.depth import millimetres
from splathloc.captures.images.photos import MAX_PIXELS, read_file
from splathloc.captures.readers.reader import Listing, Request, Unposed, arkit_camera, read_each, with_depth
from splathloc.captures.text import mentions, naming, read_json, unit_pose
from splathloc.captures.trajectory import spaced, spacing_notes
from splathloc.captures.verification.conventions import OPENGL, Convention, Origin
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose

_CONVENTION = Convention(OPENGL, order="xyzw")
_LAYOUTS = {"metadata": "rgbd", "metadata.json": "rgb"}


def find(path: Path) -> list[Path]:
    files = (
        [folder / name for folder in (path, path / "EXR_RGBD") for name in _LAYOUTS]
        if path.is_dir()
        else [path]
    )
    return [
        file
        for file in files
        if file.name in _LAYOUTS
        and file.is_file()
        and file.with_name(_LAYOUTS[file.name]).is_dir()
        and (file.name == "metadata" or mentions(file, "poses") or any(file.parent.glob("depth/*.exr")))
    ][:1]


def read(path: Path, request: Request) -> Listing | Unposed:
    fields, root = read_json(path), path.with_name(_LAYOUTS[path.name])
    with naming(path):
        rows = {f"{index}.jpg": row for index, row in enumerate(fields["poses"])}
    posed, notes = read_each(rows, lambda row: _pose(row, path))
    names, poses = list(posed), list(posed.values())
    with naming(path):
        lenses = fields.get("perFrameIntrinsicCoeffs") or []
        if len(lenses) != len(rows):
            lenses = [[fields["K"][place] for place in (0, 4, 6, 7)]] * len(rows)  # K is written by columns
        lens_of = dict(zip(rows, lenses, strict=True))
        photos = [
            PosedPhoto(
                names[index],
                root,
                arkit_camera((fields["w"], fields["h"]), lens_of[names[index]]),
                _CONVENTION.camera_from_world(poses[index]),
            )
            for index in spaced(poses)
        ]
    if all(np.array_equal(pose.matrix, poses[0].matrix) for pose in poses):
        note = f"{path.name} holds no motion, as in recordings with the Face ID camera."
        return Unposed(root, photos[0].camera if photos else None, (note,))
    aspect = photos[0].camera.width / photos[0].camera.height
    stems = [Path(photo.name).stem for photo in photos]
    if path.name == "metadata":
        beside = Finder(root)
        files = [(beside.find(f"{stem}.depth"), beside.find(f"{stem}.conf")) for stem in stems]
        capture = with_depth(
            photos,
            files,
            request,
            lambda file: millimetres(_read_lzfse(file, "<f4", aspect)),
            lambda file: _read_lzfse(file, "u1", aspect),
        )
    else:
        depth = Finder(path.with_name("depth"))
        files = [(depth.find(f"{stem}.exr"), None) for stem in stems]
        capture = with_depth(photos, files, request, lambda file: millimetres(_read_exr(file)))
    return Listing(capture.noted(*notes, *spacing_notes(len(photos), len(poses))), Origin(_CONVENTION), root)


def _pose(row: Sequence[float], path: Path) -> Pose:
    with naming(path):
        x, y, z, w, tx, ty, tz = row
        return unit_pose((w, x, y, z), (tx, ty, tz))


def _read_exr(path: Path) -> np.ndarray:
    """(H, W) from the red channel, or the only one."""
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
    return np.asarray(channel.pixels)


def _read_lzfse(path: Path, dtype: str, aspect: float) -> np.ndarray:
    """(H, W) values that are stored row by row. The file has no size, so `aspect` gives W / H."""
    try:
        import lzfse
    except ImportError:
        raise InputError(f"{path} is packed with LZFSE. Run `pip install 'splathloc[record3d]'`.") from None
    content = read_file(path)
    try:
        if not content.endswith(b"bvx$"):  # without this mark, the library asks for ever more memory
            raise ValueError
        values = np.frombuffer(lzfse.decompress(content), dtype)
    except (lzfse.error, ValueError, MemoryError):
        raise InputError(f"{path} cannot be unpacked: it is damaged or cut short.") from None
    height = round(math.sqrt(len(values) / aspect))
    if not height or len(values) > MAX_PIXELS or len(values) % height:
        raise InputError(f"{path} holds {len(values)} values, which make no image of its photo's shape.")
    return values.reshape(height, -1)
