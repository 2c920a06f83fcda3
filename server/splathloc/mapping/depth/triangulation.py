"""Sparse depths for each view, from SIFT matches with its neighbours at their known poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splathloc.mapping.depth.sift import KeypointMatcher
from splathloc.mapping.views import MappingView
from splathloc.threads import in_parallel

_TOLERANCE = 3.0  # pixels; loose enough for a headset's own poses
_MAX_RELATIVE_ERROR = 0.04  # of a depth, for one pixel of error in its matches
_ENOUGH = 30  # depths that two neighbours confirm; with fewer, a view takes unconfirmed ones too


@dataclass(frozen=True)
class Depths:
    """Known depths of one view."""

    pixels: np.ndarray  # (M, 2) xy
    z: np.ndarray  # (M,)

    def points(self, view: MappingView) -> np.ndarray:
        """(M, 3) in the map."""
        return view.camera_from_map.inverse().apply(view.pinhole.lift(self.pixels, self.z))


def triangulate(
    views: Sequence[MappingView], matcher: KeypointMatcher, description: str | None = None
) -> list[Depths]:
    def depths(index: int) -> Depths:
        view = views[index]
        pixels, pairs = _corrected(view, matcher.pixels(index)), list(matcher.pairs(index))
        inverse, leverage = np.zeros((2, len(pixels), len(pairs)))
        for column, pair in enumerate(pairs):
            other, own = views[pair.other], pair.own_keypoints
            found = inverse_depths(view, pixels[own], other, _corrected(other, pair.other_pixels))
            inverse[own, column], leverage[own, column] = found
        return _consensus(pixels, inverse, leverage)

    return in_parallel(depths, range(len(views)), description)


def _corrected(view: MappingView, keypoints: np.ndarray) -> np.ndarray:
    """Keypoints are found before the lens is corrected, since they are what corrects it."""
    if view.correction is None:
        return keypoints
    return view.pinhole.project(
        np.c_[view.correction.undo(view.pinhole.slopes(keypoints)), np.ones(len(keypoints))]
    )


def inverse_depths(
    view: MappingView, pixels: np.ndarray, other: MappingView, other_pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each match 1 / z, and the pixels that it moves in `other` for a unit of that; 0 if it is false."""
    other_from_view = other.camera_from_map @ view.camera_from_map.inverse()
    ones, shift = np.ones(len(pixels)), other_from_view.translation
    rays = view.pinhole.lift(pixels, ones) @ other_from_view.rotation.T
    seen = other.pinhole.lift(other_pixels, ones)[:, :2]
    # The point is ray + shift / z, so seen * (ray_z + shift_z / z) = ray_xy + shift_xy / z.
    along, gap = shift[:2] - seen * shift[2], seen * rays[:, 2:] - rays[:, :2]
    length = np.linalg.norm(along, axis=1).clip(1e-12)
    inverse = np.sum(along * gap, 1) / length**2
    pixels_per_unit = other.pinhole.fx / (rays[:, 2] + shift[2] * inverse).clip(1e-9)
    error = np.linalg.norm(gap - along * inverse[:, None], axis=1) * pixels_per_unit
    return inverse, np.where((inverse > 0) & (error < _TOLERANCE), length * pixels_per_unit, 0)


def _consensus(pixels: np.ndarray, inverse: np.ndarray, leverage: np.ndarray) -> Depths:
    """For each keypoint, the mean of the largest agreeing set among its (K, neighbours) estimates."""
    disagreement = np.abs(inverse[:, :, None] - inverse[:, None, :]) * leverage[:, None, :]
    # A neighbour with next to no parallax agrees with any depth, so it confirms nothing.
    telling = leverage * inverse > 2 * _TOLERANCE
    agrees = (disagreement < _TOLERANCE) & telling[:, None, :] & telling[:, :, None]
    chosen = agrees[np.arange(len(pixels)), agrees.sum(2).argmax(1)]
    weights = chosen * leverage**2
    total = weights.sum(1).clip(1e-30)
    mean = np.sum(weights * inverse, 1) / total
    sharp = mean * np.sqrt(total) > 1 / _MAX_RELATIVE_ERROR
    confirmed = sharp & (chosen.sum(1) >= 2)
    kept = confirmed if confirmed.sum() >= _ENOUGH else sharp
    return Depths(pixels[kept], 1 / mean[kept])
