"""Writes one small capture as each scanning app, SLAM system and data set would."""

import json

import cv2
import lzfse
import numpy as np
import OpenEXR

from splathloc.demo.room import mapping_poses
from splathloc.geometry.pose import Pose, from_step
from tests.captures.forms import (
    OPENGL,
    row,
    write_image,
    write_video,
)

POSES = mapping_poses(4)
WORLD_FROM_CAMERA = [pose.inverse() for pose in POSES]
ARKIT = [pose.matrix @ OPENGL for pose in WORLD_FROM_CAMERA]
BODY_FROM_CAMERA = from_step([0.1, -0.05, 0.3, -1.1, 1.2, -1.3])
WORLD_FROM_BODY = [pose @ BODY_FROM_CAMERA.inverse() for pose in WORLD_FROM_CAMERA]
STAMPS = [1_700_000_000.25 + index / 2 for index in range(4)]
FRAMES = [np.full((48, 64, 3), 50 * index, np.uint8) for index in range(4)]
METRES = np.tile([0, 1.5], (12, 8))  # where there is a confidence, it is lowest in the even columns


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text))


def write_depth(depth, confidence):
    for path, values in ((depth, np.full((12, 16), 1500, np.uint16)), (confidence, np.uint8(METRES > 0))):
        path.parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(path), values)


def xyzw(pose):
    return np.roll(pose.wxyz, -1).tolist()


def polycam(folder):
    write_image(folder / "thumbnail.jpg")
    for index, matrix in enumerate(ARKIT):
        name, frames = f"8123{index}", folder / "keyframes"
        for prefix, pose in (("", np.eye(4)), ("corrected_", matrix)):
            fields = {f"t_{i}{j}": pose[i, j] for i in range(3) for j in range(4)}
            lens = {"fx": 50, "fy": 52, "cx": 31, "cy": 25} | (
                {"width": 64, "height": 48} if index % 2 else {}
            )
            write(frames / f"{prefix}cameras/{name}.json", fields | lens)
            write_image(frames / f"{prefix}images/{name}.jpg")
        write_depth(frames / f"depth/{name}.png", frames / f"confidence/{name}.png")


def stray_scanner(folder, own_intrinsics=False):
    write(
        folder / "camera_matrix.csv",
        f"{9 if own_intrinsics else 50}, 0.0, 30.5\n0.0, 52, 24.5\n0.0, 0.0, 1.0",
    )
    names, values = (
        (", fx, fy, cx, cy, distortion_center_x", ", 50, 52, 30.5, 24.5, ") if own_intrinsics else ("", "")
    )
    lines = [f"timestamp, frame, x, y, z, qx, qy, qz, qw{names}"]
    for index, pose in enumerate(WORLD_FROM_CAMERA):
        lines.append(
            ", ".join(map(str, [70 + index / 60, f"{index:06d}", *pose.translation, *xyzw(pose)])) + values
        )
        write_depth(folder / f"depth/{index:06d}.png", folder / f"confidence/{index:06d}.png")
    write(folder / "odometry.csv", "\n".join(lines))
    write_video(folder / "rgb.mp4", FRAMES)


def newer_stray_scanner(folder):
    stray_scanner(folder, own_intrinsics=True)


def first_stray_scanner(folder):
    stray_scanner(folder)
    for path in folder.glob("depth/*.png"):
        np.save(path.with_suffix(".npy"), cv2.imread(str(path), cv2.IMREAD_UNCHANGED))
        path.unlink()


def record3d(folder, metadata="metadata.json", images="rgb"):
    poses = [[*xyzw(pose), *pose.translation] for pose in map(Pose.from_matrix, ARKIT)]
    write(folder / metadata, {"poses": poses, "K": [50, 0, 0, 0, 52, 0, 30.5, 24.5, 1], "w": 64, "h": 48})
    for index in range(4):
        write_image(folder / images / f"{index}.jpg")


def r3d(folder):
    record3d(folder, "metadata", "rgbd")
    for index in range(4):
        sure = index < 3  # the last is as the Face ID camera's: no confidence, and NaN for no reading
        metres = np.where(METRES > 0, METRES, 9 if sure else np.nan).astype("<f4")
        (folder / f"rgbd/{index}.depth").write_bytes(lzfse.compress(metres.tobytes()))
        if sure:
            (folder / f"rgbd/{index}.conf").write_bytes(lzfse.compress(np.uint8(METRES > 0).tobytes()))


def write_exr(path, channels):
    path.parent.mkdir(exist_ok=True)
    OpenEXR.File({}, channels).write(str(path))


def record3d_with_one_channel(folder):
    record3d(folder)
    for index, name in enumerate("RZRY"):
        write_exr(folder / f"depth/{index}.exr", {name: np.float32(METRES)})


def record3d_with_exr(folder):
    record3d(folder / "EXR_RGBD")
    for index, kind in enumerate(["f2", "f4"] * 2):
        write_exr(
            folder / f"EXR_RGBD/depth/{index}.exr", {"RGB": (METRES[..., None] * [1, 0, 0]).astype(kind)}
        )


def scanner_app(folder):
    for index in range(8):
        fields = {
            "cameraPoseARFrame": ARKIT[index // 2].ravel().tolist(),
            "intrinsics": [50, 0, 30.5, 0, 52, 24.5, 0, 0, 1],
        }
        write(folder / f"frame_{index:05d}.json", fields)
        write_depth(folder / f"depth_{index:05d}.png", folder / f"conf_{index:05d}.png")
        if index % 2 == 0:
            write_image(folder / f"frame_{index:05d}.jpg")
    write_image(folder / "textured_output.jpg")


def rtabmap(folder, file="scan_camera_poses.txt", poses=WORLD_FROM_CAMERA, names=None):
    rows = [row(STAMPS[i], *pose.translation, *xyzw(pose), 2 * i + 1) for i, pose in enumerate(poses)]
    write(folder / file, "#timestamp x y z qx qy qz qw id\n" + "".join(rows))
    for name in names or [f"{stamp:f}" for stamp in STAMPS]:
        write_image(folder / f"scan_rgb/{name}.jpg")
        write_depth(folder / f"scan_depth/{name}.png", folder / f"scan_confidence/{name}.png")
        storage = cv2.FileStorage(".yaml", cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
        matrix = np.array([[50, 0, 30.5, 0], [0, 52, 24.5, 0], [0, 0, 1, 0]])
        fields = {
            "camera_matrix": matrix[:, :3],
            "local_transform": BODY_FROM_CAMERA.matrix[:3],
        }
        if not names:  # the raw lens, which the stored photos no longer have
            raw = {
                "camera_matrix": matrix[:, :3] * [1.2, 1.2, 1],
                "distortion_coefficients": np.full((1, 4), 0.1),
            }
            fields |= raw | {"projection_matrix": matrix}
        for key, value in (fields | {"image_width": 64, "image_height": 48}).items():
            storage.write(key, value)
        write(folder / f"scan_calib/{name}.yaml", storage.releaseAndGetString())


def rtabmap_robot_poses_by_id(folder):
    rtabmap(folder, "scan_poses.txt", WORLD_FROM_BODY, names=[1, 3, 5, 7])


def euroc(folder):
    rows = [
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], "
        "q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], v [m s^-1]"
    ]
    for stamp, pose in zip(STAMPS, WORLD_FROM_BODY, strict=True):
        rows.append(",".join(map(str, [round(stamp * 1e9), *pose.translation, *pose.wxyz, 0.3])))
        for camera in ("cam0", "cam1"):
            write_image(folder / f"mav0/{camera}/data/{round(stamp * 1e9)}.png", mode="L")
    write(folder / "mav0/state_groundtruth_estimate0/data.csv", "\n".join(rows))
    sensor = {
        "T_BS": {"rows": 4, "cols": 4, "data": BODY_FROM_CAMERA.matrix.ravel().tolist()},
        "resolution": [64, 48],
        "camera_model": "pinhole",
        "intrinsics": [50, 52, 30.5, 24.5],
        "distortion_model": "radial-tangential",
        "distortion_coefficients": [0, 0, 0, 0],
    }
    write(folder / "mav0/cam0/sensor.yaml", sensor)


def kitti(folder, poses="poses.txt"):
    colour_from_grey, k = from_step([0.06, 0.001, 0.003, 0, 0, 0]), [[50, 0, 30.5], [0, 52, 24.5], [0, 0, 1]]
    write(
        folder / "calib.txt",
        row("P0:", *(k @ np.eye(3, 4)).ravel()) + row("P2:", *(k @ colour_from_grey.matrix[:3]).ravel()),
    )
    write(
        folder / poses,
        "".join(row(*(pose @ colour_from_grey).matrix[:3].ravel()) for pose in WORLD_FROM_CAMERA),
    )
    for index in range(8):
        write_image(folder / f"image_{2 + index % 2}/{index // 2:06d}.png")
