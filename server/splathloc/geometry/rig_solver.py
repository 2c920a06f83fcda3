"""One pose from the correspondences of several cameras that are fixed to one another."""

from collections.abc import Sequence

import numpy as np
import poselib

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose, adjoint, from_step
from splathloc.geometry.solver import (
    MIN_POINTS,
    Correspondences,
    LinearSystem,
    PosedCamera,
    poselib_camera,
    ransac_options,
    solve_normal,
)


def rig_ransac(
    found: Sequence[Correspondences], cameras: Sequence[tuple[Pose, Pinhole]], threshold: float
) -> Pose | None:
    """rig_from_map, given each camera's camera_from_rig and pinhole."""
    if sum(map(len, found)) < MIN_POINTS:
        return None
    pose, report = poselib.estimate_generalized_absolute_pose(
        [each.pixels for each in found],
        [each.points for each in found],
        [_to_poselib(camera_from_rig) for camera_from_rig, _ in cameras],
        [poselib_camera(pinhole) for _, pinhole in cameras],
        *ransac_options(threshold, thorough=True),
    )
    solved = report["num_inliers"] >= MIN_POINTS and np.isfinite(pose.Rt).all()
    return Pose(np.array(pose.R), np.array(pose.t)) if solved else None


def polish_rig(
    found: Sequence[Correspondences], cameras: Sequence[PosedCamera], scales: tuple[float, ...]
) -> list[PosedCamera]:
    """Moves the cameras as one body. There is one reweighted solve for each scale of the loss."""
    systems = list(map(LinearSystem, found, cameras))
    changes = np.tile(np.eye(7), (len(cameras), 1, 1))  # the last row and column are the error's
    changes[:, :6, :6] = [steps_of(camera, cameras[0]) for camera in cameras]
    step = np.zeros(6)
    for scale in scales:
        normals = [
            change.T @ system.normal_matrix(system.weights(change[:6, :6] @ step, scale)) @ change
            for system, change in zip(systems, changes, strict=True)
        ]
        step = solve_normal(np.sum(normals, 0), 6)
    first = cameras[0].camera_from_map
    motion = first.inverse() @ from_step(step) @ first
    return [PosedCamera(camera.camera_from_map @ motion, camera.pinhole) for camera in cameras]


def steps_of(camera: PosedCamera, first: PosedCamera) -> np.ndarray:
    """(6, 6) from a step of a rig's first camera to the same motion as a step of another."""
    return adjoint(camera.camera_from_map @ first.camera_from_map.inverse())


def _to_poselib(pose: Pose) -> poselib.CameraPose:
    converted = poselib.CameraPose()
    converted.R, converted.t = pose.rotation, pose.translation
    return converted
