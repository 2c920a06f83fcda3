"""What `rtabmap-export --images --poses_camera` writes: NAME_rgb/, NAME_depth/, NAME_calib/ and poses."""

from pathlib import Path

import numpy as np

from splathloc.captures.calibration import find_camera_file, read_camera, read_mounting
from splathloc.captures.capture import DepthImage
from splathloc.captures.files import Finder, list_images
from splathloc.captures.readers.reader import Listing, Request, along, read_each
from splathloc.captures.text import naming, read_text
from splathloc.captures.trajectory import numbers_in
from splathloc.captures.trajectory_files import TrajectoryFile, read_trajectory
from splathloc.captures.verification.conventions import Convention, Origin
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc_client.calibration import from_opencv
from splathloc_client.calibration_fields import numbers, parse

_CAMERA_POSES, _ROBOT_POSES = "_camera_poses.txt", "_poses.txt"
_ID = 8  # the column of a node's id, in pose format 11


def find(path: Path) -> list[Path]:
    files = [*sorted(path.glob(f"*{_CAMERA_POSES}")), *sorted(path.glob(f"*{_ROBOT_POSES}"))]
    return [file for file in (files if path.is_dir() else [path]) if _photo_folder(file).is_dir()][:1]


def read(path: Path, request: Request) -> Listing:
    """RTAB-Map stores rectified photos, and exports their calibration with the raw lens still in it."""
    root = _photo_folder(path)
    file, names = read_trajectory(path), list_images(root)
    if not names:
        raise InputError(f"{root} holds no photos. Export with --images.")
    notes = list(file.notes)
    cameras, faults = read_each(lambda name: request.camera or _camera(path, name, notes), names)
    trajectory, convention = file.trajectory, file.convention
    own = None if path.name.endswith(_CAMERA_POSES) else _own_calibration(path, next(iter(cameras)))
    if own and (mounting := read_mounting(own)):
        trajectory, convention = trajectory.mounted(mounting), Convention()
        notes.append(f"{path.name} holds the robot's poses, so the camera's local_transform is applied.")
    times = dict(zip(names, _times(names, file, path), strict=True))
    depths, levels = Finder(_beside(path, "depth")), Finder(_beside(path, "confidence"))

    def depth(name: str) -> DepthImage | None:
        return request.depth(depths.find(name), levels.find(name))

    capture = along(trajectory, list(cameras), [times[name] for name in cameras], cameras, path, depth)
    if _beside(path, "right").is_dir():
        notes.append(f"Only {root.name} is used. {_beside(path, 'right').name} is the second camera's.")
    return Listing(capture.noted(*dict.fromkeys(notes + faults)), Origin(convention, None, trajectory), root)


def _beside(poses: Path, kind: str) -> Path:
    return poses.with_name(f"{poses.name.removesuffix(_CAMERA_POSES).removesuffix(_ROBOT_POSES)}_{kind}")


def _photo_folder(poses: Path) -> Path:
    return rgb if (rgb := _beside(poses, "rgb")).is_dir() else _beside(poses, "left")


def _camera(poses: Path, name: str, notes: list[str]) -> Camera:
    """The pinhole of the projection matrix, or the file's own camera if it has none."""
    path = _own_calibration(poses, name) or find_camera_file(poses.parent, poses)
    camera = read_camera(path, note=notes.append)
    with naming(path):
        fields = parse(text) if "projection_matrix" in (text := read_text(path)) else {}
        if not (fields and (p := numbers(fields, "projection_matrix", count=12))[0]):
            return camera
        return Camera(*from_opencv(np.reshape(p, (3, 4))[:, :3], (), camera.width, camera.height, False))


def _own_calibration(poses: Path, name: str) -> Path | None:
    paths = (_beside(poses, "calib") / f"{Path(name).stem}{side}.yaml" for side in ("", "_left"))
    return next((path for path in paths if path.is_file()), None)


def _times(names: list[str], file: TrajectoryFile, path: Path) -> list[float]:
    """Photos are named by their time, or with --images_id by their node."""
    values: list[float] = numbers_in(names)[0].tolist()
    if file.trajectory.timed and all("." in Path(name).stem for name in names):
        return values
    rows = zip(file.table.rows, file.row_times.tolist(), strict=True)
    if by_id := {float(row[_ID]): time for row, time in rows if len(row) == _ID + 1 and row[_ID].isdecimal()}:
        return [by_id.get(value, np.nan) for value in values]
    if len(names) != len(file.row_times):
        raise InputError(f"{path} does not say which photo each pose is of. Export with --poses_format 11.")
    return list(file.row_times.tolist())
