"""Where in the image a pose is supported, and how certain it is. It always runs on the host."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from splathloc.geometry.solver import Correspondences, PosedCamera
from splathloc.kernels import loader as kernels
from splathloc.kernels.matches import UncertainMatches
from splathloc.kernels.patches import ALIKE, Alignment
from splathloc.kernels.solver import RIDGE_DIAGONAL, arrays_of, camera_arguments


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
    zoom: float  # log of the factor on the focal length that would fit best
    zoom_sigma: float
    step_per_zoom: np.ndarray  # (6,) how far an error in the focal length moves the pose
    covariance: np.ndarray  # (6, 6) of a step of the pose

    @classmethod
    def from_record(cls, record: np.ndarray) -> Self:
        depth, zoom, zoom_sigma = record[:3].tolist()
        return cls(depth, zoom, zoom_sigma, record[3:9], record[9:].reshape(6, 6))


class WeighedView(NamedTuple):
    patches: Correspondences
    keypoints: Correspondences | None
    at: PosedCamera
    steps: np.ndarray  # (8, 8) turns a step of the first view into one of this view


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


def pose_certainty(
    views: Sequence[WeighedView], loss_scale: float, free_focal: bool, isa: str | None = None
) -> Certainty:
    """Neighbouring patches share their errors, so the Hessian alone is far too sure.

    The covariance has two terms. A jackknife sees errors that differ between a view's regions: it solves
    again without each. The map's smooth warp looks like a change of pose, and no residual shows it. The
    second term stands for that: the normal matrix, scaled for each kind of correspondence by how far its
    errors are shared.
    """
    module = kernels.load(isa)
    record = np.empty(module.certainty_size)
    given = [
        (arrays_of(patches), arrays_of(keypoints) if keypoints else None, camera_arguments(at), steps)
        for patches, keypoints, at, steps in views
    ]
    module.pose_certainty(given, loss_scale, RIDGE_DIAGONAL, free_focal, record)
    return Certainty.from_record(record)
