"""Reads a rig from a Kalibr camchain, or from COLMAP's rig_config.json or rigs.txt."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from splathloc.captures.calibration import to_stderr
from splathloc.captures.images.photos import Photo, read_header
from splathloc.captures.readers.colmap import text_cameras, text_images
from splathloc.captures.text import Line, naming, numbers, read_lines, read_text, unit_pose
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc_client import calibration, calibration_fields

_RIGS_TXT = "RIG_ID NUM_SENSORS REF_TYPE REF_ID, then TYPE ID HAS_POSE QW QX QY QZ TX TY TZ for each other"
_ESTIMATE = "Take the rigs.txt of a reconstruction, in which COLMAP has estimated it."


@dataclass(frozen=True, eq=False)
class RigCamera:
    name: str  # as the file has it
    rig_from_camera: Pose
    lens: (
        Camera | tuple[str, tuple[float, ...]] | None
    )  # rig_config.json gives a model and params, and no size
    number: int | None  # by which its images may be named
    prefix: str = ""  # of its images' names
    topic: str = ""  # of its images in a bag

    def camera_of(self, image: Path | Callable[[], Photo]) -> Camera | None:
        """`image` is one of its files, or decodes one of its frames."""
        if not isinstance(self.lens, tuple):
            return self.lens
        header = read_header(image) if isinstance(image, Path) else image()
        return Camera(self.lens[0], header.width, header.height, self.lens[1])


Rig = list[RigCamera]  # the reference camera comes first


def files_of_rig(path: Path) -> list[Path]:
    """Those that `read_rigs` reads."""
    beside = ("cameras.txt", "images.txt") if path.is_file() and _content(path)[:1].isdigit() else ()
    return [path, *map(path.with_name, beside)]


def _content(path: Path) -> str:
    return re.sub(r"(?m)^\s*#.*", "", read_text(path)).lstrip()


def read_rigs(path: Path) -> list[Rig]:
    """Those with two cameras or more. COLMAP's files may hold several."""
    text = _content(path)
    if text.startswith("[") or (path.suffix.lower() == ".json" and not text.startswith("{")):
        rigs = _rig_config(path)
    elif text[:1].isdigit():
        rigs = _rigs_txt(path)
    else:
        rigs = [_camchain(path)]
    if not (rigs := [rig for rig in rigs if len(rig) > 1]):
        raise InputError(
            f"{path} holds no rig of two cameras or more. Give a Kalibr camchain with cam0 and cam1, "
            "or COLMAP's rig_config.json or rigs.txt."
        )
    return rigs


def _camchain(path: Path) -> Rig:
    with naming(path):
        fields = calibration_fields.parse(read_text(path))
    chain = sorted((int(key[3:]), key) for key in fields if re.fullmatch(r"cam\d{1,3}", key))
    rig: Rig = []
    for number, name in chain:
        with naming(f"{path}: {name}"):
            lens = Camera(*calibration.from_fields(own := fields[name], to_stderr))
            if not rig:
                pose = Pose.identity()
            elif "t_cn_cnm1" in own and rig[-1].number == number - 1:
                pose = rig[-1].rig_from_camera @ _transform(own, "t_cn_cnm1").inverse()
            else:
                pose = _camera_from_imu(fields[rig[0].name]) @ _camera_from_imu(own).inverse()
            rig.append(RigCamera(name, pose, lens, number, topic=str(own.get("rostopic", ""))))
    return rig


def _camera_from_imu(camera: dict[str, Any]) -> Pose:
    if "t_cam_imu" in camera:
        return _transform(camera, "t_cam_imu")
    if "t_imu_cam" in camera:  # OpenVINS
        return _transform(camera, "t_imu_cam").inverse()
    raise ValueError("its pose needs a T_cn_cnm1 from the camera before it, or a T_cam_imu in every camera")


def _transform(camera: dict[str, Any], key: str) -> Pose:
    with naming(key.capitalize()):
        return Pose.from_matrix(np.reshape(calibration_fields.numbers(camera, key), (-1, 4)))


def _rig_config(path: Path) -> list[Rig]:
    with naming(f"{path} is not JSON"):
        entries = list(json.loads(read_text(path)))
    rigs = []
    for index, entry in enumerate(entries, 1):
        with naming(f"{path}: rig {index}"):
            cameras = sorted(map(dict, dict(entry)["cameras"]), key=lambda each: not _is_reference(each))
            rigs.append([_configured(camera) for camera in cameras])
    return rigs


def _is_reference(camera: dict[str, Any]) -> bool:
    return str(camera.get("ref_sensor")).lower() in ("true", "1")


def _configured(camera: dict[str, Any]) -> RigCamera:
    prefix, values = str(camera["image_prefix"]), calibration_fields.numbers
    with naming(prefix):
        if "cam_from_rig_rotation" in camera:
            wxyz = values(camera, "cam_from_rig_rotation", count=4)
            pose = unit_pose(wxyz, values(camera, "cam_from_rig_translation", count=3)).inverse()
        elif _is_reference(camera):
            pose = Pose.identity()
        else:
            raise ValueError(f"it has no cam_from_rig_rotation. {_ESTIMATE}")
        lens = None
        if "camera_model_name" in camera or "camera_params" in camera:
            lens = str(camera["camera_model_name"]).strip().upper(), tuple(values(camera, "camera_params"))
    return RigCamera(prefix, pose, lens, _number_in(prefix), prefix)


def _number_in(prefix: str) -> int | None:
    return int(found[1]) if (found := re.search(r"(\d+)\D*$", prefix)) else None


def _rigs_txt(path: Path) -> list[Rig]:
    """The cameras.txt beside it has the lenses, and the images.txt shows how each one's images are named."""
    cameras, images = path.with_name("cameras.txt"), path.with_name("images.txt")
    lenses, folders = dict(text_cameras(cameras)) if cameras.exists() else {}, defaultdict(set)
    for image in text_images(images) if images.exists() else ():
        folders[image.camera_id].add(os.path.dirname(image.name))  # noqa: PTH120  (a name, and no path)
    rigs = []
    for line in read_lines(path):
        poses = _sensors(line)
        prefixes = {each: f"{folder}/" for each in poses for folder in folders[each] if folder}
        if len(set(prefixes.values())) < len(poses) or any(len(folders[each]) > 1 for each in poses):
            prefixes = {}
        rigs.append(
            [
                RigCamera(
                    f"camera {each}",
                    pose,
                    lenses.get(each),
                    _number_in(prefixes[each]) if prefixes else each,
                    prefixes.get(each, ""),
                )
                for each, pose in poses.items()
            ]
        )
    return rigs


def _sensors(line: Line) -> dict[int, Pose]:
    """Each camera's rig_from_camera, by its id."""
    with line.expecting(_RIGS_TXT):
        _, count, *rest = line.text.partition("#")[0].upper().split()
        poses = {}
        for index in range(int(count)):
            kind, sensor, *rest = rest
            if kind not in ("CAMERA", "IMU"):
                raise ValueError
            pose = None if index else Pose.identity()
            if index and int(rest.pop(0)):
                values, rest = numbers(rest[:7], 7), rest[7:]
                pose = unit_pose(values[:4], values[4:]).inverse()
            if kind == "CAMERA":
                if pose is None:
                    raise InputError(f"camera {sensor} has no pose in its rig. {_ESTIMATE}")
                poses[int(sensor)] = pose
        if rest:
            raise ValueError
        return poses
