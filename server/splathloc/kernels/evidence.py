"""Where in the image a pose is supported, and how certain it is. It always runs on the host."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from splathloc.geometry.solver import RIDGE, Correspondences, PosedCamera, Warp
from splathloc.kernels import loader as kernels
from splathloc.kernels.matches import UncertainMatches
from splathloc.kernels.patches import ALIKE, Alignment
from splathloc.kernels.solver import arrays_of, camera_arguments


class ViewSupport(NamedTuple):
    """What one kind of correspondence in one view says for a pose."""

    inliers: int
    inlier_ratio: float
    agreement: float  # the share of the image's texture that they confirm
    spread: float  # the share of the image's 4x4 regions that hold some
    error: float  # their median, in pixels
    typical_error: float  # of patches: likewise, with the outliers
    score: float  # of keypoints, for comparing two poses of one place
    # How far each of 14x14 tiles is confirmed, from 0 to 1, or NaN if it is untested. The tiles are fixed to
    # the photo, so that views of any roll and scale can be compared.
    tiles: np.ndarray

    @classmethod
    def from_record(cls, record: np.ndarray) -> Self:
        inliers, ratio, agreement, spread, error, typical_error, score = record[:7].tolist()
        return cls(int(inliers), ratio, agreement, spread, error, typical_error, score, record[7:])


class Certainty(NamedTuple):
    depth: float  # the median, of the points that the pose rests on
    covariance: np.ndarray  # (6, 6) of a step of the pose, if the camera is known
    camera_step: np.ndarray  # (7,) of the camera's unknowns, to what would fit best
    camera_covariance: np.ndarray  # (7, 7) of that step
    step_per_camera: np.ndarray  # (6, 7) how the pose follows a step of the camera

    @classmethod
    def from_record(cls, record: np.ndarray) -> Self:
        of_camera = record[37:44], record[44:93].reshape(7, 7), record[93:].reshape(6, 7)
        return cls(float(record[0]), record[1:37].reshape(6, 6), *of_camera)


class WeighedView(NamedTuple):
    patches: Correspondences
    keypoints: Correspondences | None
    at: PosedCamera
    warp: Warp
    steps: np.ndarray | None = None  # (6, 6) from a step of a rig's first view to one of this further view


def framing(at: PosedCamera, to_photo: np.ndarray) -> tuple[int, int, list[list[float]]]:
    """The (2, 3) affine map takes the camera's pixels to shares of the photo's width and height."""
    return at.pinhole.width, at.pinhole.height, to_photo.tolist()


def patch_support(
    levels: Sequence[Alignment], at: PosedCamera, to_photo: np.ndarray, isa: str | None = None
) -> ViewSupport:
    """An inlier looks alike in both images, and lies where the pose puts it. The finest level comes first."""
    module = kernels.load(isa)
    record = np.empty(module.support_size)
    given = [(arrays_of(each.found), each.fits.table, 1 << each.level) for each in levels]
    module.patch_support(given, ALIKE, camera_arguments(at), framing(at, to_photo), record)
    return ViewSupport.from_record(record)


def keypoint_support(
    matches: UncertainMatches,
    detected: np.ndarray,
    at: PosedCamera,
    to_photo: np.ndarray,
    isa: str | None = None,
) -> ViewSupport:
    """Each keypoint counts once. The (K, 2) `detected` ones, strongest first, mark where there is texture."""
    module = kernels.load(isa)
    record = np.empty(module.support_size)
    module.keypoint_support(matches, detected, camera_arguments(at), framing(at, to_photo), record)
    return ViewSupport.from_record(record)


def pose_certainty(views: Sequence[WeighedView], loss_scale: float, isa: str | None = None) -> Certainty:
    """Neighbouring patches share their errors, so the Hessian alone is far too sure.

    The covariance has two terms. A jackknife sees errors that differ between a view's regions: it solves
    again without each. The map's smooth warp looks like a change of pose, and no residual shows it. The
    second term stands for that: the normal matrix, scaled for each kind of correspondence by how far its
    errors are shared.
    """
    module = kernels.load(isa)
    record = np.empty(module.certainty_size)
    given = [
        (
            arrays_of(patches),
            arrays_of(keypoints) if keypoints else None,
            camera_arguments(at),
            warp.values,
            steps,
        )
        for patches, keypoints, at, warp, steps in views
    ]
    module.pose_certainty(given, loss_scale, RIDGE, record)
    return Certainty.from_record(record)
